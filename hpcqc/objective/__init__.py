"""The objective of a problem: its value, its gradient and its Jacobian."""
