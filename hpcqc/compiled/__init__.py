"""What the compiled code stands on: numba's options, its cache, and a vector type."""
