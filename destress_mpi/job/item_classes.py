"""Getting a label to mean one class in all Datasets of all ranks."""

from typing import Any, NamedTuple

from ..errors import InputError
from ..models import item_classes
from ..models.item_classes import REMEDY, Numbering
from .item_sources import Source, Sources
from .opening import Job

DOING = "comparing the Datasets' classes"
Owned = list[tuple[str, Numbering]]  # each after a name for its Dataset, such as "agent 2's test Dataset"


class Matched(NamedTuple):
    """A rank's Datasets, whose labels can be compared with any other's. See `Items` for the other fields."""

    datasets: list[Any]
    named_because: str | None = None
    class_numbers: dict[str, int] | None = None


def match_classes(job: Job, sources: Sources) -> Matched:
    """All ranks call this together."""
    datasets = [source.dataset for source in sources.train + sources.test]
    training = _all_numberings(job, sources.train)
    testing = _all_numberings(job, sources.test)
    found = training + testing
    cause = item_classes.difference(found)
    are_certain = all(numbering.is_certain for _, numbering in found)
    recorded = job.earlier.module if job.earlier else None
    if job.earlier:  # Those that differ may be absent now.
        takes_names = bool(recorded and recorded.named_labels)
    else:
        takes_names = bool(cause) and are_certain and _all_are_as_numbered(job, datasets)
    if cause and not takes_names:
        job.reporter.remark(f"{cause}. Their labels are taken as they come, so check that those mean the same")
        return Matched(datasets)
    if not takes_names:
        numbers = {name: number for _, numbering in found for number, name in numbering.names.items()}
        return Matched(datasets, class_numbers=numbers if numbers and are_certain else None)
    cause = cause or "this run matches the Datasets' classes by name"
    nameless = [owner for owner, numbering in found if not numbering.names]
    if nameless:
        raise job.team.agreed(InputError(f"{cause}, while {nameless[0]} does not name its classes. {REMEDY}."))
    job.reporter.remark(f"{cause}. So the labels and the predictions are the names, in the order of `run.classes`")
    numbers = item_classes.common_numbers([each for _, each in training], [each for _, each in testing])
    named = [item_classes.with_named_labels(dataset, cause) for dataset in datasets]
    return Matched(named, cause, recorded.class_numbers if recorded else numbers)


def _all_numberings(job: Job, sources: list[Source]) -> Owned:
    return job.team.collect(DOING, lambda: _own_numberings(sources), tuple[str, Numbering])


def _own_numberings(sources: list[Source]) -> Owned:
    found = []
    for name, dataset in sources:
        owner = name.replace(":", "'s") + "Dataset"
        numberings = item_classes.numberings(dataset) if len(dataset) else []
        if len(numberings) > 1:
            owner = f"a part of {owner}"
        found += [(owner, numbering) for numbering in numberings]
    return found


def _all_are_as_numbered(job: Job, datasets: list[Any]) -> bool:
    def check() -> bool:
        return all(item_classes.labels_are_as_numbered(dataset) for dataset in datasets if len(dataset))

    return all(job.team.gather(job.team.each(DOING, check, slow=True), bool, DOING))
