"""What every source of rows is, and the one route from any of them to a shard."""

from abc import abstractmethod
from collections.abc import Collection
from dataclasses import fields

from ..data.agreement import Agreement, Sites, agree
from ..data.shard import Shard
from ..errors import InputError
from ..models.set_up import SetUp
from ..options import Options, Reading, flag
from . import classes

_GENERAL_OPTIONS = ("seed", "task", "earlier_reading", "workers")
_RAW_FILE_OPTIONS = [spec for spec in fields(Reading) if spec.name not in _GENERAL_OPTIONS]


class RowSource(Sites):
    """The sites that a rank's agents train on. All ranks make theirs together."""

    has_own_rows = True  # each site is an agent's or a rank's own; else all agents take their rows from one pool
    uses_workers = False

    def __init__(self, set_up: SetUp) -> None:
        self.set_up = set_up
        self.options = set_up.options
        self.reading = set_up.options

    @abstractmethod
    def load(self, agreement: Agreement) -> Shard:
        """Give each agent its rows. All ranks call this together."""


def load_rows(source: RowSource) -> Shard:
    """The rows of this rank's agents, with the columns and the classes that all ranks agree on."""
    set_up = source.set_up
    if set_up.options.workers and not source.uses_workers:
        set_up.reporter.remark("--workers has no use here: it is for a Dataset")
    agreement = agree(set_up.team, source)
    shard = source.load(agreement)
    set_up.reporter.remark_all(agreement.notes)
    return classes.number_classes(set_up, shard, source.has_own_rows)


def raw_file_flags(options: Options) -> list[str]:
    """The options for raw files that the user gave. With any of them, even a data file is converted again."""
    return [flag(spec.name) for spec in _RAW_FILE_OPTIONS if getattr(options, spec.name) != spec.default]


def refuse_raw_file_options(options: Options, what: str, allowed: Collection[str] = ()) -> None:
    """`allowed` has the flags of those that do apply to `what`."""
    given = [name for name in raw_file_flags(options) if name not in allowed]
    for column, argument in (("--subject", "subjects"), ("--row-weight", "sample_weight")):
        if column in given and options.data == "arrays":
            raise InputError(f"{column} names a column of a table, and does not apply to {what}. Pass {argument}=.")
    if given:
        raise InputError(f"{given[0]} describes a data file, and does not apply to {what}.")
