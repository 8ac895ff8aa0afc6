"""The compiled sweeps."""
