import pytest

from destress_mpi import load_run
from tests.support import jobs
from tests.support.sampling import FULL


@pytest.fixture(scope="session")
def mnist(public_data, tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "mnist.h5"
    jobs.finish(jobs.Job(jobs.on_ranks(None, "-m", "data_prep.mnist", "--source", public_data / "mnist", "-o", path)))
    return path


@pytest.fixture
def fit(tmp_path_factory):
    """Train in a real job, print its result for the report, and return the run."""

    def run(ranks, *words, **more):
        out = tmp_path_factory.mktemp("run")
        jobs.run(ranks, *words, "--out", out, timeout=1500, **more)
        found = load_run(out)
        names = ("rounds", "loss", "grad_norm_sq", "train_accuracy", "test_accuracy", "bytes_sent", "guard_setbacks")
        print(ranks, "ranks", *words, {name: found.summary[name] for name in names})
        return found

    return run


@pytest.fixture
def fit_20(fit):
    """Train with 20 agents. Other tests hold that the ranks change no result, so they share one unless FULL."""
    ranks = 20 if FULL else 1
    return lambda *words: fit(ranks, "--agents", 20, *words)
