"""Each rank fits its own rows."""

from dataclasses import dataclass
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from destress_mpi import DestressClassifier, DestressRegressor, InputError
from tests.support.ranks import from_all

pytestmark = pytest.mark.mpi(min_size=2)


def site(number):
    """Each has a class of its own, whose name is longer than the last one's."""
    rows = np.random.default_rng(number).normal(number, size=(20, 2))
    return rows, np.where(rows[:, 0] > number, "common", "z" * (number + 6))


def quick(**more):
    return DestressClassifier("softmax", tune=False, options={"outer_loops": 3, "step_size": 0.1}, **more)


@pytest.mark.filterwarnings("ignore:no site has all")
@pytest.mark.parametrize("grouped", [False, True])
def test_all_ranks_get_the_model_of_one_process_with_groups(comm, grouped):
    from mpi4py import MPI

    sites = comm.size + grouped  # with groups, rank 0 has two
    rows, labels = map(np.concatenate, zip(*map(site, range(sites)), strict=True))
    groups = np.repeat(np.arange(sites), 20)
    own = np.isin(groups, np.array_split(np.arange(sites), comm.size)[comm.rank])
    together = quick().fit(rows[own], labels[own], groups[own] if grouped else None)
    alone = quick().fit(rows, labels, groups, comm=MPI.COMM_SELF)
    np.testing.assert_array_equal(together.classes_, alone.classes_, strict=True)
    np.testing.assert_allclose(together.predict_proba(rows), alone.predict_proba(rows), atol=1e-12)


def test_ranks_share_the_choice_of_a_model_and_a_drawn_seed(comm):
    rows, _ = site(comm.rank)
    regressor = DestressRegressor(random_state=np.random.RandomState(comm.rank), options={"outer_loops": 2})
    regressor.fit(rows, rows.sum(axis=1))
    assert len(set(from_all(comm, regressor.run_.x.tobytes()))) == 1


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"X": np.full((20, 2), np.nan)}, "rank 1: Input X contains NaN"),
        ({"X": np.full((20, 2), {})}, "rank 1: float"),
        ({"X": np.ones((20, 3))}, "rank 1 has 3 features"),
        ({"X": np.ones((0, 2)), "y": []}, "rank 1: .* 0 sample"),
        ({"y": None}, "rank 1: .* requires y"),
        ({"y": np.arange(20)}, "some labels are texts"),
        ({"groups": np.ones(20)}, "rank 0 passes no groups"),
    ],
)
def test_bad_input_on_one_rank_raises_on_all(comm, fault, message):
    rows, labels = site(comm.rank)
    arguments = {"X": rows, "y": labels}
    if comm.rank == 1:
        arguments |= fault
    with pytest.raises(InputError, match=message):
        quick().fit(**arguments)


@pytest.mark.parametrize("parameter", [{"l2": -1}, {"l2": 1}, {"class_weight": {"rare": 2}}, {"agents": 50}])
def test_a_wrong_parameter_on_one_rank_raises_on_all(comm, parameter):
    classifier = quick(**parameter) if comm.rank == 1 else quick()
    with pytest.raises(InputError, match=r"rank 1: |ranks 0 and 1 differ"):
        classifier.fit(*site(comm.rank))


def test_groups_that_the_ranks_cannot_host_are_refused(comm):
    with pytest.raises(InputError, match="several ranks have rows of the groups 0, 1"):
        quick().fit(*site(comm.rank), groups=[0, 1] * 10)
    groups = [-1, 1] * 10 if comm.rank == 1 else [comm.rank] * 20
    with pytest.raises(InputError, match="the ranks have 1, 2"):
        quick().fit(*site(comm.rank), groups=groups)


def test_columns_in_another_order_are_matched_by_name_or_refused(comm):
    table = pd.DataFrame(site(comm.rank)[0], columns=["a", "b"])
    if comm.rank == 1:
        table = table[["b", "a"]]
    regressor = DestressRegressor("least-squares").fit(table, table.a)
    np.testing.assert_allclose(regressor.predict(table), table.a, atol=1e-3)
    with pytest.raises(InputError, match="must be a frame too"):
        regressor.predict(table.to_numpy())
    with pytest.raises(InputError, match="Give all ranks one order"):
        regressor.fit(table, table)


OBJECTS = {
    "date": lambda number: date(2020, 1, 1 + number),
    "decimal": lambda number: Decimal(f"{8 + number}.1"),
    "tuple": lambda number: ("ward", date(2020, 1, 1 + number)),
    "interval": lambda number: pd.Interval(number, number + 1),
    "timestamp": lambda number: pd.Timestamp(2020, 1, 1 + number, tz="UTC"),
    "numpy": lambda number: np.int64(number) if number % 2 else number,
}


@pytest.mark.filterwarnings("ignore:no site has all")
@pytest.mark.parametrize("label", OBJECTS.values(), ids=OBJECTS)
def test_a_rank_may_lack_classes_that_are_objects(comm, label):
    rows, _ = site(comm.rank)
    labels = np.fromiter((label(comm.rank + row % 2) for row in range(20)), object)
    assert quick().fit(rows, labels).classes_.tolist() == [label(number) for number in range(comm.size + 1)]


@dataclass(frozen=True, order=True)
class Ward:
    number: int


def test_objects_that_cannot_be_built_again_are_groups_but_no_missing_classes(comm):
    rows, _ = site(comm.rank)
    wards = np.array([Ward(0), Ward(1)] * 10)
    fitted = quick().fit(rows, wards, groups=np.full(20, Ward(comm.rank)))
    assert fitted.classes_.tolist() == [Ward(0), Ward(1)]
    with pytest.raises(InputError, match="is a Ward that only other ranks have"):
        quick().fit(rows, np.array([Ward(0), Ward(1 + comm.rank)] * 10))


def test_groups_are_compared_by_value(comm):
    with pytest.raises(InputError, match="several ranks have rows of the groups 1"):
        quick().fit(*site(comm.rank), groups=np.full(20, Decimal("1." + "0" * comm.rank)))
