"""The tables and keys of a job, and their validation."""
