"""Getting every agent its share of the Datasets. Only the items' numbers and labels stay in memory."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..data.labels import is_text, rounded
from ..data.partition import Pool, share_out
from ..data.schema import Schema
from ..data.shard import Samples, Shard, check_finite
from ..errors import InputError
from ..models.catalogue import is_torch_model
from ..models.item_reader import Collate, ItemReader
from ..models.items import ITEMS, Items
from . import item_survey
from .item_classes import match_classes
from .item_sources import Source, find_sources
from .loading_checks import DOING, refuse_raw_file_options
from .opening import Job
from .passed_pools import Pools


def load_items(job: Job, own: list[int], agents: int, pools: Pools) -> Shard:
    """The items of the `own` agents. All ranks call this together."""
    team = job.team
    options = job.options
    team.each(DOING, lambda: _check_options(job))
    sources = team.each(DOING, lambda: find_sources(job.request, team.rank, own, agents), slow=True)
    if not job.request.arrays and options.partition != "random":
        job.reporter.remark(f"--partition has no use here: {options.data} gives each agent its rows")

    datasets, named_because, class_numbers = match_classes(job, sources)
    reader = ItemReader(datasets, options.seed)
    job.cleanup.callback(reader.close)
    reader.start_workers(options.workers)
    parts = [
        Items(reader, reader.numbers(number), named_because=named_because, class_numbers=class_numbers)
        for number in range(len(reader.datasets))
    ]
    train_parts = parts[: len(sources.train)]
    test_parts = parts[len(sources.train) :]
    _remark_on_digests(job, train_parts)

    shared = team.each(DOING, lambda: _share_out(job, sources.train, train_parts, pools.train), slow=True)
    shape = team.broadcast(team.each(DOING, lambda: item_survey.input_shape(shared.rows)), list[int] | None, DOING)
    features = job.pooled.get("item_features", lambda: 0 if shape is None else math.prod(shape))
    train = shared._replace(rows=replace(shared.rows, features=features))
    test = _test_samples(train, test_parts, pools.test)
    own_test_sizes = pools.test.own_test_sizes(len(test_parts[0].numbers)) if test_parts else None
    shard = Shard(train, test, Schema(ITEMS, features), own_test_sizes)

    model = job.request.model
    if is_torch_model(model) and (model.batch_loss or model.collate):  # What the labels are is then up to those.
        return shard
    return with_labels(job, shard)


def _check_options(job: Job) -> None:
    allowed = ["--scale"] if job.options.scale == "none" else []
    refuse_raw_file_options(job.options, "a Dataset, or arrays that go to a torch module as they are", allowed)
    if job.options.preset:
        raise InputError("--preset looks for the longest of flat rows, and so does not apply to a Dataset.")


def _remark_on_digests(job: Job, parts: list[Items]) -> None:
    digests = job.team.collect(DOING, lambda: [item_survey.digest(part) for part in parts], int | None, slow=True)
    if None in digests:
        job.reporter.remark(
            "the Dataset gives other items for the same seed, so this run cannot be repeated or resumed to the same "
            "bits. Draw from the global generators of torch, numpy or random, and not from one of its own"
        )
    elif len(digests) > 1 and len(set(digests)) == 1:
        job.reporter.remark("all agents seem to have the same training rows. Give each its own part, as with Subset")


def _share_out(job: Job, sources: list[Source], parts: list[Items], pool: Pool) -> Samples:
    if len(parts) == pool.agents:
        return _unlabelled(parts[0], [part.numbers for part in parts])
    (whole,) = parts
    options = job.options

    def first_labels() -> Array:
        first = item_survey.survey_labels(whole, with_first=True).first
        if first is None:
            raise InputError(
                f"{sources[0].name}--partition {options.partition} needs items that are pairs of an input and a label, "
                "or dicts with the key 'label' or 'labels'."
            )
        return first

    shares = share_out(options.partition, len(whole.numbers), first_labels, pool.own, pool.agents, options.seed)
    return _unlabelled(whole, [whole.numbers[share] for share in shares])


def _test_samples(train: Samples, parts: list[Items], pool: Pool) -> Samples:
    if len(parts) == pool.agents:
        return _unlabelled(train.rows, [part.numbers for part in parts])
    numbers = parts[0].numbers if parts else train.rows.numbers[:0]
    return _unlabelled(train.rows, [numbers[share] for share in pool.test_shares(len(numbers))])


def _unlabelled(like: Items, shares: list[Array]) -> Samples:
    numbers = np.concatenate(shares)
    sizes = np.array([len(share) for share in shares])
    return Samples(replace(like, numbers=numbers), np.zeros(len(numbers), np.int8), sizes)


def map_items(shard: Shard, change: Callable[[Items], Items]) -> Shard:
    train = shard.train._replace(rows=change(shard.train.rows))
    test = shard.test._replace(rows=change(shard.test.rows))
    return shard._replace(train=train, test=test)


def without_labels(shard: Shard) -> Shard:
    """For a model that takes the labels from each batch as they are."""
    shard = map_items(shard, lambda items: replace(items, has_labels=False, relabel=None))
    shard = shard.map_labels(lambda labels: np.zeros(len(labels), np.int8))
    return shard._replace(schema=replace(shard.schema, classes=None))


def with_labels(job: Job, shard: Shard, collate: Collate | None = None) -> Shard:
    """Read every item once. If all rows of all ranks have one label, or a few floats, the shard gets them."""
    doing = "reading the labels"
    team = job.team
    parts = (shard.train, shard.test)
    train, test = team.each(doing, lambda: [item_survey.survey_labels(part.rows, collate) for part in parts], slow=True)
    found = [train, test] if len(shard.test.labels) else [train]
    own_forms = [None if labels.kept is None else (is_text(labels.kept), labels.kept.shape[1:]) for labels in found]
    forms = set(team.gather_joined(own_forms, tuple[bool, tuple[int, ...]] | None, doing))
    are_alike = None not in forms and len(forms) == 1
    if not (job.pooled.get("labels_are_kept", lambda: are_alike) and are_alike):
        own_bound = max(train.class_bound, test.class_bound)
        class_bound = job.pooled.get("class_bound", lambda: max(team.gather(own_bound, int, doing)))
        return map_items(without_labels(shard), lambda items: replace(items, class_bound=class_bound))

    assert train.kept is not None
    train_labels = train.kept
    test_labels = train_labels[:0] if test.kept is None else test.kept

    def check() -> None:
        for name, labels in (("training", train_labels), ("test", test_labels)):
            check_finite(f"rank {team.rank}: the {name} label", rounded(labels), "Correct it, or leave the row out.")

    team.each(doing, check)
    labelled = shard._replace(
        train=shard.train._replace(labels=train_labels), test=shard.test._replace(labels=test_labels)
    )
    return map_items(labelled, lambda items: replace(items, has_labels=True))
