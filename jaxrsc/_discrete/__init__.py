"""The discretisation, on arrays alone: where the unknowns sit, and the rows that they must satisfy."""
