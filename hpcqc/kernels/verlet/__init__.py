"""The Störmer-Verlet scheme and its discrete adjoint."""
