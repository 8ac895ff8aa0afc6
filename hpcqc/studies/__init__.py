"""Many solves or evaluations."""
