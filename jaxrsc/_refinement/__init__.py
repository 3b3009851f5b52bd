"""Choosing the mesh."""
