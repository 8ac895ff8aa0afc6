"""One run of `optimize`, from its output file to its result."""
