"""The algorithm from end to end, and its derivative."""
