"""MNIST-49, a stand-in with the shape of the paper's logistic problem, built from MNIST's 4s and 9s.

It has 6,000 + 1,000 rows, half of each digit. 2,500 features are products of two pixels, and 2,500 are probes:
such products shuffled over the rows, so that they say nothing of the label.
"""

import tempfile
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..data.conversion import Understood, prepare
from ..data.readers.labelled import array_labels
from ..formats.stored_arrays import ArrayFile
from ..options import Reading
from . import mnist
from .sources import obtain

TRAIN_ROWS, TEST_ROWS, PRODUCTS = 6000, 1000, 2500


def _pick(images: str, labels: str, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    digits = array_labels(ArrayFile(labels))
    rows = np.concatenate([rng.choice(np.flatnonzero(digits == digit), count // 2, replace=False) for digit in (4, 9)])
    rng.shuffle(rows)
    return np.concatenate(list(ArrayFile(images).blocks()))[rows].astype(np.uint16), digits[rows]


def build(source: Path | None, target: Path, verify: bool = True) -> Understood:
    files, rng = obtain(mnist.FILES, mnist.MIRRORS, source, verify), np.random.default_rng(49)
    train, test = _pick(files[0], files[1], TRAIN_ROWS, rng), _pick(files[2], files[3], TEST_ROWS, rng)
    pixels = np.concatenate([train[0], test[0]])
    inked = np.flatnonzero((train[0] > 0).mean(axis=0) > 0.1)  # a product with a blank pixel is blank
    pairs = np.transpose(np.triu_indices(len(inked), 1))
    first, second = inked[rng.choice(pairs, 2 * PRODUCTS, replace=False)].T
    features = np.ascontiguousarray(pixels[:, first] * pixels[:, second])
    features[:, PRODUCTS:] = rng.permuted(features[:, PRODUCTS:], axis=0)
    with tempfile.TemporaryDirectory() as folder:
        raw = f"{folder}/mnist49.npz"
        np.savez(raw, x_train=features[:TRAIN_ROWS], y_train=train[1], x_test=features[TRAIN_ROWS:], y_test=test[1])
        return prepare(raw, target, Reading(scale="smooth"))
