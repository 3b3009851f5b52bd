"""Checks on the arguments that many functions share."""
