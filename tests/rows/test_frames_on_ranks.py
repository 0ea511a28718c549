"""A frame on each rank."""

import numpy as np
import pandas as pd
import pytest

from destress_mpi import InputError, Options, train

pytestmark = pytest.mark.mpi(min_size=2)


def site(number):
    """Each has a category of its own, and the odd ones have their columns backwards."""
    rng = np.random.default_rng(number)
    rows = pd.DataFrame({"a": rng.normal(number, size=20), "b": rng.normal(size=20), "ward": ["x", f"w{number}"] * 10})
    if number % 2:
        rows = rows[["ward", "b", "a"]]
    return rows, pd.Series(np.where(rows.b > 0, "yes", "no"))


def test_ranks_pool_their_columns_categories_and_scaling(comm):
    from mpi4py import MPI

    options = Options(model="logistic", scale="standard", agents=comm.size, outer_loops=3, step_size=0.5)
    run = train(*site(comm.rank), options)
    rows, labels = zip(*map(site, range(comm.size)), strict=True)
    alone = train(rows, labels, options, comm=MPI.COMM_SELF)
    assert len(run.x) == 2 + comm.size + 1 + 1
    np.testing.assert_allclose(run.probabilities(rows[1]), alone.probabilities(rows[1]), atol=1e-12)


def test_one_ranks_missing_column_is_refused_on_all(comm):
    rows, labels = site(comm.rank)
    if comm.rank == 1:
        rows = rows.drop(columns="a")
    with pytest.raises(InputError, match="rank 1: X lacks the columns a"):
        train(rows, labels, Options(outer_loops=1))
