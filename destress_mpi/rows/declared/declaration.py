"""The file of --columns: the ranges, categories and classes that the user vouches for."""

import json
import math
import zlib
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple, TypeAlias

import msgspec
import numpy as np

from ... import limits
from ...config import read_toml
from ...data.labels import class_values
from ...data.readers.columns import LABEL_NAMES
from ...data.schema import DECLARED, Schema
from ...errors import InputError, listing
from ...formats.spelling import canonical, class_name, fold
from ...options import Options

Values: TypeAlias = Annotated[list[bool | int | float | str], msgspec.Meta(min_length=1, max_length=limits.CATEGORIES)]
Side: TypeAlias = Annotated[int, msgspec.Meta(ge=1, le=limits.COLUMNS)]
FOR_ROWS_WITHOUT_NAMES = """[columns]
classes = 10   # the labels 0 to 9, or a list of them. For values to regress on: label_range = [LOW, HIGH]"""


class Span(NamedTuple):
    """The lowest and the highest value."""

    low: float
    high: float


class _Column(msgspec.Struct, forbid_unknown_fields=True):
    """One line of the file."""

    range: Span | None = None
    categories: Values | None = None


class _Keys(msgspec.Struct, forbid_unknown_fields=True):
    """The lines that describe no single column."""

    classes: Annotated[int, msgspec.Meta(ge=2, le=limits.CLASSES)] | Values | None = None
    label_range: Span | None = None
    range: Span | None = None
    features: Annotated[int, msgspec.Meta(ge=1, le=limits.SPARSE_INDEX)] | None = None
    image_shape: tuple[Side, Side, Side] | None = None


@dataclass(frozen=True)
class Declaration:
    """Once the label is set aside, it has either `classes` or a `label_range`."""

    path: str
    checksum: int  # of what it says, whatever its comments and spaces
    columns: dict[str, Span | list[str]]  # by their names, in the file's order; empty for rows without names
    classes: list[str] | None
    label_range: Span | None
    range: Span | None  # of all features, in rows without names
    features: int | None  # of a sparse file, which does not say how many there are
    image_shape: tuple[int, int, int] | None
    label: str | None = None  # its column

    @classmethod
    def read(cls, path: str) -> "Declaration":
        content = read_toml(path)
        table = content.pop("columns", {})
        if not isinstance(table, dict):
            raise InputError(f"{path} must have a table [columns].")
        entries = content | table
        lines = {name: value for name, value in entries.items() if isinstance(value, dict)}
        keys = _converted(path, {name: value for name, value in entries.items() if name not in lines}, _Keys)
        columns = {name: _column(f"{path}, {name}", line) for name, line in lines.items()}
        if len(set(map(fold, columns))) < len(columns):
            raise InputError(f"{path} names a column twice, in different spellings.")
        if columns and (keys.range or keys.features or keys.image_shape):
            raise InputError(f"{path}: range, features and image_shape are for rows without names. Leave them out.")
        if keys.classes and keys.label_range:
            raise InputError(f"{path} has both classes and label_range. Give one of them.")
        for span in filter(None, (keys.range, keys.label_range)):
            _check_span(path, span)
        listed = range(keys.classes) if isinstance(keys.classes, int) else keys.classes
        classes = _in_order(_distinct(path, list(listed))) if listed else None
        checksum = zlib.crc32(repr((columns, keys)).encode())
        return cls(path, checksum, columns, classes, keys.label_range, keys.range, keys.features, keys.image_shape)

    def likely_label(self, features: list[str] | None) -> str | None:
        """The column that a frame with these `features` lacks, or else one that is named like a label, or the last."""
        if self.classes or self.label_range or not self.columns:
            return None
        names = list(self.columns)
        lacking = [name for name in names if features and fold(name) not in map(fold, features)]
        if len(lacking) == 1:
            return lacking[0]
        return next((name for name in names if fold(name) in LABEL_NAMES), names[-1])

    def with_label(self, label: str | None) -> "Declaration":
        name = next((name for name in self.columns if label and fold(name) == fold(label)), None)
        if name is None:
            if self.classes or self.label_range:
                return replace(self, label=label)
            wanted = f"a line for the label {label}" if self.columns else "classes = K, or label_range = [LOW, HIGH]"
            raise InputError(f"{self.path} does not describe the labels. Add {wanted}.")
        if len(self.columns) == 1:
            raise InputError(f"{self.path} declares no column besides the label.")
        line = self.columns[name]
        if isinstance(line, Span):
            return replace(self, label=name, classes=None, label_range=line)
        return replace(self, label=name, classes=_in_order(line), label_range=None)

    def table_schema(self, options: Options) -> Schema:
        """Each range becomes -1 to 1. A file without a header has the declared columns in their order."""
        tags = [name for name in (options.subject, options.row_weight) if name]
        others = {fold(name) for name in (self.label, *tags) if name}
        features = {name: line for name, line in self.columns.items() if fold(name) not in others}
        spans = {name: line for name, line in features.items() if isinstance(line, Span)}
        categories = {name: line for name, line in features.items() if not isinstance(line, Span)}
        further = [name for name in (self.label, *tags) if name and fold(name) not in map(fold, self.columns)]
        schema = replace(self._schema("table", len(spans), options), numeric=list(spans), categories=categories)
        one_hot = [Span(-1, 1)] * (schema.features - schema.width)  # which so stay as they are
        low, high = np.array([*spans.values(), *one_hot], float).reshape(-1, 2).T
        middle = low / 2 + high / 2
        schema = replace(schema, scaling=DECLARED, shift=middle, scale=high - middle, mean=middle)
        return replace(schema, layout=[*self.columns, *further])

    def plain_schema(self, kind: str, width: int, options: Options) -> Schema:
        """For rows without names. A range divides them, so that zeros stay zeros."""
        schema = replace(self._schema(kind, width, options), mean=np.zeros(width) if kind != "sparse" else None)
        if self.image_shape:
            schema.image_shape = np.array(self.image_shape)
        if self.range:
            return replace(schema, scaling=DECLARED, scale=np.full(width, float(max(map(abs, self.range)))))
        return schema

    def _schema(self, kind: str, width: int, options: Options) -> Schema:
        schema = Schema(kind, width, label=self.label, classes=self.classes, missing=options.missing)
        if options.test_fraction:
            drawn_from = f"the subjects in {fold(options.subject)}" if options.subject else "the rows by their values"
            schema.splits = [f"{options.test_fraction} of {drawn_from}, by the seed {options.seed}"]
        if options.index_base is not None:
            schema.index_base = options.index_base
        schema.missing_values = list(options.missing_value)
        return replace(schema, subject=options.subject, row_weight=options.row_weight)


def skeleton(names: list[str]) -> str:
    """A file to fill in. It has nothing of the rows, not even which columns hold numbers."""
    if not names:
        return FOR_ROWS_WITHOUT_NAMES
    lines = [f"{json.dumps(name, ensure_ascii=False)} = {{ }}" for name in names]
    advice = '# Put range = [LOW, HIGH] or categories = ["a", "b"] into each line, and take out what is not to be used.'
    return "\n".join([advice, "[columns]", *lines])


def _converted(where: str, content: dict[str, Any], kind: Any) -> Any:
    try:
        return msgspec.convert(content, kind)
    except msgspec.ValidationError as error:
        raise InputError(f"{where}: {error}. It may have {listing(kind.__struct_fields__)}.") from error


def _column(where: str, content: dict[str, Any]) -> Span | list[str]:
    line: _Column = _converted(where, content, _Column)
    if line.range and not line.categories:
        _check_span(where, line.range)
        return line.range
    if line.categories and not line.range:
        return _distinct(where, line.categories)
    raise InputError(f"{where}: give either range = [LOW, HIGH] or categories = [...].")


def _check_span(where: str, span: Span) -> None:
    if not -math.inf < span.low < span.high < math.inf:
        raise InputError(f"{where}: a range needs two finite numbers, the lower first; not {list(span)}.")


def _distinct(where: str, values: list[Any]) -> list[str]:
    texts = [str(value) if isinstance(value, bool) else class_name(value).strip() for value in values]
    if "" in texts or len(set(map(canonical, texts))) < len(texts):
        raise InputError(f"{where}: the values {listing(map(repr, texts))} must all differ, and none may be blank.")
    return texts


def _in_order(classes: list[str]) -> list[str]:
    """Sorted, as the classes of any run are."""
    values = class_values(classes)

    return [classes[place] for place in np.argsort(values)]
