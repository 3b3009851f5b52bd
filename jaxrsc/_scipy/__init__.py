"""`solve_bvp`: SciPy's interface, for functions written in JAX or in NumPy."""
