"""Open systems, and scaling over ranks."""
