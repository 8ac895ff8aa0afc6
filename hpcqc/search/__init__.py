"""The optimisation: the root steers an optimiser towards the goal, and every rank evaluates."""
