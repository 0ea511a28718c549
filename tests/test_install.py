"""The package as users get it, away from the checkout."""

import shutil
import sys

import pytest

from tests.support import jobs

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_runs_the_main_job(tmp_path, source):
    def shell(*words):
        outside = {"PYTHONPATH": None, "PATH": f"{tmp_path}/env/bin:/usr/bin:/bin"}
        return jobs.finish(jobs.Job(words, cwd=tmp_path, env=outside), timeout=900)

    requirement = f"destress-mpi[mpich] @ git+{jobs.ROOT.as_uri()}"
    if source == "wheel":
        ignored = shutil.ignore_patterns(".*", "build", "runs", "*.h5", "*.egg-info", "downloads")
        shutil.copytree(jobs.ROOT, tmp_path / "source", ignore=ignored)
        shell(sys.executable, "-m", "build", "--outdir", "dist", "source")
        shutil.rmtree(tmp_path / "source")
        requirement = f"{next(tmp_path.glob('dist/*.whl'))}[mpich]"
    shell(sys.executable, "-m", "venv", "env")
    shell("pip", "install", "-q", requirement)
    shell("mpirun", "-n", 20, "python", "-m", "destress_mpi")
    assert jobs.summary(next(tmp_path.glob("runs/*")))["test_accuracy"] >= 0.95
    assert "alpha" in shell("destress-mpi", "graph", "--agents", 5).output
    assert not list(tmp_path.glob("env/lib/*/site-packages/launch"))
