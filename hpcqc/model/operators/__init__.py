"""Hamiltonians, collapse operators and gates, as matrices."""
