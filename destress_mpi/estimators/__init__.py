"""scikit-learn estimators over `train`. Only `fit` loads MPI, so a pickled one predicts without it."""
