"""Chebyshev arithmetic, panels and `Function`."""
