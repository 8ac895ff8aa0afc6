"""The Jacobian of the final states."""
