"""What the classifier and the regressor share: from scikit-learn's arguments to a call of `train`."""

import copy
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import closing, nullcontext
from dataclasses import fields, replace
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
from sklearn.base import BaseEstimator, is_classifier
from sklearn.utils import Tags as EstimatorTags
from sklearn.utils import check_consistent_length
from sklearn.utils.validation import check_is_fitted, validate_data

from ..arrays import Array
from ..data.frames import column_names, index_notes, is_frame
from ..data.tags import Tags
from ..errors import InputError, listing
from ..inference.result import Run
from ..inference.terms import raw_weights
from ..job.request import Request
from ..options import Options
from ..options.run import changed
from ..rows.passed import UserData
from ..rows.passed_tags import as_cells
from ..runtime.team import Team
from .columns import as_column
from .groups import count_agents, look_like_weights, rows_at, split_by_group
from .ranks import DOING, all_groups, on_each_rank
from .reporting import refuse_divergence, warnings_of
from .tags import folds_of, subjects_in_column, tags_of

if TYPE_CHECKING:
    from mpi4py import MPI

SEEDS = 2**31 - 1  # how many a RandomState draws from; more would not fit every platform's integers
# Two threads must not be in collectives of one communicator at once, and joblib may fit in threads.
_ONE_FIT_AT_A_TIME = threading.Lock()


class Labelled(NamedTuple):
    """Checked rows with their labels."""

    rows: Any
    labels: Array


class _Input(NamedTuple):
    """What one rank passed to `fit`, checked."""

    options: Options
    parts: list[Labelled]  # the training rows, and then any test rows
    tags: Tags  # of the training rows
    groups: Array | None
    distinct_groups: Array | None


class DestressEstimator(BaseEstimator, ABC):
    """A subclass names its task, and says how its labels are checked and handed to `train`."""

    _task: ClassVar[str]
    _unsuited_models: ClassVar[tuple[str, ...]]  # the built-in ones for the other task
    run_: Run

    def __init__(
        self,
        model: Any = "auto",
        *,
        l2: float | None = None,
        hidden: int | None = None,
        tune: bool = True,
        agents: int | None = None,
        topology: str | None = None,
        cv: Any = None,
        random_state: int | np.random.RandomState | None = None,
        options: Mapping[str, Any] | None = None,
        sites: str | PathLike[str] | None = None,
        key: str | PathLike[str] | None = None,
    ) -> None:
        self.model = model
        self.l2 = l2
        self.hidden = hidden
        self.tune = tune
        self.agents = agents
        self.topology = topology
        self.cv = cv
        self.random_state = random_state
        self.options = options
        self.sites = sites
        self.key = key

    @abstractmethod
    def _checked_labels(self, y: Any) -> Array:
        """One rank's labels as an array."""

    def _encoded(self, parts: list[Labelled], team: Team) -> list[Labelled]:
        """With the labels that `train` is to get. All ranks call this together."""
        return parts

    def _with_class_weight(self, options: Options) -> Options:
        """This comes after `_encoded`, when the classes are known."""
        return options

    def _class_names(self) -> list[str] | None:
        """Likewise."""
        return None

    def _check_run(self, run: Run) -> None:
        """Refuse a run whose model does not suit this estimator."""

    def fit(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        *,
        sample_weight: Any = None,
        subjects: Any = None,
        test: UserData | None = None,
        comm: "MPI.Intracomm | None" = None,
    ) -> Self:
        """Train on this rank's rows, together with the other ranks of `comm` (default: the world).

        `groups` has a value for each row, and each distinct one becomes an agent. `sample_weight` and `subjects` are
        those of `train`. `test` is a pair of rows and labels that the result is scored on, which shows overfitting.
        """
        if self.__sklearn_is_fitted__():
            del self.run_  # so that a fit that fails leaves no earlier model behind
        with nullcontext() if self._is_site else _ONE_FIT_AT_A_TIME:
            run = self._train(X, y, groups, Tags(sample_weight, subjects), test, comm)
        refuse_divergence(run)
        self._check_run(run)
        self.run_ = run
        for warning in warnings_of(run, self.l2, self.hidden):
            warnings.warn(warning, stacklevel=2)
        return self

    @property
    def _is_site(self) -> bool:
        return bool(self.sites or (isinstance(self.options, Mapping) and self.options.get("sites")))

    def _train(
        self, X: Any, y: Any, groups: Any, given: Tags, test: UserData | None, comm: "MPI.Intracomm | None"
    ) -> Run:
        from ..api import as_site, open_carrier, train_as_requested, train_on

        def checked_input(team: Team) -> _Input:
            return on_each_rank(team, lambda: self._checked_input(X, y, groups, given, test))

        def train_as_site(team: Team, agreed: Request) -> Run:
            """The sites have compared their options by now, so they may share their classes and columns."""
            request = self._request(team, X, y, checked_input(team)._replace(options=agreed.options))
            request = replace(request, given=agreed.given, sites=agreed.sites)
            return replace(train_on(team, request), _model=request.model)

        if self._is_site:
            if groups is not None:
                raise InputError("each site is one agent, so it has no groups. Leave them out.")
            options = self._as_options()
            asked = Request(options, changed(options), arrays=(X, y), unsettled=self._unsettled())
            return as_site(asked, comm, train_as_site)
        with closing(open_carrier(comm)) as carrier:
            team = Team(carrier)
            request = self._request(team, X, y, checked_input(team))
        run = train_as_requested(request, comm)
        return replace(run, _model=request.model)  # A built-in model is built again, without the buffers of training.

    def _unsettled(self) -> dict[str, str]:
        """See `Request.unsettled`."""
        is_drawn = isinstance(self.random_state, np.random.RandomState)
        return {"--seed": "drawn from a RandomState"} if is_drawn else {}

    def _request(self, team: Team, X: Any, y: Any, own: _Input) -> Request:
        own_model = on_each_rank(team, self._own_model)
        self._compare_columns(X, y, team)
        training, *testing = self._encoded(own.parts, team)
        options = self._shared_options(own, team)
        data: UserData = training
        tags = own.tags
        if own.groups is not None:
            data, tags = split_by_group(training.rows, training.labels, tags, own.groups)
        request = Request(options, changed(options), data, testing[0] if testing else None, own_model, tags=tags)
        return replace(request, class_names=self._class_names())

    def _shared_options(self, own: _Input, team: Team) -> Options:
        """The options, with what follows from the input of all ranks."""
        options = own.options
        groups_by_rank = all_groups(team, own.distinct_groups)
        agents = count_agents(groups_by_rank, asked=team.broadcast(options.agents, int | None, DOING))
        if own.groups is not None:
            options = replace(options, agents=agents)
        rank_0_seed = team.broadcast(options.seed, int, DOING)
        if isinstance(self.random_state, np.random.RandomState):  # it has drawn another seed on each rank
            options = replace(options, seed=rank_0_seed)
        return on_each_rank(team, lambda: self._with_class_weight(options))

    def _compare_columns(self, X: Any, y: Any, team: Team) -> None:
        """The ranks' features are matched by name, but several labels for each row go by position."""
        self._has_one_column_order = len(_column_orders(X, team)) <= 1
        label_orders = _column_orders(y, team)
        if len({frozenset(names) for names in label_orders}) < len(label_orders):
            shown = ", and also ".join(map(listing, label_orders))
            raise InputError(f"y has the columns {shown}. Give all ranks one order.")

    def _own_model(self) -> Any:
        """A copy of the model if it is an object, since `fit` must leave the parameters as they are."""
        if isinstance(self.model, str | None):
            return None
        return copy.deepcopy(self.model)

    def _checked_input(self, X: Any, y: Any, groups: Any, given: Tags, test: UserData | None) -> _Input:
        options = self._as_options()
        rows, labels = self._checked_pair(X, y, reset=True)
        testing = [] if test is None else [self._checked_pair(*test, reset=False)]
        column = None if groups is None else _checked_groups(groups, X, labels)
        tags = tags_of(X, len(labels), given.weights, given.subjects)
        if self.cv is not None and options.model == "auto":
            subjects = subjects_in_column(X, options.subject) if options.subject else tags.subjects
            tags = replace(tags, folds=folds_of(self.cv, rows, labels, subjects, is_classifier(self)))
        if given.subjects is not None:  # `train` makes the digests itself.
            tags = replace(tags, subjects=as_cells(given.subjects))
        if tags.weights is not None and not tags.weights.all():  # Such rows must add no class and no agent.
            kept = np.flatnonzero(tags.weights)
            rows = rows_at(rows, kept)
            labels = labels[kept]
            tags = tags[kept]
            column = None if column is None else column[kept]
        distinct_groups = None if column is None else np.unique(column)
        return _Input(options, [Labelled(rows, labels), *testing], tags, column, distinct_groups)

    def _as_options(self) -> Options:
        values = self.get_params(deep=False)
        further = values.pop("options")
        if further is None:
            further = {}
        values["seed"] = values.pop("random_state")
        values["task"] = self._task
        del values["cv"]
        for name in ("sites", "key"):  # These may come either way.
            if values[name] is None:
                del values[name]
        _check_further_options(further, taken=set(values))
        if isinstance(self.random_state, np.random.RandomState):
            values["seed"] = self.random_state.randint(SEEDS)
        if not isinstance(self.model, str):
            values["model"] = None
        elif self.model in self._unsuited_models:
            raise InputError(f"the model {self.model!r} is not for {self._task}. Choose another, such as 'auto'.")
        values.pop("class_weight", None)  # see `_with_class_weight`
        given = {name: value for name, value in values.items() if value is not None}
        options = Options(**given, **further)
        if options.epsilon or options.columns:
            raise InputError("an estimator takes its classes from the rows, so epsilon and columns are for `train`.")
        return options

    def _checked_pair(self, X: Any, y: Any, reset: bool) -> Labelled:
        if y is None:
            raise InputError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        rows = self._checked_rows(X, reset)
        labels = self._checked_labels(y)
        check_consistent_length(rows, labels)
        if not len(labels):
            raise InputError("X has no rows. Every agent needs at least one.")
        _check_indexes("y", X, y)
        return Labelled(rows, labels)

    def _checked_rows(self, X: Any, reset: bool) -> Any:
        """A frame stays one, so that its text and categorical columns are read as `train` reads them."""
        if is_frame(X):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        may_hold_text = not reset and hasattr(self, "feature_names_in_")
        return validate_data(
            self,
            X,
            reset=reset,
            accept_sparse="csr",
            dtype=None if may_hold_text else "numeric",
            ensure_all_finite="allow-nan" if self._allows_nan() else True,
        )

    def _rows_to_predict(self, X: Any) -> Any:
        check_is_fitted(self)
        if not (is_frame(X) or self._has_one_column_order):
            raise InputError("the ranks' frames had their columns in different orders, so X must be a frame too.")
        return self._checked_rows(X, reset=False)

    def _raw_weights(self) -> tuple[Array, Array]:
        """Outputs by columns, and the intercepts. The error is the one that `hasattr` expects."""
        check_is_fitted(self)
        if not self.run_._is_linear:
            model = self.run_.summary["options"]["model"]
            raise AttributeError(f"only a linear model has coef_ and intercept_, and this one is {model}.")
        return raw_weights(self.run_._result)

    def _allows_nan(self) -> bool:
        return isinstance(self.options, Mapping) and self.options.get("missing", "refuse") != "refuse"

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "run_")

    def __sklearn_tags__(self) -> EstimatorTags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self._allows_nan()
        return tags


def _checked_groups(groups: Any, X: Any, labels: Array) -> Array:
    column = as_column(groups, "groups")
    check_consistent_length(labels, column)
    _check_indexes("groups", X, groups)
    if look_like_weights(column):
        warnings.warn(
            "the third argument of fit is groups, each of which becomes an agent, but these look like weights. "
            "Pass weights as sample_weight=, or groups as texts",
            stacklevel=2,
        )
    return column


def _check_further_options(further: Any, taken: set[str]) -> None:
    """`taken` names the options that the estimator sets from its own parameters."""
    if not isinstance(further, Mapping):
        raise InputError(f"options must be a dict, such as {{'scale': 'standard'}}, not {type(further).__name__}.")
    known = {spec.name for spec in fields(Options)}
    for name in further:
        if name not in known:
            raise InputError(f"options has {name!r}, which is no field of Options.")
        if name in ("task", "data"):
            raise InputError(f"options has {name!r}, which the estimator sets itself. Leave it out.")
        if name in taken:
            parameter = "random_state" if name == "seed" else name
            raise InputError(f"options has {name!r}. Set the estimator's parameter {parameter} instead.")


def _column_orders(table: Any, team: Team) -> list[tuple[str, ...]]:
    """The distinct lists of column names, of the ranks whose table is a frame."""
    own_names = column_names(table) if is_frame(table) else []
    return sorted({tuple(names) for names in team.gather(own_names, list[str], DOING) if names})


def _check_indexes(name: str, X: Any, values: Any) -> None:
    """Rows are paired with their values by position, which pandas indexes must not contradict."""
    try:
        notes = index_notes("X", X, values)
    except InputError:
        raise InputError(
            f"{name} has the index of X in another order. "
            f"Pass {name}.loc[X.index] to pair them by index, or {name}.to_numpy() to pair them by position."
        ) from None
    if notes:
        warnings.warn(f"X and {name} have different indexes; they were paired by position", stacklevel=2)
