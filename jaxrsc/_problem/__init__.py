"""Evaluate the user's traced functions, and hand the solver arrays."""
