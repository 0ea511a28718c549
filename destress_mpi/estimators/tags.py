"""The weights, subjects and folds of the rows that `fit` is given."""

from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from ..arrays import Array
from ..data.checks.bad_rows import refuse_bad_tags
from ..data.frames import column_names, is_frame, is_pandas
from ..data.tags import Subjects, Tags, subjects_in
from ..errors import InputError
from ..formats.spelling import fold
from ..job.auto.folds import NEVER
from ..rows.passed_tags import as_cells, checked_tags


def tags_of(X: Any, count: int, sample_weight: Any, subjects: Any) -> Tags:
    """Checked now, while the rows still have the numbers that the caller knows."""
    if np.isscalar(sample_weight):
        sample_weight = np.full(count, sample_weight)
    tags = checked_tags("", Tags(sample_weight, subjects), X, count)
    refuse_bad_tags("X", tags, count)
    if tags.weights is not None and not tags.weights.any():
        raise InputError("every weight in sample_weight is zero, which leaves no row to train on.")
    return tags


def subjects_in_column(X: Any, name: str) -> Array:
    """Those of the option `subject`, which `train` reads only after the folds have been chosen."""
    names = [fold(column) for column in column_names(X)] if is_frame(X) else []
    if fold(name) not in names:
        raise InputError(f"with cv, the option subject must be the name of a column of X, and {name!r} is none.")
    place = names.index(fold(name))
    column = X.iloc[:, place] if is_pandas(X) else X[column_names(X)[place]]
    return subjects_in(as_cells(column))


def folds_of(cv: Any, X: Any, labels: Array, subjects: Array | None, classifies: bool) -> Array:
    """Each row's fold, by scikit-learn's splitter or splits. The subjects are a splitter's groups."""
    splitter = check_cv(cv, labels, classifier=classifies)
    folds = np.full(len(labels), NEVER)
    for number, (train, test) in enumerate(splitter.split(X, labels, subjects)):
        is_tested_again = (folds[test] != NEVER).any()
        folds[test] = number
        if is_tested_again or not np.array_equal(np.sort(train), np.flatnonzero(folds != number)):
            raise InputError("cv must test no row twice, and train on all rows but those that it tests, as KFold does.")
    if subjects is not None:
        whole = Subjects(subjects)
        if (folds != folds[whole.first_rows][whole.of_rows]).any():
            raise InputError("cv puts the rows of a subject in several folds. Use GroupKFold, or leave cv out.")
    return folds
