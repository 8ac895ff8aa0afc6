"""An optimal control problem, and its parts' interfaces."""
