"""The first pulse of a search: a stored one, noise, or one that is made for the target."""
