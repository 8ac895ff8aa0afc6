"""What a problem takes of memory, of ranks and of compiled code."""
