import pytest

from destress_mpi import Options, train
from tests.support.problems import classification


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Four run folders: one with an awkward name, a plain one, one that diverged, and one without a monitor."""
    folder = tmp_path_factory.mktemp("runs")
    data = classification(40)
    settings = {
        "_$a^{$": {},
        "b": {"algorithm": "dsgd"},
        "c": {"model": "least-squares", "step_size": 1e9},
        "d": {"monitor": "off"},
    }
    return [
        train(*data, Options(**more, outer_loops=4, out=folder / name), test=data).folder
        for name, more in settings.items()
    ]


@pytest.mark.parametrize(("suffix", "start"), [("png", b"\x89PNG"), ("PDF", b"%PDF")])
def test_formats(cli, runs, tmp_path, suffix, start):
    cli("plot", runs[0], "-x", "rounds", "-y", "loss", "-o", tmp_path / f"a.{suffix}")
    cli("graph", "--topology", "grid:2x3", "--plot", tmp_path / f"b.{suffix}")
    assert [path.read_bytes()[:4] for path in tmp_path.iterdir()] == [start, start]


def test_all_panels_and_names_are_drawn(cli, runs, tmp_path):
    cli("plot", *runs[:3], "-o", tmp_path / "a.svg")
    drawn = (tmp_path / "a.svg").read_text()
    for label in ("training loss", "test accuracy", "squared gradient norm", "seconds"):
        assert drawn.count(f"<!-- {label} -->") == 3
    for name in ("_$a^{$ (destress)", "b (dsgd)", "diverged"):
        assert name in drawn


def test_refusals(cli, runs, tmp_path):
    assert ".png" in cli("plot", runs[0], "-o", tmp_path / "a.doc", code=2)
    assert "--monitor off" in cli("plot", runs[3], "-o", tmp_path / "a.png", code=2)
    assert "run folder" in cli("plot", tmp_path, "-o", tmp_path / "a.png", code=2)
