"""Many cases of one job."""
