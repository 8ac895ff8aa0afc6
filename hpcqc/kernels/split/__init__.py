"""The split-operator scheme for tensor products, and its discrete adjoint."""
