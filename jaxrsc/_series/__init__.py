"""Chebyshev series, and the panels that they live on."""
