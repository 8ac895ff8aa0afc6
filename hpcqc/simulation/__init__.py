"""A problem's value, gradient and Jacobian."""
