"""Reading what users save, and writing safely. Knows nothing of jobs."""
