"""Check the user's arguments, and trace the user's functions into a `Problem`."""
