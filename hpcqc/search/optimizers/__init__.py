"""One small adapter for each optimiser. Each has `minimize(task)`, and imports its library only when chosen."""
