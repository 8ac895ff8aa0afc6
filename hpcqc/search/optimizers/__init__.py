"""One small adapter for each optimiser, imported only when chosen.

Its `minimize(task)` returns whether the optimiser broke down, as when a line search fails, rather than ended by one
of its own tests or at our request. It may have an `obstacle()`, which says why it cannot run here.
"""
