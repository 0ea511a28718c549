"""The package as users get it, away from the checkout."""

import shutil
import sys

import pytest

from tests.support import jobs
from tests.support.sampling import covering
from tests.support.sites import free_addresses

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("source", "kernels"), covering(["wheel", "git"], ["compiled", "numpy"]))
def test_an_install_runs_the_main_job(tmp_path, source, kernels):
    if kernels == "compiled" and not shutil.which("cc"):
        pytest.skip("there is no C compiler")

    def shell(*words):
        outside = {"PYTHONPATH": None, "PATH": f"{tmp_path}/env/bin:/usr/bin:/bin"}
        outside["CC"] = "no-such-compiler" if kernels == "numpy" else None
        return jobs.finish(jobs.Job(words, cwd=tmp_path, env=outside), timeout=900)

    ignored = shutil.ignore_patterns(
        ".git", ".venv*", ".*_cache", "build", "runs", "*.h5", "*.so", "*.egg-info", "downloads"
    )
    copy = tmp_path / "source"
    shutil.copytree(jobs.ROOT, copy, ignore=ignored)
    if source == "wheel":
        shell(sys.executable, "-m", "build", "--outdir", "dist", copy)
        requirement = next(tmp_path.glob("dist/*.whl"))
    else:
        for words in (["init"], ["add", "."], ["commit", "-m", "The working tree"]):
            shell("git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@localhost", *words)
        requirement = f"destress-mpi @ git+file://localhost{copy}"
    shell(sys.executable, "-m", "venv", "env")
    shell("pip", "install", "-q", requirement)
    shell("destress-mpi", "--agents", 20, "--outer-loops", 1, "--out", "alone")
    assert jobs.summary(tmp_path / "alone")["versions"]["mpi"] is None
    assert "need the packages grpcio" in shell("sh", "-c", "destress-mpi key ash || true").output
    shell("pip", "install", "-q", "destress-mpi[sites]")
    shell("destress-mpi", "key", "ash", "--address", free_addresses(1)[0])
    shell("destress-mpi", "key", "birch")
    site = "destress-mpi --outer-loops 1 --timeout 60 --sites . --key {0}.key --out {0}"
    shell("sh", "-c", f"{site.format('ash')} & {site.format('birch')} && wait $!")
    assert jobs.model_bits(tmp_path / "ash") == jobs.model_bits(tmp_path / "birch")
    assert "needs the packages dp-accounting" in shell("sh", "-c", "destress-mpi --epsilon 1 || true").output
    shell("pip", "install", "-q", "destress-mpi[mpich,privacy]")
    assert (
        "private   with epsilon 1" in shell("destress-mpi", "--epsilon", 1, "--outer-loops", 1, "--out", "own").output
    )
    shutil.rmtree(copy)
    shell("mpirun", "-n", 20, "python", "-m", "destress_mpi")
    summary = jobs.summary(next(tmp_path.glob("runs/*")))
    assert summary["test_accuracy"] >= 0.95 and summary["versions"]["kernels"] == kernels
    assert "alpha" in shell("destress-mpi", "graph", "--agents", 5).output
    assert "has no train-images" in shell("sh", "-c", "destress-mpi fetch mnist --source . || true").output
    assert not list(tmp_path.glob("env/lib/*/site-packages/launch"))
