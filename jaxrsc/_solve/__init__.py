"""The solver: Newton's method, its error estimate, the status, adaptation, and the derivative rule."""
