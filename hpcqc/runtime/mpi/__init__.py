"""Ranks, their launchers, and stopping them. Only this folder imports mpi4py."""
