"""The entry points, and the reading of the user's arguments."""
