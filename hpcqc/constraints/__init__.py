"""A Newton step that keeps the limits on the pulse."""
