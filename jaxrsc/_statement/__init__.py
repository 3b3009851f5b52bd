"""Reading a problem as the user states it."""
