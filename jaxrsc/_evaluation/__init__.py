"""The seam: the user's functions go in, and arrays come out."""
