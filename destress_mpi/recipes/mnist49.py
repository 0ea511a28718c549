"""MNIST-49, a stand-in with the shape of the paper's logistic problem, built from MNIST's 4s and 9s.

It has 6,000 + 1,000 rows, half of each digit. 2,500 features are products of two pixels, and 2,500 are probes:
such products shuffled over the rows, so that they say nothing of the label.
"""

import tempfile
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..data.agreement import Agreement
from ..data.converting.conversion import prepare
from ..data.readers.labelled import array_labels
from ..formats.stored_arrays import ArrayFile
from ..options import Reading
from . import mnist
from .sources import obtain

# These give it the shape of Gisette, which also has as many probes as real features.
TRAIN_ROWS = 6000
TEST_ROWS = 1000
PRODUCTS = 2500

DIGITS = (4, 9)
SEED = 49  # fixed, so that everyone builds the same data set
MIN_INKED_SHARE = 0.1  # of the images; a pixel that is inked in fewer would make products that are nearly all 0


def _sample_digits(image_file: str, label_file: str, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The pixels and labels of `count` images in random order, half of each digit."""
    labels = array_labels(ArrayFile(label_file))
    halves = [rng.choice(np.flatnonzero(labels == digit), count // 2, replace=False) for digit in DIGITS]
    chosen = np.concatenate(halves)
    rng.shuffle(chosen)
    images = np.concatenate(list(ArrayFile(image_file).blocks()))
    return images[chosen].astype(np.uint16), labels[chosen]  # A product of two bytes needs 16 bits.


def _features(train_pixels: Array, test_pixels: Array, rng: np.random.Generator) -> Array:
    """The products and then the probes, for the training rows and then the test rows."""
    inked = np.flatnonzero((train_pixels > 0).mean(axis=0) > MIN_INKED_SHARE)
    all_pairs = np.transpose(np.triu_indices(len(inked), 1))
    first, second = inked[rng.choice(all_pairs, 2 * PRODUCTS, replace=False)].T
    pixels = np.concatenate([train_pixels, test_pixels])
    features = np.ascontiguousarray(pixels[:, first] * pixels[:, second])
    features[:, PRODUCTS:] = rng.permuted(features[:, PRODUCTS:], axis=0)
    return features


def build(source: Path | None, target: Path, verify: bool = True) -> Agreement:
    """Write the data file `target`, from MNIST's files in the folder `source` or else from a download."""
    train_images, train_labels, test_images, test_labels = obtain(mnist.FILES, mnist.MIRRORS, source, verify)
    rng = np.random.default_rng(SEED)
    train_pixels, y_train = _sample_digits(train_images, train_labels, TRAIN_ROWS, rng)
    test_pixels, y_test = _sample_digits(test_images, test_labels, TEST_ROWS, rng)
    features = _features(train_pixels, test_pixels, rng)
    with tempfile.TemporaryDirectory() as folder:
        raw = f"{folder}/mnist49.npz"
        np.savez(raw, x_train=features[:TRAIN_ROWS], y_train=y_train, x_test=features[TRAIN_ROWS:], y_test=y_test)
        return prepare(raw, target, Reading(scale="smooth"))
