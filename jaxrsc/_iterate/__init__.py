"""Newton's method, refinement, continuation, the verdict and the derivative rule."""
