"""[system] as a device or as matrices."""
