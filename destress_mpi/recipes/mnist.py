"""MNIST (LeCun, Cortes and Burges): 60,000 + 10,000 images of digits, as pixels / 255."""

from pathlib import Path

from ..data.agreement import Agreement
from ..data.converting.conversion import prepare
from ..options import Reading
from .sources import obtain

MIRRORS = ("https://ossci-datasets.s3.amazonaws.com/mnist/", "https://storage.googleapis.com/cvdf-datasets/mnist/")
FILES = {
    "train-images-idx3-ubyte.gz": "md5:f68b3c2dcbeaaa9fbdd348bbdeb94873",
    "train-labels-idx1-ubyte.gz": "md5:d53e105ee54ea40749a09fcbcd1e9432",
    "t10k-images-idx3-ubyte.gz": "md5:9fb629c4189551a2d022fa330f9573f3",
    "t10k-labels-idx1-ubyte.gz": "md5:ec29112dd5afa0611ce80d1b7f02629c",
}


def build(source: Path | None, target: Path, verify: bool = True) -> Agreement:
    """Write the data file `target`, from the original files in the folder `source` or else from a download."""
    images, labels, test, test_labels = obtain(FILES, MIRRORS, source, verify)
    return prepare(images, target, Reading(labels=labels, test=test, test_labels=test_labels, scale="max"))
