"""Starting pulses."""
