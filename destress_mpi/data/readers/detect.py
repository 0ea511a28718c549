"""Choosing the reader for a file. Each is imported only when it is needed."""

import re
from dataclasses import replace
from itertools import islice
from pathlib import Path

from ...errors import InputError, listing
from ...formats.recognition import recognise, refusal
from ...formats.stored_arrays import ArrayFile, matrix_market, npz_arrays
from ...formats.streams import Text
from ...options import Earlier
from ..folders import Folder, expand, names_several
from .base import ReadContext, Source, explaining_errors
from .matrices import MatrixSource, open_named

ACCEPTED = "CSV, TSV, a workbook, Parquet, JSON Lines, ARFF, LIBSVM, Matrix Market, NPY, NPZ, IDX, HDF5 or MATLAB"
TELLING_LINES = 50  # enough to get past rows that have only a label
_LABEL = re.compile(r"[-+]?[\d.]+([eE][-+]?\d+)?")
_PAIR = re.compile(r"(\d+|qid):[-+.\deE]+")


def open_source(path: str, context: ReadContext) -> Source:
    reading = context.reading.of_file(path)
    context = replace(context, reading=reading)
    notes: list[str] = []
    with explaining_errors(path):
        if names_several(path):
            kind = "a folder"
            source = _open_folder(path, context, notes)
        else:
            kind = recognise(path)
            source = _open_text(path, kind, context, notes) or _open_binary(path, kind, context)
    source.notes[:0] = notes
    if reading.image_size and not context.schema and not source.image_shapes:
        raise InputError(f"{path} is no folder of images, so --image-size does not apply to it.")
    if not source.has_columns and not context.schema and (reading.label or reading.drop or reading.categorical):
        raise InputError(f"{path} is no table, so --label, --drop and --categorical do not apply to it.")
    if not (source.test or source).has_columns and context.keep:
        raise InputError(f"{path} is no table, so --keep does not apply to it.")
    if source.label is None and context.labelled and kind == "Matrix Market" and not context.schema:
        raise InputError(
            f"{path} is a sparse Matrix Market file, which holds no labels. Name their file with --labels."
        )
    return source


def _is_bookkeeping(file: Path) -> bool:
    """Such as _SUCCESS, which Spark and Hive put beside a table's parts."""
    return any(name.startswith("_") and "=" not in name for name in file.parts)


def _open_folder(path: str, context: ReadContext, notes: list[str]) -> Source:
    from .images import is_image, open_images
    from .parquet import ParquetSource, is_part

    root, files = expand(path)
    images = [file for file in files if is_image(root / file)]
    others = [file for file in sorted(set(files) - set(images)) if not _is_bookkeeping(file)]
    parts = {file for file in others if is_part(root / file)}
    if not images and not parts:
        raise InputError(
            f"{path} has neither images nor Parquet parts, only {listing(files, 3)}. Name one file, join them, or "
            "save them as Parquet."
        )
    if parts and any((root / log).is_dir() for log in ("_delta_log", ".hoodie")):
        raise InputError(f"{path} is a Delta or Hudi table, whose parts may hold deleted rows. Export it as Parquet.")
    is_table = len(parts) >= len(images)
    used = parts if is_table else set(images)
    if unused := [file for file in others + images if file not in used]:
        what = "Parquet parts" if is_table else "images"
        notes.append(f"{path}: left out {len(unused):,} of the files, which are no {what}: {listing(unused, 3)}")
    folder = Folder(root, [file for file in files if file in used])
    return ParquetSource(path, context, folder) if is_table else open_images(path, folder, context)


def _open_binary(path: str, kind: str, context: ReadContext) -> Source:
    if kind == "a workbook":
        from .sheet_table import SheetSource

        return SheetSource(path, context)
    if kind == "a picture":
        from .images import ImageSource

        if not context.predicting:
            raise InputError(f"{path} is one picture. Name a folder that has a folder of them for each class.")
        return ImageSource(path, Folder(Path(path).parent, [Path(Path(path).name)]), context)
    if kind == "Parquet":
        from .parquet import ParquetSource

        return ParquetSource(path, context)
    if kind == "HDF5":
        from .hdf5 import open_hdf5

        return open_hdf5(path, context)
    if kind == "MATLAB":
        from ...formats.matlab import matlab_arrays

        return open_named(path, matlab_arrays(path), context)
    if kind == "NPZ":
        return open_named(path, npz_arrays(path), context)
    if kind in ("NPY", "IDX", "Matrix Market"):
        return MatrixSource(path, matrix_market(path) if kind == "Matrix Market" else ArrayFile(path), context)
    raise refusal(path, kind, ACCEPTED)


def _open_text(path: str, kind: str, context: ReadContext, notes: list[str]) -> Source | None:
    reading = context.reading
    if kind not in ("text", "JSON Lines", "ARFF"):
        return None
    text = Text.of(path, reading.encoding, notes)
    if kind == "JSON Lines":
        from .json_lines import JsonLinesSource

        return JsonLinesSource(text, context)
    if kind == "ARFF":
        from .weka import ArffSource

        return ArffSource(text, context)
    if not context.reading.delimiter and _is_libsvm(text, reading.skip_rows):
        from .libsvm import LibsvmSource

        return LibsvmSource(text, context)
    from .table import TableSource

    trained_on_table = context.schema and context.schema.kind == "table"
    if not (reading.delimiter or trained_on_table or Earlier.PAIRS_AS_TEXT in reading.earlier_reading):
        _refuse_ids_before_libsvm(text, reading.skip_rows)
    return TableSource(text, context)


def _refuse_ids_before_libsvm(text: Text, skipped: int) -> None:
    """Such rows would pass for a table with texts like 3:1. Times of day are no sign of them."""
    pairs = []
    for line in islice(text.lines(), skipped, skipped + TELLING_LINES):
        words = line.partition("#")[0].split()
        start = next((at for at, word in enumerate(words) if _PAIR.fullmatch(word)), len(words))
        lead = re.split(r"[\s,;|]+", " ".join(words[:start]))
        if words and not (len(lead) <= 3 and _LABEL.fullmatch(lead[-1]) and all(map(_PAIR.fullmatch, words[start:]))):
            return
        pairs += words[start:]
    if not all(re.fullmatch(r"[0-2]?\d:[0-5]\d", pair) for pair in pairs):
        raise InputError(
            f"{text.path} looks like LIBSVM rows with a leading ID, but each line must start with its label. Remove "
            "the IDs, or move each behind a # at the end of its line. If it is a table, add --delimiter space."
        )


def _is_libsvm(text: Text, skipped: int) -> bool:
    """Rows may be empty, so the first line with more than a label decides."""
    for number, line in enumerate(text.lines()):
        line = line.partition("#")[0].strip() * (number >= skipped)
        if separated := re.fullmatch(r"[-+.\w]+(?:([,;|]) ?\d+:[-+.\deE]+)+", line[:1000].rstrip(",;|")):
            raise InputError(
                f"{text.path}, line {number + 1} has index:value pairs with {separated[1]!r} between them. LIBSVM "
                f"files have spaces there; if it is a table, add --delimiter '{separated[1]}'."
            )
        words = line.split(maxsplit=4)[:4]
        if ":" in "".join(words[:2]):
            return all(re.fullmatch(r"(-?\d+|qid):[^:,;]+", word) for word in words[1:] or words)
        if len(words) > 1 or (words and re.search("[,;|]", words[0])) or number > 10_000:
            return False
    return False
