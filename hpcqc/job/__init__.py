"""From a user's files to a problem."""
