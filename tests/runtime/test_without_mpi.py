"""One process needs no MPI library, and is never mistaken for one of several."""

import pytest

from tests.support import jobs

NO_LIBRARY = {"MPI4PY_LIBMPI": jobs.NO_MPI}
ESTIMATOR = """
import sys
from destress_mpi import DestressClassifier
classifier = DestressClassifier("logistic", agents=2).fit([[0.0], [1.0], [2.0], [3.0]], list("aabb"))
assert classifier.predict([[3.0]]) == "b" and "mpi4py.MPI" not in sys.modules
"""


def test_many_agents_train_in_one_process(tmp_path):
    jobs.run(None, "--agents", 20, "--hidden", 2, "--outer-loops", 1, "--out", tmp_path, env=NO_LIBRARY)
    summary = jobs.summary(tmp_path)
    assert (summary["agents"], summary["ranks"], summary["versions"]["mpi"]) == (20, 1, None)


def test_an_estimator_fits():
    assert not jobs.finish(jobs.Job(jobs.on_ranks(None, "-c", ESTIMATOR), env=NO_LIBRARY)).errors


@pytest.mark.parametrize("variable", ["PMI_RANK", "MV2_COMM_WORLD_RANK", "MPT_LRANK", "ALPS_APP_PE"])
def test_a_process_that_may_be_one_of_several_asks_for_the_library(tmp_path, variable):
    job = jobs.run(None, cwd=tmp_path, env=NO_LIBRARY | {variable: "0"}, code=2)
    assert "does not load" in job.errors[0]
    assert not list(tmp_path.iterdir())
