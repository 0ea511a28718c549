"""Every exact method through the loss of two sites and their return."""

import pytest

from destress_mpi.method_names import METHODS
from tests.support import absences

pytestmark = pytest.mark.slow
INEXACT = {"dsgd", "qg-dsgdm", "choco", "sgp", "diloco"}


@pytest.mark.parametrize(
    "options",
    [
        *({"algorithm": name} for name in METHODS if name not in INEXACT),
        {"algorithm": "own_method:Tracking", "topology": "ring"},
        {"topology": "base:1"},
        {"topology": "one-peer"},
        {"topology": "grid:2x3", "batch_size": 5},
        {"link_failure": 0.2},
        {"compress": 8},
        {"compress": 2},
        {"compress": "top:0.4"},
        {"algorithm": "beer", "compress": "top:0.4"},
        {"algorithm": "push-pull", "topology": "directed-ring"},
    ],
    ids=str,
)
def test_it_converges_on_the_rows_that_are_there(tmp_path, monkeypatch, options):
    monkeypatch.syspath_prepend(absences.EXAMPLES)
    absences.check_convergence(tmp_path, **options)
