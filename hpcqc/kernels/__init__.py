"""Compiled sweeps, which know nothing of ranks, files or jobs."""
