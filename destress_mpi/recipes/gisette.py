"""Gisette (Guyon et al., UCI): 6,000 + 1,000 rows of 5,000 features, scaled so that the logistic loss is 1-smooth."""

from pathlib import Path

from ..data.agreement import Agreement
from ..data.converting.conversion import prepare
from ..options import Reading
from .sources import obtain

MIRRORS = ("https://archive.ics.uci.edu/ml/machine-learning-databases/gisette/",)
FILES = {
    "GISETTE/gisette_train.data": "sha256:6d4c5e998afe67937b9e77a3334e03c85e545ebc65a6eb1333ffc14125cfc389",
    "GISETTE/gisette_train.labels": "sha256:42bd681fe51b161f033df773df14a0116e492676555ab14616c1b72edc054075",
    "GISETTE/gisette_valid.data": "sha256:5cea897956dd172a006132738254a27a8f61ecc1ceb6f5b20639c281d2942254",
    "gisette_valid.labels": "sha256:a6b857a0448023f033c4dda2ef848714b4be2ae45ce598d088fb3efb406e08c5",
}


def build(source: Path | None, target: Path, verify: bool = True) -> Agreement:
    """Write the data file `target`, from the original files in the folder `source` or else from a download."""
    rows, labels, test, test_labels = obtain(FILES, MIRRORS, source, verify)
    return prepare(rows, target, Reading(labels=labels, test=test, test_labels=test_labels, scale="smooth"))
