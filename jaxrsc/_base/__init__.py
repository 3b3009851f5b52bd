"""What every layer uses: array helpers, tracing, batching, status codes and storage."""
