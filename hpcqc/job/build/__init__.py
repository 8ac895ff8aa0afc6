"""The other tables as the parts of a problem."""
