"""Follow a branch of solutions, and locate its folds and branch points."""
