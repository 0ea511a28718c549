"""The one form in which every source of rows describes a site to the others."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from .. import limits
from ..arrays import is_sparse
from ..errors import InputError
from ..formats.spelling import fold
from .checks.suspects import RowNumberFinder
from .class_names import Owned
from .index_base import IndexUse
from .labels import LabelSet
from .readers.base import Block, Description, ReadContext, ShapeCounts, column_phrase


@dataclass
class SiteProfile:
    """What one site's rows hold, as far as the other sites must know it to agree on a schema."""

    source: Description  # of the training file
    categories: dict[str, set[str]] = field(default_factory=dict)  # the values of its text columns
    repeated: dict[str, set[str]] = field(default_factory=dict)  # those of them that several rows have
    labels: LabelSet = field(default_factory=LabelSet)  # of the training rows
    row_numbers: RowNumberFinder = field(default_factory=RowNumberFinder)
    width: int = 0  # leaving out LIBSVM files, whose width depends on their base
    index_uses: list[IndexUse] = field(default_factory=list)  # of its LIBSVM files, the training file's first
    test_rows: int = 0
    class_names: Owned = field(default_factory=list)  # of its training Datasets
    test_class_names: Owned = field(default_factory=list)
    are_features: bool = False  # its rows have no columns to encode, and only their number must agree

    @classmethod
    def of_features(cls, name: str, width: int, sparse: bool = False) -> "SiteProfile":
        return cls(Description(name, "sparse" if sparse else "matrix"), width=width, are_features=True)

    def add_training_rows(self, block: Block) -> None:
        assert block.labels is not None
        self.labels.add(block.labels)
        if self.source.numeric and not is_sparse(block.numbers):
            self.row_numbers.add(block.numbers)
        for (name, seen), texts in zip(self.categories.items(), block.texts, strict=True):
            counts = Counter(texts)
            again = (text for text, count in counts.items() if count > 1 or text in seen)
            self.repeated.setdefault(name, set()).update(again)
            seen.update(counts)
            seen.discard("")
            if len(seen) > limits.CATEGORIES:
                raise InputError(
                    f"{self.source.path}: {column_phrase(name)} has more than {limits.CATEGORIES:,} different texts, "
                    "which is the limit for one-hot encoding. Leave it out with --drop, or "
                    "if it says whose a row is, name it in --subject."
                )


class Hints(NamedTuple):
    """What the previews of all the job's files have shown, in a form that JSON can hold."""

    decimal: str | None  # the mark, if all files that show one agree
    header: list[str]  # of the first file that has one
    text_columns: list[str]
    image_shapes: ShapeCounts

    @classmethod
    def of(cls, previews: list[Description]) -> "Hints":
        marks = {file.decimal for file in previews} - {None}
        return cls(
            decimal=marks.pop() if len(marks) == 1 else None,
            header=next((file.layout for file in previews if file.named), []),
            text_columns=sorted({fold(name) for file in previews for name in file.text}),
            image_shapes=[counted for file in previews for counted in file.image_shapes],
        )

    def inform(self, context: ReadContext) -> ReadContext:
        return replace(
            context,
            decimal=self.decimal,
            site_header=self.header if context.has_other_sites else [],
            text_columns=frozenset(self.text_columns),
            image_shapes=self.image_shapes,
        )
