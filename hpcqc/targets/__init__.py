"""What the final states should be. Each file has one kind of Target."""
