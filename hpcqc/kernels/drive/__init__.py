"""From coefficients to the drive at each time, and back for the gradient."""
