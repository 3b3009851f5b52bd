"""The search for eigenvalues, and their derivatives. `search` has the algorithm."""
