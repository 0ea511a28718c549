import re
import shlex
import shutil
from dataclasses import astuple

import networkx as nx
import numpy as np
import pytest

from destress_mpi import InputError, Options
from destress_mpi.comparison.study import read_study
from destress_mpi.network.topology import build_graph
from launch.benchmarks import bench
from launch.benchmarks.cost_model import CostModel, laplacian_spectrum
from launch.cluster.hosts import for_hydra, read_hosts
from tests.support import jobs


@pytest.mark.parametrize("path", sorted(jobs.ROOT.glob("launch/experiments/*.toml")), ids=lambda path: path.stem)
def test_the_experiments_are_valid(path):
    runs = {(entry.method, entry.setting): Options(**entry.options) for entry in read_study(path, {}).entries}
    assert all(options.agents for options in runs.values())
    if path.stem == "paper-logistic":
        assert [runs["GT-SARAH", graph].step_size for graph in ("er", "grid", "path")] == [0.1, 0.01, 0.001]
        assert [runs["DESTRESS", graph].k_in for graph in ("er", "grid", "path")] == [2, 2, 8]


@pytest.mark.slow
def test_a_small_scaling_test(tmp_path):
    from destress_mpi.runtime.threads import usable_cores

    words = shlex.split("--ranks 1 3 --topologies ring --rows 100 --total-rows 300 --features 12 --loops 2 --agents 6")
    job = jobs.finish(jobs.Job(jobs.on_ranks(None, "-m", "launch.benchmarks.scaling", *words), cwd=tmp_path))
    assert ("oversubscribed" in job.output) == (len(usable_cores()) < 3)
    assert len((tmp_path / "runs/scaling/scaling.csv").read_text().splitlines()) == 1 + 2 * 3
    assert "Predictions, not measurements" in job.output
    assert (tmp_path / "runs/scaling/scaling.png").exists()


@pytest.mark.slow
def test_a_benchmark_writes_its_table(tmp_path):
    jobs.finish(
        jobs.Job(jobs.on_ranks(None, "-m", "launch.benchmarks.bench", "--only", "hosting"), cwd=tmp_path), timeout=200
    )
    rows = [line.strip("| ").split(" | ") for line in (tmp_path / "runs/bench/hosting.md").read_text().splitlines()[2:]]
    assert len(rows) == 4
    for _, measured, ratio in rows:
        top, _, bottom, _ = measured.replace(",", "").split()
        assert float(ratio) == pytest.approx(float(top) / float(bottom), rel=0.02, abs=0.01)


def test_every_table_of_the_docs_is_a_benchmarks():
    pages = "".join(page.read_text() for page in bench.PAGES)
    assert sorted(re.findall(r"<!-- (?!end)(\w+) -->", pages)) == sorted(bench.MODULES)
    table = bench.as_table([{"a": "1"}, {"a": "2", "b": r"\1"}])
    assert table == "| a | b |\n| --- | --- |\n| 1 |  |\n| 2 | \\1 |\n"
    page = "before\n<!-- loop -->\nold\n<!-- end -->\n<!-- start -->\nkept\n<!-- end -->\n"
    assert bench.with_table(page, "loop", table) == page.replace("old\n", f"\n{table}\n")


def test_the_cost_model_recovers_known_costs():
    rng = np.random.default_rng(0)
    points = []
    for _ in range(20):
        gradients, size, rounds, guests, sharing, agents = rng.integers(1, [5000, 10**5, 200, 8, 4, 5])
        exchanges = rounds * (2e-5 + 8e-5 * (sharing > 1) + guests * 16 * size * 3e-10)
        points.append(
            {
                "gradients": gradients,
                "parameters": size,
                "rounds": rounds,
                "mean_guests": guests,
                "max_guests": guests,
                "ranks_per_core": sharing,
                "agents_per_rank": agents,
                "steps": 4,
                "loop_seconds": sharing * (agents * size * (gradients * 1e-10 + 4 * 2e-8) + exchanges),
            }
        )
    assert astuple(CostModel.fit(points)) == pytest.approx([1e-10, 2e-8, 2e-5, 3e-10, 8e-5], rel=1e-6, abs=0)


@pytest.mark.parametrize("topology", ["ring", "grid", "exponential"])
def test_the_closed_form_spectra(topology):
    graph = nx.Graph(build_graph(topology, 36).edges.tolist())
    values, degree = laplacian_spectrum(topology, 36)
    np.testing.assert_allclose(np.sort(values), nx.laplacian_spectrum(graph), atol=1e-10)
    assert degree == max(dict(graph.degree).values())


def test_host_files(tmp_path):
    (tmp_path / "hosts").write_text("a\r\n# spare\r\nb.lan:4\r\nc slots=2 max_slots=8\r\nme@a max_slots=3", "utf-16")
    assert read_hosts(tmp_path / "hosts") == [("a", 1, None), ("b.lan", 4, None), ("c", 2, None), ("a", 3, "me")]
    assert for_hydra(read_hosts(tmp_path / "hosts"), tmp_path, []) == ["-machinefile", f"{tmp_path}/hosts", "-n", "10"]
    assert (tmp_path / "hosts").read_text() == "a:1\nb.lan:4\nc:2\na:3 user=me\n"
    (tmp_path / "hosts").write_text("a\n-oProxyCommand=x\n")
    with pytest.raises(InputError, match="line 2"):
        read_hosts(tmp_path / "hosts")


@pytest.mark.skipif(not shutil.which("timeout"), reason="the script needs GNU timeout")
@pytest.mark.slow
def test_the_pbs_script_stops_in_time_and_submits_itself_again(tmp_path):
    """Against a stand-in for qsub: there is no PBS here."""
    (tmp_path / "qsub").write_text('#!/bin/sh\necho "submitted $1 for $OUT"\n')
    (tmp_path / "qsub").chmod(0o755)
    (tmp_path / "nodes").write_text("localhost\nlocalhost\n")
    (tmp_path / "my options.toml").write_text("outer_loops = 1000000")
    environment = {
        "PBS_O_WORKDIR": str(tmp_path),
        "PBS_NODEFILE": "nodes",
        "CONFIG": "my options.toml",
        "OUT": "my run",
        "RUN_SECONDS": "7",
        "PATH": f"{tmp_path}:{jobs.ENVIRONMENT['PATH']}",
        "DESTRESS_LAUNCHER": " ".join(jobs.MPIRUN),
    }
    job = jobs.finish(jobs.Job(["bash", jobs.ROOT / "launch/cluster/train.pbs"], env=environment), code=75)
    assert "submitted ./launch/cluster/train.pbs for my run" in job.output


def test_a_recipe_finds_mpirun_under_the_plain_path(tmp_path):
    """As under Apple's make, which does not pass on a PATH that the Makefile exports."""
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/mpirun").write_text("#!/bin/sh\necho started $1 $2\n")
    (tmp_path / "bin/mpirun").chmod(0o755)
    (tmp_path / ".installed-mpich").touch()
    plain = dict.fromkeys(("MPIRUN", "MAKEFLAGS", "MAKELEVEL"))
    recipe = jobs.finish(jobs.Job(["make", "-n", "run", f"VENV={tmp_path}"], cwd=jobs.ROOT, env=plain)).output
    assert jobs.finish(jobs.Job(["sh", "-c", recipe], env={"PATH": "/usr/bin:/bin"})).output == "started -n 20\n"
