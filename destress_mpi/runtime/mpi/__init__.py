"""All that calls MPI. No other folder imports mpi4py."""
