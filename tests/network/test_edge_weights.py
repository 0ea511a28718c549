"""Which column of an edge list holds the weights, of which a 0 is no edge."""

import pytest

from destress_mpi.network.files.reading import read_graph
from destress_mpi.storage.record import RunRecord
from tests.support import jobs

PATH = [[0, 1], [1, 2]]
TRIANGLE = [[0, 1], [0, 2], [1, 2]]
# For each file: its edges, and those that releases with run folders of format versions 1 and 2 found in it.
FILES = {
    "weight,source,target\n1,a,b\n2,b,c\n0,a,c\n": (PATH, TRIANGLE),
    "v w\n0 1\n1 2\n2 0\n": (TRIANGLE, PATH),
    "v w weight\n1 0 1\n1 2 1\n2 1 1\n0 2 0\n": (PATH, [[0, 2], [1, 2]]),
    "u v w\n1 0 1\n1 2 1\n0 2 0\n": (PATH, PATH),
    "link,source,target\n0,a,b\n1,b,c\n2,a,c\n": (TRIANGLE, TRIANGLE),
    "link,source,target\n1,a,b\n1,b,c\n0,a,c\n": (PATH, TRIANGLE),
    "link,source,target,weight\n0,a,b,1\n1,b,c,1\n2,a,c,0\n": (PATH, TRIANGLE),
}


def edges_of(folder, content, earlier_reading=()):
    (folder / "edges.txt").write_text(content)
    return read_graph(str(folder / "edges.txt"), False, [], earlier_reading).edges.tolist()


@pytest.mark.parametrize("content", FILES)
def test_the_weights_may_come_first_and_are_never_an_end(tmp_path, content):
    edges, _ = FILES[content]
    assert edges_of(tmp_path, content) == edges


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_run_keeps_its_graph(tmp_path, version):
    record = RunRecord.read(min((jobs.ROOT / f"tests/fixtures/format-{version}").rglob("run.json")))
    for content, (_, earlier_edges) in FILES.items():
        assert edges_of(tmp_path, content, record.resolved.earlier_reading) == earlier_edges
