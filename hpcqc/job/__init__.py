"""The job file: its schema, and how it becomes a problem."""
