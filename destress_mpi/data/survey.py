"""The first pass over raw files: what they hold, and the schema that all sites then share."""

from dataclasses import dataclass, field

from .. import limits
from ..arrays import is_sparse
from ..errors import InputError, listing
from ..options import Reading
from .labels import LabelSet, check_conventions
from .readers.base import Block, Source, column_words
from .readers.columns import fold
from .schema import Schema

ID_ROWS = 20  # a text column with no repeat in this many rows is an ID


@dataclass
class Survey:
    path: str
    kind: str
    numeric: list[str]
    categories: dict[str, set[str]]
    layout: list[str]
    label: str | None
    scaling: str | None
    labels: LabelSet = field(default_factory=LabelSet)
    test_rows: int = 0
    width: int = 0
    first_index: int | None = None  # of a LIBSVM file: 0 if it uses that index, else 1

    @classmethod
    def of(cls, source: Source) -> "Survey":
        categories: dict[str, set[str]] = {name: set() for name in source.text}
        survey = cls(source.path, source.kind, source.numeric, categories, source.layout, source.label, source.scaling)
        survey.first_index = None if source.index_base is None else 1
        return survey

    def add(self, block: Block, test: bool) -> None:
        if is_sparse(block.numbers):
            self.width = max(self.width, block.numbers.shape[1])
            if self.first_index and block.numbers.nnz and block.numbers.indices.min() == 0:
                self.first_index = 0
        elif not test:
            self.width = block.numbers.shape[1]
        if test:
            self.test_rows += len(block)
            return
        assert block.labels is not None
        self.labels.add(block.labels)
        for (name, seen), text in zip(self.categories.items(), block.texts, strict=True):
            seen.update(text)
            seen.discard("")
            if len(seen) > limits.CATEGORIES:
                raise InputError(
                    f"{self.path}: {column_words(name)} has more than {limits.CATEGORIES:,} different texts, which is "
                    "the limit for one-hot encoding. Leave it out with --drop."
                )


def _check_alike(first: Survey, other: Survey) -> None:
    if "sparse" in (first.kind, other.kind) and first.kind != other.kind:
        raise InputError(f"one of {first.path} and {other.path} is sparse and one is not. Give all sites one format.")
    for one, two in ((first, other), (other, first)):
        for name in one.categories:
            if fold(name) in map(fold, two.numeric):
                raise InputError(
                    f"{column_words(name)} holds text in {one.path} but numbers in {two.path}. "
                    "Correct it, or name it in --categorical."
                )
        known = set(map(fold, [*two.numeric, *two.categories]))
        if (known or one.categories) and (
            absent := [n for n in [*one.numeric, *one.categories] if fold(n) not in known]
        ):
            raise InputError(f"{two.path} lacks the columns {listing(absent)} of {one.path}. Add them, or --drop them.")
    if first.kind != "sparse" and first.width != other.width:
        raise InputError(f"{other.path} has {other.width} features, but {first.path} has {first.width}.")


def shared_schema(surveys: list[Survey], reading: Reading) -> Schema:
    """The columns, in the first site's order, and the classes. The scaling's numbers come later."""
    first, labels = surveys[0], LabelSet.union(survey.labels for survey in surveys)
    categories: dict[str, set[str]] = {fold(name): set() for name in first.categories}
    for survey in surveys:
        _check_alike(first, survey)
        for name, seen in survey.categories.items():
            categories[fold(name)] |= seen
    for name in first.categories:
        if ID_ROWS <= labels.rows == len(categories[fold(name)]) and not reading.categorical:
            raise InputError(
                f"{first.path}: {column_words(name)} has another text in every row, like an ID. "
                "Leave it out with --drop, or keep it with --categorical."
            )
    check_conventions([survey.labels for survey in surveys], reading.task)

    indexed = [survey for survey in surveys if survey.first_index is not None]
    base = min((survey.first_index or 0 for survey in indexed), default=1)
    base = base if reading.index_base is None else reading.index_base
    width = max(survey.width - (0 if survey.first_index is None else base) for survey in surveys)
    schema = Schema(
        first.kind, max(width, 0), first.numeric,
        {name: sorted(categories[fold(name)]) for name in first.categories if categories[fold(name)]},
        first.layout, first.label, labels.classes(reading.task), base, reading.missing,
        reading.scale or first.scaling or ("max" if first.kind in ("image", "sparse") else "standard"),
    )  # fmt: skip
    if not schema.features:
        raise InputError(f"{first.path} has no feature besides the label. If it has more columns, give --delimiter.")
    if schema.kind != "sparse" and schema.features > limits.COLUMNS:
        raise InputError(f"{first.path} makes {schema.features:,} columns; the limit is {limits.COLUMNS:,}.")
    return schema


def lookalikes(schema: Schema) -> list[str]:
    """Notes on texts that differ only in case or a final full stop. Some codes do, so they are not merged."""
    notes = []
    for name, values in [*schema.categories.items(), (schema.label or "", schema.classes or [])]:
        seen: dict[str, str] = {}
        for value in values:
            if (other := seen.setdefault(fold(value).rstrip("."), value)) != value:
                notes.append(f"{column_words(name)} has both {other!r} and {value!r}, which count as different values")
                break
    return notes
