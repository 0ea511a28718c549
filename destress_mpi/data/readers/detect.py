"""Choosing the reader for a file. Each is imported only when it is needed."""

from dataclasses import replace
from pathlib import Path

from ...errors import InputError, listing
from ...formats.opening import Text
from ...formats.recognition import recognise, refusal
from ...formats.spelling import fold
from ...formats.stored_arrays import ArrayFile, matrix_market, npz_arrays
from ...options import Earlier, flag
from ..folders import Folder, expand, names_several
from .base import ReadContext, Source, explaining_errors
from .libsvm_detection import is_libsvm, refuse_ids_before_libsvm
from .matrices import MatrixSource, open_named_arrays

ACCEPTED = "CSV, TSV, a workbook, Parquet, JSON Lines, ARFF, LIBSVM, Matrix Market, NPY, NPZ, IDX, HDF5 or MATLAB"
_TEXT_FORMATS = ("text", "JSON Lines", "ARFF")
_TRANSACTION_LOGS = ("_delta_log", ".hoodie")


def open_source(path: str, context: ReadContext) -> Source:
    """Understand the layout of a file, a folder or a pattern of files, and give the reader for its rows."""
    context = replace(context, reading=context.reading.of_file(path))
    notes: list[str] = []
    with explaining_errors(path):
        kind = "a folder" if names_several(path) else recognise(path)
        if kind == "a folder":
            source = _open_folder(path, context, notes)
        elif kind in _TEXT_FORMATS:
            source = _open_text(Text.of(path, context.reading.encoding, notes), kind, context)
        else:
            source = _open_binary(path, kind, context)
    source.notes[:0] = notes
    _check_options_apply(path, source, context)
    if kind == "Matrix Market" and source.label is None and context.labelled and not context.schema:
        raise InputError(
            f"{path} is a sparse Matrix Market file, which holds no labels. Name their file with --labels."
        )
    return source


def _check_options_apply(path: str, source: Source, context: ReadContext) -> None:
    reading = context.reading
    # With a schema, these options were meant for the training data.
    if not context.schema:
        if reading.image_size and not source.image_shapes:
            raise InputError(f"{path} is no folder of images, so --image-size does not apply to it.")
        if not source.has_columns and (reading.label or reading.drop or reading.categorical):
            raise InputError(f"{path} is no table, so --label, --drop and --categorical do not apply to it.")
        for name in ("subject", "row_weight"):
            column = getattr(reading, name)
            if column and not source.has_columns and fold(column) != fold(getattr(source, name) or ""):
                raise InputError(f"{path} is no table, so {flag(name)} cannot name a column of it.")
    predicted = source.test or source
    if context.keep and not predicted.has_columns:
        raise InputError(f"{path} is no table, so --keep does not apply to it.")


def _is_bookkeeping(file: Path) -> bool:
    """Such as _SUCCESS, which Spark and Hive put beside a table's parts."""
    return any(name.startswith("_") and "=" not in name for name in file.parts)


def _open_folder(path: str, context: ReadContext, notes: list[str]) -> Source:
    """Images, or the Parquet parts of one table: whichever there are more of."""
    from .arrow.parquet import ParquetSource, is_part
    from .images import is_image, open_images

    root, files = expand(path)
    images = [file for file in files if is_image(root / file)]
    others = [file for file in sorted(set(files) - set(images)) if not _is_bookkeeping(file)]
    parts = {file for file in others if is_part(root / file)}
    if not images and not parts:
        raise InputError(
            f"{path} has neither images nor Parquet parts, only {listing(files, 3)}. Name one file, join them, or "
            "save them as Parquet."
        )
    if parts and any((root / log).is_dir() for log in _TRANSACTION_LOGS):
        raise InputError(f"{path} is a Delta or Hudi table, whose parts may hold deleted rows. Export it as Parquet.")

    is_table = len(parts) >= len(images)
    used = parts if is_table else set(images)
    unused = [file for file in others + images if file not in used]
    if unused:
        what = "Parquet parts" if is_table else "images"
        notes.append(f"{path}: left out {len(unused):,} of the files, which are no {what}: {listing(unused, 3)}")
    folder = Folder(root, [file for file in files if file in used])
    if is_table:
        return ParquetSource(path, context, folder)
    return open_images(path, folder, context)


def _open_binary(path: str, kind: str, context: ReadContext) -> Source:
    if kind == "a workbook":
        from .sheet_table import SheetSource

        return SheetSource(path, context)
    if kind == "a picture":
        from .images import ImageSource

        if not context.predicting:
            raise InputError(f"{path} is one picture. Name a folder that has a folder of them for each class.")
        file = Path(path)
        return ImageSource(path, Folder(file.parent, [Path(file.name)]), context)
    if kind == "Parquet":
        from .arrow.parquet import ParquetSource

        return ParquetSource(path, context)
    if kind == "HDF5":
        from .data_file import open_hdf5

        return open_hdf5(path, context)
    if kind == "MATLAB":
        from ...formats.matlab import matlab_arrays

        return open_named_arrays(path, matlab_arrays(path), context)
    if kind == "NPZ":
        return open_named_arrays(path, npz_arrays(path), context)
    if kind in ("NPY", "IDX"):
        return MatrixSource(path, ArrayFile(path), context)
    if kind == "Matrix Market":
        return MatrixSource(path, matrix_market(path), context)
    raise refusal(path, kind, ACCEPTED)


def _open_text(text: Text, kind: str, context: ReadContext) -> Source:
    reading = context.reading
    if kind == "JSON Lines":
        from .arrow.json_lines import JsonLinesSource

        return JsonLinesSource(text, context)
    if kind == "ARFF":
        from .weka import ArffSource

        return ArffSource(text, context)
    if not reading.delimiter and is_libsvm(text, reading.skip_rows):
        from .libsvm import LibsvmSource

        return LibsvmSource(text, context)

    from .table import TableSource

    trained_on_table = context.schema and context.schema.kind == "table"
    known_as_table = reading.delimiter or trained_on_table or Earlier.PAIRS_AS_TEXT in reading.earlier_reading
    if not known_as_table:
        refuse_ids_before_libsvm(text, reading.skip_rows)
    return TableSource(text, context)
