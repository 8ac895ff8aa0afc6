"""Splines with carriers, their limits, and the instruments that play them."""
