"""What a row may carry besides its features and its label: a weight, a subject and a fold."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Stream, generator
from ..formats.spelling import class_name, loosely
from .labels import is_gap

NO_SUBJECT = 0  # the digest of a blank
_MANTISSA_BITS = 53
_GROUPED_NUMBER = re.compile(r"[1-9]\d{0,2}([.,'\s]\d{3})+")  # as a spreadsheet may show a whole number


@dataclass(frozen=True)
class Tags:
    """Of some rows, and indexed as they are. Each field has an entry for each row, or is None."""

    weights: Array | None = None
    subjects: Array | None = None  # see `subject_digests`
    folds: Array | None = None  # of --model auto, where an estimator's `cv` has chosen them

    def arrays(self) -> dict[str, Array]:
        """Those that there are, by name."""
        return {name: array for name, array in vars(self).items() if array is not None}

    def __getitem__(self, rows: Array | slice) -> "Tags":
        return Tags(**{name: array[rows] for name, array in self.arrays().items()})

    @classmethod
    def joined(cls, parts: Sequence["Tags"]) -> "Tags":
        """With the fields that all parts have."""
        arrays = [part.arrays() for part in parts]
        names = set.intersection(*map(set, arrays)) if parts else ()
        return cls(**{name: np.concatenate([own[name] for own in arrays]) for name in names})

    def weights_or_ones(self, count: int) -> Array:
        return np.ones(count) if self.weights is None else self.weights

    def completed_like(self, training: "Tags", count: int, before: int = 0) -> "Tags":
        """For test rows, which may lack what training rows have. Each then weighs 1, and is a subject of its own.

        `before` is how many test rows came before these.
        """
        tags = self
        if training.weights is not None:
            tags = replace(tags, weights=self.weights_or_ones(count))
        if training.subjects is not None and self.subjects is None:
            tags = replace(tags, subjects=np.arange(before + 1, before + count + 1, dtype=np.uint64))
        return tags


NO_TAGS = Tags()


def subject_digests(names: Sequence[str] | Array) -> Array:
    """A 64-bit number for each name, the same at every site and for spellings such as 7 and 007."""
    digests = {"": NO_SUBJECT}
    for name in set(names).difference(digests):
        plain = re.sub(r"\D", "", name) if _GROUPED_NUMBER.fullmatch(name) else name
        text = loosely(plain).encode(errors="surrogatepass")
        digests[name] = int.from_bytes(hashlib.blake2b(text, digest_size=8).digest())
    return np.fromiter(map(digests.__getitem__, names), np.uint64, len(names))


def subjects_in(values: Array) -> Array:
    """The digests of an array of numbers, texts or other objects, as if they had been written to a file."""

    def name(value: object) -> str:
        if is_gap(value):
            return ""
        return class_name(value) if isinstance(value, float) else str(value).strip()

    return subject_digests([name(value) for value in values.tolist()])


def lots(subjects: Array, seed: int, stream: Stream) -> Array:
    """For each row, its subject's random number from [0, 1).

    It depends on no other subject. So all sites put a subject on the same side of a split without speaking of it, and
    it stays there when the data grows.
    """
    mask, factor = generator(seed, stream).integers(2**64, size=2, dtype=np.uint64)
    scrambled = (subjects ^ mask) * (factor | 1)  # modulo 2**64; the highest bits are the best mixed
    return (scrambled >> (64 - _MANTISSA_BITS)) / 2**_MANTISSA_BITS


class Subjects:
    """The rows of each subject. Subjects are numbered as they first appear."""

    def __init__(self, digests: Array) -> None:
        _, first_rows, inverse = np.unique(digests, return_index=True, return_inverse=True)
        self.first_rows = np.sort(first_rows)
        self.of_rows = np.searchsorted(self.first_rows, first_rows[inverse])
        self.count = len(first_rows)
        self._sizes = np.bincount(self.of_rows, minlength=self.count)
        self._ends = np.cumsum(self._sizes)
        self._rows_by_subject = np.argsort(self.of_rows, kind="stable")

    def rows_of(self, numbers: Array) -> Array:
        """The row numbers of these subjects, one subject's after the other's."""
        sizes = self._sizes[numbers]
        shifts = np.repeat(self._ends[numbers] - np.cumsum(sizes), sizes)
        return self._rows_by_subject[shifts + np.arange(len(shifts))]
