"""Warnings about a pulse, and what to try after a miss."""
