"""From the unknowns to the drive: the shapes of a pulse, and the ways by which it reaches the device."""
