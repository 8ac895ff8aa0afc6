"""The way to the goal, and the verdict."""
