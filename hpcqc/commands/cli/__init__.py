"""Arguments, progress and exit codes. No numerics."""
