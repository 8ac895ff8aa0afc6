"""Ranks, launchers, signals and Slurm."""
