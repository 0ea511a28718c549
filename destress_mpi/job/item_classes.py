"""Getting a label to mean one class in all Datasets of all ranks."""

from typing import Any, NamedTuple

from ..errors import InputError
from ..models.item_classes import REMEDY, Numbering, difference, numberings, with_named_labels
from .item_sources import Source
from .opening import Job

DOING = "comparing the Datasets' classes"


class Matched(NamedTuple):
    """A rank's Datasets, whose labels can be compared with any other's."""

    datasets: list[Any]
    named_because: str | None = None  # if the names of the classes have taken the place of their numbers


def match_classes(job: Job, sources: list[Source]) -> Matched:
    """All ranks call this together."""
    datasets = [source.dataset for source in sources]
    found = job.team.gather_joined(job.team.each(DOING, lambda: _own_numberings(sources)), DOING)
    cause = difference(found)
    if job.earlier:  # Those that differ may be absent now.
        takes_names = bool(job.earlier.module and job.earlier.module.named_labels)
    else:
        takes_names = bool(cause) and all(numbering.is_certain for _, numbering in found)
    if not takes_names:
        if cause:
            job.reporter.remark(f"{cause}. Their labels are taken as they come, so check that those mean the same")
        return Matched(datasets)

    cause = cause or "this run matches the Datasets' classes by name"
    nameless = [owner for owner, numbering in found if not numbering.names]
    if nameless:
        raise job.team.agreed(InputError(f"{cause}, while {nameless[0]} does not name its classes. {REMEDY}."))
    job.reporter.remark(f"{cause}. So the labels and the predictions are the names, in the order of `run.classes`")
    return Matched([with_named_labels(dataset, cause) for dataset in datasets], cause)


def _own_numberings(sources: list[Source]) -> list[tuple[str, Numbering]]:
    """Each after a name for its Dataset, such as "agent 2's test Dataset"."""
    found = []
    for name, dataset in sources:
        owner = name.replace(":", "'s") + "Dataset"
        if len(dataset):
            found += [(owner, numbering) for numbering in numberings(dataset)]
    return found
