import pytest

from destress_mpi import load_run
from tests.support import jobs


@pytest.fixture(scope="session")
def prepared(public_data, tmp_path_factory):
    """The data file of a recipe that starts from MNIST."""
    folder = tmp_path_factory.mktemp("prepared")

    def make(recipe):
        if not (path := folder / f"{recipe}.h5").exists():
            words = ["-m", f"data_prep.{recipe}", "--source", public_data / "mnist", "-o", path]
            jobs.finish(jobs.Job(jobs.on_ranks(None, *words)))
        return path

    return make


@pytest.fixture
def fit(tmp_path_factory):
    """Train in a real job, print its result for the report, and return the run."""

    def run(ranks, *words, **more):
        jobs.run(ranks, *words, "--out", out := tmp_path_factory.mktemp("run"), timeout=1500, **more)
        found = load_run(out)
        names = ("rounds", "loss", "grad_norm_sq", "test_accuracy", "bytes_sent", "peak_memory_bytes", "guard_setbacks")
        print(ranks, "ranks", *words, {name: found.summary[name] for name in names})
        return found

    return run
