"""Hessians of the objective."""
