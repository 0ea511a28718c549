"""What a saved model means for this run's rows: which features they must have, and whether its test rows are new."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...data.feature_map import FeatureMap
from ...data.schema import ITEMS, Schema
from ...data.shard import Shard
from ...data.vocabulary import NOT_FOUND
from ...errors import listing
from ...models.catalogue import BUILT_IN
from ...storage.saved_model import SavedModel
from ..opening import Job, stored_findings

DOING = "reading the model of --init"
SAVED = "init_schema"  # its name among what is `Pooled`


def for_saved_model(job: Job, shard: Shard) -> Shard:
    """All ranks call this together."""
    saved = _saved_schema(job)
    if not saved:
        return shard
    shard = _without_spoilt_splits(job, saved, shard)
    if ITEMS in (saved.kind, shard.schema.kind):
        return shard
    return job.team.each(DOING, lambda: _with_features_it_needs(job, saved, shard))


def _saved_schema(job: Job) -> Schema | None:
    """A resumed run has its own copy, since the saved model may be gone. One of an earlier release has none."""
    path = job.options.init
    if not path:
        return None
    if job.earlier and job.copies:
        schema: Schema | None = stored_findings(job.copies).stored(SAVED)
    else:
        schema = job.team.decide(DOING, lambda: SavedModel.read(Path(path)).schema, Schema)
    if schema:
        job.pooled.keep(SAVED, schema)
    return schema


def _without_spoilt_splits(job: Job, saved: Schema, shard: Shard) -> Shard:
    """Note test rows that may have trained the model. It then vouches for no split, so a later --init notes it too."""
    path = job.options.init
    if job.options.validation_fraction:
        job.reporter.remark(f"the validation rows may have trained the model of {path}, which would flatter their loss")
    splits = shard.schema.splits
    if not splits or (saved.splits and set(saved.splits) <= set(splits)):
        return shard
    job.reporter.remark(
        f"the test rows were drawn anew, and may have trained the model of {path}, so the test scores may be too good. "
        "Give --test a file of new rows, or use --subject in both runs, which keeps the sides as the data grows"
    )
    return shard._replace(schema=replace(shard.schema, splits=[]))


def _with_features_it_needs(job: Job, saved: Schema, shard: Shard) -> Shard:
    """The saved ones, if its parameters cannot be adapted: their meaning is unknown, or no intercept takes a shift."""
    options = job.options
    features = FeatureMap.between(saved, shard.schema, f"--init {options.init}")
    own = shard.schema
    if own.missing == "mean" and not np.array_equal(own.mean, saved.mean):  # type: ignore[arg-type]
        job.reporter.remark(f"gaps are now filled with this data's means, and not with those that {options.init} had")
    is_built_in = job.request.model is None and options.model in (None, "auto", *BUILT_IN)
    if is_built_in and (options.intercept or not features.offset.any()):
        return shard
    job.reporter.remark_all(features.notes)
    if features.changes_nothing:
        return shard
    job.reporter.remark(f"the rows get the columns, categories and scaling that the model of {options.init} has")
    if features.added:
        job.reporter.remark(f"that model has no place for {listing(features.added, 5)}, which is left out")
    mean = None if own.mean is None else np.where(features.places == NOT_FOUND, 0, own.mean[features.places])
    schema = replace(saved, classes=own.classes, missing=own.missing, mean=mean, splits=own.splits)
    train, test = (part._replace(rows=features.old_rows(part.rows)) for part in (shard.train, shard.test))
    return shard._replace(train=train, test=test, schema=schema)
