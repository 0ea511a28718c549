"""The weights, subjects and folds of the rows that `fit` is given."""

from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from ..arrays import Array
from ..data.checks.bad_rows import refuse_bad_tags
from ..data.tags import Subjects, Tags
from ..errors import InputError
from ..job.auto.folds import NEVER
from ..rows.passed_tags import checked_tags


def tags_of(X: Any, count: int, sample_weight: Any, subjects: Any) -> Tags:
    """Checked now, while the rows still have the numbers that the caller knows."""
    if np.isscalar(sample_weight):
        sample_weight = np.full(count, sample_weight)
    tags = checked_tags("", Tags(sample_weight, subjects), X, count)
    refuse_bad_tags("X", tags, count)
    if tags.weights is not None and not tags.weights.any():
        raise InputError("every weight in sample_weight is zero, which leaves no row to train on.")
    return tags


def folds_of(cv: Any, X: Any, labels: Array, subjects: Array | None, classifies: bool) -> Array:
    """Each row's fold, by scikit-learn's splitter or splits. The subjects are a splitter's groups."""
    splitter = check_cv(cv, labels, classifier=classifies)
    folds = np.full(len(labels), NEVER)
    for fold, (train, test) in enumerate(splitter.split(X, labels, subjects)):
        is_tested_again = (folds[test] != NEVER).any()
        folds[test] = fold
        if is_tested_again or not np.array_equal(np.sort(train), np.flatnonzero(folds != fold)):
            raise InputError("cv must test no row twice, and train on all rows but those that it tests, as KFold does.")
    if subjects is not None:
        whole = Subjects(subjects)
        if (folds != folds[whole.first_rows][whole.of_rows]).any():
            raise InputError("cv puts the rows of a subject in several folds. Use GroupKFold, or leave cv out.")
    return folds
