"""The ways from the unknowns to the drive that the device feels."""
