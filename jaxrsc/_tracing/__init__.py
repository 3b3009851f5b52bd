"""How the solver meets JAX: stages and control flow, batching, sharding, and the user's functions as pytrees."""
