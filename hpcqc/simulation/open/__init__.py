"""Lindblad's equation over ranks."""
