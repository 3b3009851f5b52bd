"""The public functions that solve, find eigenvalues, follow branches and integrate."""
