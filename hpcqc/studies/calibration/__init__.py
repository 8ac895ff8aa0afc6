"""Planning experiments, and fitting the device to their counts."""
