"""Simulations that share no code with hpcqc."""
