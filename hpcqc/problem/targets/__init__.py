"""What the final states should be."""
