"""Newton's method on one mesh."""
