"""A shard from the arrays that a caller of the Python API passes."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Array, Rows, is_sparse
from ..errors import InputError
from ..options import Options
from .labels import as_labels, is_text, rounded
from .partition import share_evenly, share_out
from .shard import Samples, Shard, check_finite, labels_for_run, plain_schema

# X and y as the caller has them: anything that numpy or scipy takes, or lists of such with an entry for each agent.
UserData: TypeAlias = tuple[Any, Any]


def _as_matrix(X: Any, dtype: str) -> Rows:
    with np.errstate(over="ignore"):  # What does not fit float32 becomes infinite, and is refused as that.
        if is_sparse(X):
            return X.tocsr().astype(dtype, copy=False)
        return np.ascontiguousarray(X, dtype)


def _as_label_array(y: Any) -> Array:
    if getattr(y, "dtype", None) == np.dtype(object):
        y = y.tolist()  # From a list, numpy works out whether the objects are numbers or texts.
    labels = np.asarray(y)
    if labels.dtype.kind == "S":
        labels = labels.astype(str)
    return as_labels(labels)


def _checked(prefix: str, X: Any, y: Any, options: Options) -> Samples:
    """One matrix and its labels, in the form that training needs. `prefix` starts any error."""
    try:
        rows = _as_matrix(X, options.dtype)
        labels = labels_for_run(_as_label_array(y), options)
    except (TypeError, ValueError) as error:
        raise InputError(f"{prefix}X must hold numbers, and y numbers or text: {error}") from error
    if rows.ndim != 2 or not rows.shape[1] or labels.shape[:1] != rows.shape[:1] or labels.ndim > 2:
        raise InputError(
            f"{prefix}X and y have shapes {rows.shape} and {labels.shape}; they need (m, d), and (m,) or (m, k)."
        )
    if labels.shape[1:] == (1,):
        labels = labels[:, 0]
    check_finite(f"{prefix}X", rows)
    check_finite(f"{prefix}y", rounded(labels))
    return Samples.of_one_agent(rows, labels)


def _is_list_of_matrices(X: Any) -> bool:
    """As against one matrix, which may itself be a list of rows."""
    return isinstance(X, list | tuple) and len(X) > 0 and getattr(X[0], "ndim", 1) == 2


def _from_lists(prefix: str, matrices: Sequence[Any], labels: Any, own: Sequence[int], options: Options) -> Samples:
    """From a matrix and a vector of labels for each agent."""
    if not isinstance(labels, list | tuple) or not len(matrices) == len(labels) == len(own):
        raise InputError(
            f"{prefix}it hosts {len(own)} agents, so lists of rows and labels need {len(own)} entries each."
        )
    parts = [_checked(f"agent {agent}: ", X, y, options) for agent, X, y in zip(own, matrices, labels, strict=True)]
    layouts = {(part.rows.shape[1], is_text(part.labels), part.labels.shape[1:]) for part in parts}
    if len(layouts) > 1:
        raise InputError(f"{prefix}the agents' rows differ in their columns, or their labels in kind.")
    return Samples.joined(parts)


def _samples(prefix: str, data: UserData, own: Sequence[int], options: Options, training: bool) -> Samples:
    X, y = data
    if _is_list_of_matrices(X):
        return _from_lists(prefix, X, y, own, options)
    whole = _checked(prefix, X, y, options)
    agents = len(own)
    if agents == 1:
        return whole
    count = len(whole.labels)
    if training:
        shares = share_out(options.partition, count, lambda: whole.labels, range(agents), agents, options.seed)
    else:
        shares = share_evenly(count, range(agents), agents)
    return Samples.picked(whole.rows, whole.labels, shares)


def shard_from_arrays(
    name: str, train_data: UserData, test_data: UserData | None, options: Options, own: Sequence[int]
) -> Shard:
    """A rank's own rows. If it hosts several agents and has no list with a matrix for each, they share them out."""
    train = _samples(f"{name}: ", train_data, own, options, training=True)
    if test_data:
        test = _samples(f"{name}: test ", test_data, own, options, training=False)
    else:
        test = Samples(train.rows[:0], train.labels[:0], np.zeros_like(train.sizes))

    if not train.sizes.all():
        for_whom = " for one of its agents" if len(own) > 1 else ""
        raise InputError(f"{name} has no rows{for_whom}. Every agent needs at least one.")
    if test.rows.shape[1] != train.rows.shape[1]:
        raise InputError(f"{name}: the test rows have {test.rows.shape[1]} columns, the others {train.rows.shape[1]}.")
    return Shard(train, test, plain_schema(train.rows))
