"""The Störmer-Verlet sweeps and their exact discrete adjoint. Knows nothing of MPI, files or jobs."""
