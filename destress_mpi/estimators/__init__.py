"""scikit-learn estimators over `train`. Only `fit` on several ranks needs MPI."""

from ..runtime.mpi.starting import stay_within_the_host

stay_within_the_host()  # now, since the program may start MPI itself before it calls `fit`
