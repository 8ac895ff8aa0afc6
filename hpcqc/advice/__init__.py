"""What to tell the user about a pulse, or about a run that missed its goal."""
