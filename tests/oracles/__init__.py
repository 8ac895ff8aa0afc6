"""Independent references, which share no numerics with hpcqc."""
