"""Arrays and tables, as users save them."""
