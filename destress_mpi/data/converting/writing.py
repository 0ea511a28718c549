"""The later passes of a conversion: write one site's parsed rows to its data file, and then scale them in place."""

import errno
import shutil
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from ...arrays import Array, Rows, Stream, generator
from ...errors import InputError
from ...files import write_failure
from ...formats.hdf5 import FORMAT_VERSION
from ...options import Reading
from .. import index_base, scaling, store
from ..agreement import SiteResult
from ..checks.leaks import RowPrints, leak_notes
from ..encoder import Encoder, dense_rows_at_once, pieces
from ..scaling import Moments
from ..shared_schema import SharedSchema
from ..tags import NO_TAGS, Tags, lots
from .parsing import OnProgress, ParsedFile, ParsedSite

VALUE_BYTES = 8  # a data file holds float64


class SiteWriter:
    """Makes the data file `target` from the parsed rows of the raw file `path`."""

    def __init__(
        self,
        path: str,
        target: Path,
        reading: Reading,
        parsed: ParsedSite,
        shared: SharedSchema,
        on_progress: OnProgress,
    ) -> None:
        self.schema = shared.schema  # Its scaling is fitted in place, after `write_unscaled`.
        self._path = path
        self._target = target
        self._parsed = parsed
        self._index_bases = shared.index_bases
        self._on_progress = on_progress
        self._notes = parsed.notes + shared.notes
        self._held_out = _choose_held_out(path, parsed.profile.labels.rows, parsed.train.tags.subjects, reading)
        self._train_rows = int((~self._held_out).sum())
        self._test_rows = int(self._held_out.sum()) + parsed.profile.test_rows
        self._all_rows = self._train_rows + self._test_rows
        if reading.test_fraction and self.schema.subject and not self._test_rows:
            self._notes.append(f"--test-fraction {reading.test_fraction} has drawn none of the subjects of {path}")

    def write_unscaled(self) -> Moments:
        """Encode and write all rows, and return the moments of the training rows."""
        self._check_disk_space()
        moments = Moments.empty(self.schema.features)
        done = 0
        prints: dict[str, list[RowPrints]] = {"train": [], "test": []}
        with self._open("w") as file:
            writers = self._create_parts(file)
            for part, rows, labels, tags in self._pieces():
                writers[part].append(rows, labels, tags)
                prints[part].append(RowPrints.of(rows, labels))
                if part == "train":
                    moments = self._with_rows(moments, rows, tags.weights)
                done += len(labels)
                self._on_progress("writing", done, self._all_rows)
        train_prints, test_prints = map(RowPrints.joined, prints.values())
        test_tags = self._parsed.test.tags if self._parsed.test else NO_TAGS
        self._notes += leak_notes(self._path, train_prints, test_prints, self._parsed.train.tags, test_tags)
        return moments

    def _pieces(self) -> Iterator[tuple[str, Rows, Array, Tags]]:
        """All rows, encoded. Each piece comes after the name of the part that it belongs to."""
        done = 0
        for rows, labels, tags in self._encoded(self._parsed.train):
            held_out = self._held_out[done : done + len(labels)]
            done += len(labels)
            if held_out.any():
                yield "test", rows[held_out], labels[held_out], tags[held_out]
                yield "train", rows[~held_out], labels[~held_out], tags[~held_out]
            else:
                yield "train", rows, labels, tags
        if self._parsed.test:
            for rows, labels, tags in self._encoded(self._parsed.test):
                yield "test", rows, labels, tags.completed_like(self._parsed.train.tags, len(labels), before=done)
                done += len(labels)

    def squared_norm(self) -> float:
        with self._open("r") as file:
            part = store.Part(self._path, file["train"])

            def blocks() -> Iterator[Rows]:
                return (self.schema.rescale(part.rows(span)) for span in part.spans())

            return scaling.norm_squared(blocks, part.width)

    def finish(self) -> SiteResult:
        """Scale the rows and complete the file."""
        if self._parsed.dropped_rows:
            self._notes.append(f"{self._path}: left out {self._parsed.dropped_rows:,} rows with missing values")
        notes = list(dict.fromkeys(self._notes))
        with self._open("r+") as file:
            parts = [store.Part(self._path, file[name]) for name in ("train", "test") if name in file]
            if self.schema.scale is not None or self.schema.missing == "mean":
                self._rescale(parts)
            self.schema.write(file)
            store.write_notes(file, notes)
            file.attrs["format_version"] = FORMAT_VERSION
        return SiteResult(notes, self._train_rows, self._test_rows)

    def _open(self, mode: str) -> h5py.File:
        return h5py.File(self._target, mode, locking=False)

    def _check_disk_space(self) -> None:
        """HDF5 does not recover well from a full disk. The size of sparse rows is not known in advance."""
        if self.schema.kind == "sparse":
            return
        needed = VALUE_BYTES * self._all_rows * self.schema.features
        if needed > shutil.disk_usage(self._target.parent).free:
            raise write_failure(self._target, OSError(errno.ENOSPC, ""))

    def _create_parts(self, file: h5py.File) -> dict[str, store.PartWriter]:
        outputs = self._parsed.profile.labels.outputs
        writers = {}
        for name, count in (("train", self._train_rows), ("test", self._test_rows)):
            if count:
                writers[name] = store.PartWriter(file.create_group(name), count, self.schema, outputs)
        return writers

    def _encoded(self, file: ParsedFile) -> Iterator[tuple[Rows, Array, Tags]]:
        """The file's unscaled features and labels, in pieces of bounded size."""
        path = file.description.path
        encoder = Encoder(self.schema, file.description, self._index_bases.get(path, 0), index_base.option_for(path))
        for block in file.blocks:
            most_rows = len(block) if self.schema.kind == "sparse" else dense_rows_at_once(self.schema)
            for piece in pieces(block, most_rows):
                yield encoder.features(piece), encoder.labels(piece), piece.tags
        self._notes += encoder.notes()

    def _with_rows(self, moments: Moments, rows: Rows, weights: Array | None) -> Moments:
        needs_means = self.schema.scaling == "standard" or self.schema.missing == "mean"
        if self.schema.kind == "sparse" and not needs_means:
            return moments.with_largest_of(rows)
        return moments + Moments.of(rows, weights)

    def _rescale(self, parts: list[store.Part]) -> None:
        done = 0
        for part in parts:
            for span in part.spans():
                part.overwrite(span, self.schema.rescale(part.rows(span)))
                done += span.stop - span.start
                self._on_progress("scaling", done, self._all_rows)


def _choose_held_out(path: str, count: int, subjects: Array | None, reading: Reading) -> Array:
    """For each row of the training file, whether --test-fraction makes it a test row."""
    fraction = reading.test_fraction
    if subjects is None:
        held_out = np.arange(count) < round(count * fraction)
        generator(reading.seed, Stream.SPLIT).shuffle(held_out)
    else:
        held_out = lots(subjects, reading.seed, Stream.SPLIT) < fraction
    if held_out.all():
        raise InputError(f"--test-fraction {fraction} leaves none of the {count} rows of {path} to train on.")
    return held_out
