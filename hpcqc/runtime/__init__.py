"""MPI, compiling, files, errors and units."""
