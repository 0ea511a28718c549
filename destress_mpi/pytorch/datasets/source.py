"""Getting every agent its share of the Datasets. Only the items' numbers and labels stay in memory."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...arrays import Array
from ...data.agreement import DOING, Agreement, SiteResult
from ...data.checks.bad_rows import refuse_bad_tags
from ...data.class_names import ClassNames, Owned
from ...data.labels import is_text, rounded, to_indices
from ...data.partition import Pool, share_out
from ...data.profile import Hints, SiteProfile
from ...data.scaling import Moments
from ...data.schema import ITEMS, Schema
from ...data.shard import Samples, Shard, check_finite
from ...data.shared_schema import SharedSchema
from ...data.tags import NO_TAGS, Tags
from ...data.vocabulary import Vocabulary
from ...errors import InputError
from ...models.module_record import ModuleRecord
from ...models.set_up import SetUp
from ...options import Options
from ...rows.arguments import Arguments, Pools
from ...rows.comparing import OwnSite, Site
from ...rows.passed_tags import checked_tags, for_each_agent
from ...rows.source import RowSource, refuse_raw_file_options
from ..recognition import is_torch_model
from .finding import Source, Sources, find_sources
from .items import Items
from .numbering import REMEDY, labels_are_as_numbered, numberings, with_named_labels
from .reader import Collate, ItemReader
from .survey import digest, input_shape, survey_labels


class Datasets(RowSource):
    """A site is one training Dataset: a rank's, or one agent's."""

    uses_workers = True

    def __init__(self, set_up: SetUp, passed: Arguments, pool: Pool, pools: Pools) -> None:
        super().__init__(set_up)
        self._passed = passed
        self._pool = pool
        self._pools = pools
        self._sources = Sources([], [])
        self._datasets: list[Any] = []  # for training and then for testing, with the labels that all agree on
        self._named_because: str | None = None
        self._class_numbers: dict[str, int] | None = None
        self._tags = NO_TAGS  # of all the rank's training items
        self._digests: list[int | None] = []  # of the training Datasets
        self._notes: list[str] = []

    def describe(self, hints: Hints) -> list[SiteProfile]:
        options = self.options
        allowed = ["--scale"] if options.scale == "none" else []
        refuse_raw_file_options(options, "a Dataset, or arrays that go to a torch module as they are", allowed)
        if options.preset:
            raise InputError("--preset looks for the longest of flat rows, and so does not apply to a Dataset.")
        if not self._passed.arrays and options.partition != "random":
            self._notes.append(f"--partition has no use here: {options.data} gives each agent its rows")
        holder = self.set_up.team.own_name
        self._sources = find_sources(self._passed, options, holder, self._pool.own, self._pool.agents)
        self._tags = _checked_tags(holder, self._passed.tags, self._sources.train)
        profiles = [self._profile(source) for source in self._sources.train]
        profiles[0].test_class_names = [named for source in self._sources.test for named in _class_names(source)]
        return profiles

    def _profile(self, source: Source) -> SiteProfile:
        reader = ItemReader([source.dataset], self.options.seed)
        checksum = digest(Items(reader, reader.numbers(0)))
        self._digests.append(checksum)
        if checksum is None:
            self._notes.append(
                "the Dataset gives other items for the same seed, so this run cannot be repeated or resumed to the "
                "same bits. Draw from the global generators of torch, numpy or random, and not from one of its own"
            )
        return replace(SiteProfile.of_features(source.name, width=0), class_names=_class_names(source))

    def site_names(self) -> list[str]:
        return [source.name.removesuffix(": ") for source in self._sources.train]

    def own_sites(self, shard: Shard) -> list[OwnSite]:
        return [OwnSite(Site(*site)) for site in zip(self.site_names(), self._digests, strict=True)]

    def encode(self, shared: SharedSchema) -> list[Moments]:
        self._datasets = [source.dataset for source in self._sources.train + self._sources.test]
        self._match_classes(shared.class_names)
        self._notes += shared.notes
        return []

    def _match_classes(self, names: ClassNames) -> None:
        """Where the Datasets number their classes differently, the names take the place of the numbers."""
        cause = names.difference
        takes_names = bool(cause) and names.are_certain
        numbers: dict[str, int] | None = names.numbers
        if self.set_up.began:  # Those that differ may be absent now.
            recorded = self.set_up.began.module or ModuleRecord()
            takes_names = recorded.named_labels
            numbers = recorded.class_numbers or numbers
        if takes_names:
            cause = self._named_because = cause or "this run matches the Datasets' classes by name"
            if names.nameless:
                raise InputError(f"{cause}, while {names.nameless} does not name its classes. {REMEDY}.")
            self._notes.append(
                f"{cause}. So the labels and the predictions are the names, in the order of `run.classes`"
            )
            self._datasets = [with_named_labels(dataset, cause) for dataset in self._datasets]
        elif cause:
            self._notes.append(f"{cause}. Their labels are taken as they come, so check that those mean the same")
        if takes_names or (names.are_certain and not cause):
            self._class_numbers = numbers or None

    def finish(self, schema: Schema) -> list[SiteResult]:
        return [SiteResult(self._notes)]

    def load(self, agreement: Agreement) -> Shard:
        set_up = self.set_up
        team = set_up.team
        pools = self._pools
        reader = ItemReader(self._datasets, self.options.seed)
        set_up.cleanup.callback(reader.close)
        reader.start_workers(self.options.workers)
        none = Items(reader, reader.numbers(0), named_because=self._named_because, class_numbers=self._class_numbers)
        parts = [replace(none, numbers=reader.numbers(number)) for number in range(len(self._datasets))]
        sources = self._sources.train
        train_parts = parts[: len(sources)]
        test_parts = parts[len(sources) :]

        share = partial(_share_out, self.options, sources, train_parts, self._tags, pools.train)
        shared = team.each(DOING, share, slow=True)
        shape = team.broadcast(team.each(DOING, lambda: input_shape(shared.rows)), list[int] | None, DOING)
        features = set_up.pooled.get("item_features", lambda: 0 if shape is None else math.prod(shape))
        train = shared._replace(rows=replace(shared.rows, features=features))
        test = _test_samples(train, test_parts, pools.test)
        test = test._replace(tags=NO_TAGS.completed_like(train.tags, len(test.labels)))
        own_test_sizes = pools.test.own_test_sizes(len(test_parts[0].numbers)) if test_parts else None
        shard = Shard(train, test, Schema(ITEMS, features), own_test_sizes, has_labels=False)
        model: Any = self._passed.model
        if is_torch_model(model) and (model.batch_loss or model.collate):  # What the labels are is then up to those.
            return shard
        shard = with_labels(set_up, shard)
        if self._named_because and shard.has_labels:
            return team.each(DOING, lambda: _numbered(shard, list(self._class_numbers or ())))
        return shard


def _class_names(source: Source) -> Owned:
    owner = source.name.replace(":", "'s") + "Dataset"
    found = numberings(source.dataset) if len(source.dataset) else []
    if any(numbering.names for numbering in found) and not labels_are_as_numbered(source.dataset):
        found = [numbering._replace(is_certain=False) for numbering in found]
    if len(found) > 1:
        owner = f"a part of {owner}"
    return [(owner, numbering) for numbering in found]


def _numbered(shard: Shard, classes: list[str]) -> Shard:
    """With its text labels as indices of these classes."""
    shard = shard.map_labels(lambda labels: to_indices(labels, Vocabulary(classes), "a Dataset"))
    return shard._replace(schema=replace(shard.schema, classes=classes))


def _checked_tags(name: str, given: Tags, sources: list[Source]) -> Tags:
    """An item of the weight 0 stays, since a Dataset's items go by their numbers."""
    is_whole = sources[0].name.startswith(name)
    each_given = [given] if is_whole else for_each_agent(name, given, len(sources))
    checked = []
    for (prefix, dataset), own in zip(sources, each_given, strict=True):
        tags = checked_tags(prefix, own, dataset, len(dataset))
        refuse_bad_tags(f"{prefix}the Dataset", tags, len(dataset))
        checked.append(tags)
    return Tags.joined(checked)


def _share_out(options: Options, sources: list[Source], parts: list[Items], tags: Tags, pool: Pool) -> Samples:
    if len(parts) == pool.agents:
        return _unlabelled(parts[0], [part.numbers for part in parts])._replace(tags=tags)
    (whole,) = parts

    def first_labels() -> Array:
        first = survey_labels(whole, with_first=True).first
        if first is None:
            raise InputError(
                f"{sources[0].name}--partition {options.partition} needs items that are pairs of an input and a label, "
                "or dicts with the key 'label' or 'labels'."
            )
        return first

    count = len(whole.numbers)
    shares = share_out(options.partition, count, first_labels, pool.own, pool.agents, options.seed, tags.subjects)
    return _unlabelled(whole, [whole.numbers])._replace(tags=tags).picked(shares)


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
    shard = map_items(shard, lambda items: replace(items, relabel=None))
    shard = shard.map_labels(lambda labels: np.zeros(len(labels), np.int8))
    return shard._replace(schema=replace(shard.schema, classes=None), has_labels=False)


def with_labels(set_up: SetUp, shard: Shard, collate: Collate | None = None) -> Shard:
    """Read every item once. If all rows of all ranks have one label, or a few floats, the shard gets them."""
    doing = "reading the labels"
    team = set_up.team
    parts = (shard.train, shard.test)
    train, test = team.each(doing, lambda: [survey_labels(part.rows, collate) for part in parts], slow=True)
    found = [train, test] if len(shard.test.labels) else [train]
    own_forms = [None if labels.kept is None else (is_text(labels.kept), labels.kept.shape[1:]) for labels in found]
    forms = set(team.gather_joined(own_forms, tuple[bool, tuple[int, ...]] | None, doing))
    are_alike = None not in forms and len(forms) == 1
    if not (set_up.pooled.get("labels_are_kept", lambda: are_alike) and are_alike):
        own_bound = max(train.class_bound, test.class_bound)
        class_bound = set_up.pooled.get("class_bound", lambda: max(team.gather(own_bound, int, doing)))
        return without_labels(shard)._replace(class_bound=class_bound)

    assert train.kept is not None
    train_labels = train.kept
    test_labels = train_labels[:0] if test.kept is None else test.kept

    def check() -> None:
        for name, labels in (("training", train_labels), ("test", test_labels)):
            check_finite(f"{team.own_name}: the {name} label", rounded(labels), "Correct it, or leave the row out.")

    team.each(doing, check)
    train_samples = shard.train._replace(labels=train_labels)
    return shard._replace(train=train_samples, test=shard.test._replace(labels=test_labels), has_labels=True)
