"""The terms beside the infidelity. Each file has one kind of Cost."""
