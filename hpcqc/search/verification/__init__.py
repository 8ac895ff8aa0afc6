"""The checks that decide whether a goal is met."""
