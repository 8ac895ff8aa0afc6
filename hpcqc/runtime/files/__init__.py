"""Writing files safely, and telling what a file holds."""
