"""The discretisation, on arrays alone: Chebyshev series, the mesh, and the rows that the unknowns must satisfy."""
