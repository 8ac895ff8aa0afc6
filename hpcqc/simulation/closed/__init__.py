"""Schrödinger's equation over ranks."""
