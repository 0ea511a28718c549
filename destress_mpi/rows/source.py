"""What every source of rows is, and the one route from any of them to a shard."""

from abc import abstractmethod
from collections.abc import Collection
from dataclasses import fields
from itertools import starmap

from ..data.agreement import DOING, Agreement, Sites, agree
from ..data.shard import Samples, Shard
from ..errors import InputError
from ..models.set_up import SetUp
from ..options import Options, Reading, flag
from . import classes
from .comparing import OwnSite, comparison_notes

_GENERAL_OPTIONS = ("seed", "task", "earlier_reading", "workers")
_RAW_FILE_OPTIONS = [spec for spec in fields(Reading) if spec.name not in _GENERAL_OPTIONS]


class RowSource(Sites):
    """The sites that a rank's agents train on. All ranks make theirs together."""

    uses_workers = False

    def __init__(self, set_up: SetUp) -> None:
        self.set_up = set_up
        self.options = set_up.options
        self.reading = set_up.options

    @abstractmethod
    def load(self, agreement: Agreement) -> Shard:
        """Give each agent its rows. All ranks call this together."""

    def site_names(self) -> list[str]:
        """Of the rank's sites: one for each of its agents, or one for all. None of them, if all ranks share a pool."""
        return []

    def own_sites(self, shard: Shard) -> list[OwnSite]:
        """For comparing them, once the classes are numbered."""
        names = self.site_names()
        test = shard.test if self.options.test_fraction else shard.test.emptied()
        parts = [(shard.train, test)]
        if len(names) > 1:
            each_agents = (starmap(Samples.of_one_agent, samples.each()) for samples in parts[0])
            parts = list(zip(*each_agents, strict=True))
        return [OwnSite.of(name, *part, shard.schema) for name, part in zip(names, parts, strict=True)]


def load_rows(source: RowSource) -> Shard:
    """The rows of this rank's agents, with the columns and the classes that all ranks agree on."""
    set_up = source.set_up
    if set_up.options.workers and not source.uses_workers:
        set_up.reporter.remark("--workers has no use here: it is for a Dataset")
    agreement = agree(set_up.team, source)
    shard = source.load(agreement)
    set_up.reporter.remark_all(agreement.notes)
    names = source.site_names()
    shard = classes.number_classes(set_up, shard, names)
    if names and set_up.team.size + len(names) > 2:
        own = set_up.team.each(DOING, lambda: source.own_sites(shard), slow=True)
        set_up.reporter.remark_all(comparison_notes(set_up.team, own, shard.schema))
    return shard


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
