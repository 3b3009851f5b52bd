"""The entry points that solve."""
