"""The way to the goal, and the verdict.

From the top down: `run/optimize.py` claims the output and sets the ranks to work. On the root, `search.py` runs one
of the `descents/`, has `judge.py` check its iterates by `verification/`, and lets the `remedies/` change the stage.
The root reaches the other ranks only through `evaluator.py`. What was found goes to `results/`.
"""
