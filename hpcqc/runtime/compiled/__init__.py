"""Numba's options, the cache of machine code, and the vector type."""
