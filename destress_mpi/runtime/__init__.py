"""MPI start-up, threads, signals and failure."""
