"""The options that say how raw files are read. `prepare` and `predict` take them too."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from enum import StrEnum
from numbers import Integral
from typing import Any, NamedTuple

from ..errors import InputError
from .declaration import BELOW_ONE, NOT_NEGATIVE, checked, flag, option

# Those that --for-file can set for one file alone.
FILE_OPTIONS = ("encoding", "delimiter", "decimal", "header", "skip_rows", "index_base", "sheet")
# Those that name files, in which {rank} stands for an agent's number.
PATH_OPTIONS = ("data", "labels", "test", "test_labels")


class Earlier(StrEnum):
    """Ways in which files were once read. A stored run that began with them needs them to get the same rows."""

    INDEX_AS_FEATURE = "index-as-feature"
    UNITS_AS_TEXT = "units-as-text"
    SPELLINGS_APART = "spellings-apart"
    TESTS_PER_SITE = "tests-per-site"
    HIDDEN_SHEETS = "hidden-sheets"
    ROUNDED_LABELS = "rounded-labels"
    TASK_FROM_VALUES = "task-from-values"
    PAIRS_AS_TEXT = "pairs-as-text"
    INDEX_AS_NODE = "index-as-node"
    WEIGHT_NOT_FIRST = "weight-not-first"  # an edge list's weights could be any column but the first, even an end
    FRAMES_BY_POSITION = "frames-by-position"  # the frames that `train` was passed were plain arrays
    # No layer of a torch module stayed in eval(), its classes were numbered from 0, and ignored labels counted as rows.
    WHOLE_MODULE_TRAINS = "whole-module-trains"


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How a raw file becomes rows and labels. None means: find out from the file."""

    test: str | None = option(None, str, "file of test rows", group="raw files", free=True)
    labels: str | None = option(None, str, "separate file of labels, one a row", free=True)
    test_labels: str | None = option(None, str, "separate file of test labels", free=True)
    label: str | None = option(
        None,
        str,
        "label column: a name, or a number from 1 (default: one named label, class, target or y, else the last)",
    )
    drop: tuple[str, ...] = option((), tuple, "columns to leave out, such as an ID")
    categorical: tuple[str, ...] = option((), tuple, "columns to one-hot encode even if they hold numbers")
    subject: str | None = option(None, str, "column that says whose a row is; a subject's rows stay together")
    row_weight: str | None = option(None, str, "column with each row's weight in the loss and the scores")
    missing: str = option("refuse", str, "what to do with missing values", ("refuse", "drop", "mean", "zero"))
    missing_value: tuple[str, ...] = option((), tuple, "a word or number that marks a gap", metavar="TEXT")
    scale: str | None = option(
        None,
        str,
        "feature scaling (default: max for images and sparse data, else standard; "
        "none for rows passed in Python, unless the model is auto)",
        ("none", "standard", "max", "smooth"),
    )
    test_fraction: float = option(0.0, float, "share of rows to hold out for testing", BELOW_ONE)
    task: str | None = option(None, str, "what the labels are", ("classification", "regression"))
    image_size: str | None = option(None, str, "resize images to N or WIDTHxHEIGHT (default: their usual size)")
    earlier_reading: tuple[str, ...] = option(
        (), tuple, "read as an earlier release did; --resume sets what its run needs", metavar="RULE"
    )
    encoding: str | None = option(None, str, "text encoding, such as cp1251")
    delimiter: str | None = option(None, str, "field separator: one character, 'tab' or 'space'")
    decimal: str | None = option(None, str, "decimal mark", (".", ","))
    header: bool | None = option(None, bool, "whether the table starts with column names")
    skip_rows: int = option(0, int, "lines to skip at the top", NOT_NEGATIVE, most=10**12)
    index_base: int | None = option(None, int, "first feature index of a LIBSVM file", (0, 1))
    sheet: str | None = option(None, str, "a workbook's sheet (default: the first visible one that is not empty)")
    for_file: tuple[str, ...] = option(
        (), tuple, "one of the last seven options for one file alone", metavar="FILE:OPTION=VALUE"
    )
    workers: int = option(
        0, int, "processes that read for each rank", NOT_NEGATIVE, most=256, group="torch Datasets", free=True
    )
    seed: int = option(0, int, "the same seed gives the same bits", NOT_NEGATIVE, group="randomness")

    def __post_init__(self) -> None:
        if isinstance(self.image_size, Integral):
            object.__setattr__(self, "image_size", str(self.image_size))
        for spec in fields(self):
            object.__setattr__(self, spec.name, checked(spec, getattr(self, spec.name)))
        self._check_reading()

    def _check_reading(self) -> None:
        """Refuse what no one declaration can: options that conflict, and texts with a form of their own."""
        if self.test and self.test_fraction:
            raise InputError("--test and --test-fraction both choose the test rows. Give one of them.")
        if self.test_labels and not self.test:
            raise InputError("--test-labels needs the test rows too. Add --test FILE.")
        if self.label and self.labels:
            raise InputError("--label and --labels both choose the labels. Give one of them.")
        if self.image_size and not re.fullmatch(r"[1-9][0-9]{0,5}(x[1-9][0-9]{0,5})?", self.image_size):
            raise InputError(f"--image-size must be N or WIDTHxHEIGHT, such as 32x24, not {self.image_size!r}.")
        for rule in self.earlier_reading:
            if rule not in list(Earlier):
                raise InputError(f"--earlier-reading must be one of {', '.join(Earlier)}, not {rule!r}.")
        for setting in self.for_file:
            _file_setting(setting)

    @property
    def named_columns(self) -> list[str]:
        """All that these options name, which only a table has."""
        names = [self.label, self.subject, self.row_weight, *self.drop, *self.categorical]
        return [name for name in names if name]

    @property
    def settled_task(self) -> str | None:
        """What the labels are, if these options tell. A run's model may."""
        return self.task

    @property
    def has_counts(self) -> bool:
        """Whether the labels must not be negative."""
        return False

    def of_file(self, path: str) -> "Reading":
        """These options, with what --for-file says of this file."""
        own: dict[str, Any] = {}
        for setting in map(_file_setting, self.for_file):
            if _same_file(setting.file, path):
                own[setting.name] = setting.value
        return replace(self, **own) if own else self

    def check_files(self, paths: Sequence[str | None]) -> None:
        """Refuse a --for-file that names none of these files, since it would silently do nothing."""
        for setting in map(_file_setting, self.for_file):
            if not any(path and _same_file(setting.file, path) for path in paths):
                raise InputError(f"--for-file names {setting.file}, which is none of this job's files.")


class _FileSetting(NamedTuple):
    """One value of --for-file."""

    file: str
    name: str
    value: str | int | bool


def _same_file(name: str, path: str) -> bool:
    return name == os.path.basename(path) or os.path.abspath(name) == os.path.abspath(path)


def _file_setting(text: str) -> _FileSetting:
    """Parse and check FILE:OPTION=VALUE."""
    match = re.fullmatch(r"(?P<file>.+):-*(?P<option>[a-z_-]+)=(?P<value>.+)", text)
    name = match["option"].replace("-", "_") if match else ""
    if not match or name not in FILE_OPTIONS:
        known = ", ".join(flag(each).removeprefix("--") for each in FILE_OPTIONS)
        raise InputError(f"--for-file must be FILE:OPTION=VALUE with one of {known}; not {text!r}.")
    spec = next(spec for spec in fields(Reading) if spec.name == name)
    value = match["value"]
    if spec.metadata["kind"] is bool:  # any other text stays as it is, for the option's own check to refuse
        value = {"true": True, "false": False}.get(value.lower(), value)
    return _FileSetting(match["file"], name, checked(spec, value))
