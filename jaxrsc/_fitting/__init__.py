"""`fit`: least squares and its relatives, with error bars and derivatives."""
