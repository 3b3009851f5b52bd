"""Speed and memory beside SciPy and diffrax. Run `make bench`, or `python -m benchmarks [section ...]`."""
