"""`destress-mpi launch`: starts a job, and starts it again after a failure. Nothing here starts MPI itself."""
