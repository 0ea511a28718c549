import shutil

import numpy as np
import pytest

from destress_mpi import InputError, Options, load_run, train
from tests.support.jobs import metric_rows
from tests.support.problems import shards

pytestmark = pytest.mark.mpi(min_size=4)
BASE = {"hidden": 4, "topology": "ring", "outer_loops": 8, "checkpoint_every": 1}


@pytest.fixture
def fit(comm, shared_path):
    data = shards([25 + rank for rank in range(comm.size)], classes=3)[comm.rank]

    def call(name, stop=None, scale=1.0, **options):
        options = Options(**BASE | options, out=shared_path / name)
        return train(data[0] * scale, data[1], options, callback=lambda progress: progress.outer == stop)

    return call


def on_first(comm, action):
    comm.Barrier()
    if comm.rank == 0:
        action()
    comm.Barrier()


def assert_same(one, other):
    np.testing.assert_array_equal(one.x, other.x)
    assert metric_rows(one.folder) == metric_rows(other.folder)
    assert all(one.summary[name] == other.summary[name] for name in ("status", "rounds", "gradients", "bytes_sent"))


RESUMED = [
    {"activation": 0.5, "output": "uniform"},
    {"tune": True, "model": "softmax", "validation_fraction": 0.2},
    {"step_rule": "adam", "one_message": True, "local_steps": 2, "large_batch": 10, "compress": 8},
    {"overlap": True, "local_steps": 2, "large_batch": 10, "compress": 8, "topology": "base:1"},
]
RESUMED_AT_LENGTH = [
    {"algorithm": "dsgd", "momentum": 0.5},
    {"algorithm": "gt-sarah", "dtype": "float32"},
    {"algorithm": "beer", "compress": "random:0.3", "topology": "base:1"},
    {"algorithm": "dearest", "link_failure": 0.2},
    {"momentum": 0.9, "compress": 8},
    {"step_size": 60.0, "guard": True, "compress": 16, "outer_loops": 14},
    {"tune": True},
]


@pytest.mark.parametrize(
    "options", RESUMED + [pytest.param(options, marks=pytest.mark.lengthy) for options in RESUMED_AT_LENGTH], ids=str
)
def test_resuming_gives_the_same_bits(fit, options):
    whole = fit("whole", **options, checkpoint_every=None)
    assert fit("parts", stop=2, **options, resume=True).status == "interrupted"
    fit("parts", stop=5, **options, resume=True)
    assert_same(fit("parts", **options, resume=True), whole)
    assert_same(fit("parts", **options, resume=True), whole)  # once more, with nothing left to do
    assert_same(load_run(whole.folder), whole)


def test_a_finished_run_extends_and_keeps_its_options(fit):
    fit("parts", outer_loops=3, momentum=0.5, checkpoint_every=None)
    assert_same(fit("parts", resume=True), fit("whole", momentum=0.5))


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[300] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    "damage",
    [
        flip_a_bit,
        lambda path: path.unlink(),
        lambda path: path.write_bytes(path.read_bytes()[:500]),
        lambda path: shutil.copy(path.with_name("rank-0.npz"), path),
    ],
)
def test_a_damaged_checkpoint_falls_back(comm, fit, shared_path, damage):
    fit("parts", stop=5)
    comm.Barrier()
    assert sorted(path.name for path in (shared_path / "parts/checkpoints").iterdir()) == ["00000004", "00000005"]
    on_first(comm, lambda: damage(shared_path / "parts/checkpoints/00000005/rank-2.npz"))
    assert_same(fit("parts", resume=True), fit("whole", checkpoint_every=None))


def test_losing_every_checkpoint_is_an_error(comm, fit, shared_path):
    fit("run")
    on_first(comm, lambda: [flip_a_bit(path) for path in shared_path.glob("run/checkpoints/*/rank-1.npz")])
    with pytest.raises(InputError, match="none of its checkpoints"):
        fit("run", resume=True)
    assert load_run(shared_path / "run").status == "completed"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"scale": 1.001}, "the data changed"),
        ({"topology": "star"}, "the graph"),
        ({"weights": "metropolis"}, "the weights changed"),
        ({"step_size": 0.123}, "--step-size was .* and is now 0.123"),
        ({"seed": 4}, "--seed was 0"),
        ({"outer_loops": 2}, "already made 4"),
        ({"resume": False}, "not empty"),
    ],
)
def test_a_change_is_named_and_nothing_is_touched(comm, fit, shared_path, change, message):
    def contents():
        comm.Barrier()
        return {path: path.read_bytes() for path in shared_path.rglob("*") if path.is_file()}

    fit("run", stop=4, topology="path")
    before = contents()
    with pytest.raises(InputError, match=message):
        fit("run", **{"resume": True, "topology": "path"} | change)
    assert contents() == before


def test_a_saved_model_starts_a_run_on_fewer_ranks(comm, fit, shared_path):
    first = fit("first")
    seen = []
    group = comm.Split(comm.rank // 3)
    data = shards([50], classes=3)[0]
    options = Options(hidden=4, outer_loops=1, init=shared_path / "first")
    train(*data, options, comm=group, callback=lambda progress: seen.append(progress.x.copy()))
    np.testing.assert_array_equal(seen[0], load_run(first.folder).x)
    with pytest.raises(InputError, match="Use --hidden 4"):
        train(*data, Options(init=shared_path / "first"), comm=group)
    with pytest.raises(InputError, match=f"it has {comm.size} agents, and this job has 30 agents"):
        train(*data, Options(out=shared_path / "first", agents=30, resume=True))
    group.Free()
