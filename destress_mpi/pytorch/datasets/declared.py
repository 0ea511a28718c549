"""Datasets under --columns. A rank looks at its own alone, and takes the classes from the declaration."""

from dataclasses import replace

import numpy as np
import torch

from ...arrays import Array
from ...data.agreement import agree
from ...data.class_names import ClassNames
from ...data.labels import class_values
from ...data.partition import Pool
from ...data.shard import Samples, Shard
from ...data.tags import NO_TAGS
from ...errors import InputError
from ...models.set_up import SetUp
from ...rows.arguments import Arguments, Pools
from ...rows.declared.declaration import Declaration
from ...rows.declared.encoding import DeclaredLabels
from .arrays import Arrays
from .items import Items, is_pair
from .numbering import with_named_labels
from .reader import ItemReader
from .source import Datasets


class DeclaredDatasets(Datasets):
    """Its `set_up` has a team of one."""

    def __init__(self, set_up: SetUp, passed: Arguments, pool: Pool, pools: Pools, declaration: Declaration) -> None:
        super().__init__(set_up, passed, pool, pools)
        self._declaration = declaration

    def _match_classes(self, names: ClassNames) -> None:
        """No site sees how another numbers its classes. So each must have them all, or they go by their names."""
        declared = self._declaration.classes
        if not (declared and names.numbers):
            return
        if class_values(declared).dtype.kind == "U" and names.are_certain:
            self._datasets = [with_named_labels(dataset, "--columns names the classes") for dataset in self._datasets]
        elif names.difference or len(names.numbers) != len(declared):
            raise InputError(
                f"a Dataset numbers {len(names.numbers)} classes of its own, which may differ from the {len(declared)} "
                f'in {self._declaration.path}. List their names there, as in classes = ["cat", "dog"].'
            )

    def read(self, notes: list[str]) -> Shard:
        agreement = agree(self.set_up.team, self)
        shard = self.load(agreement)
        if not shard.has_labels or self._declaration.columns or self._declaration.range:
            raise InputError(
                "with --columns, each item must be a pair of an input and one label, with no collate or batch_loss, "
                f"and {self._declaration.path} may give only classes or label_range."
            )
        labels = DeclaredLabels(self._declaration, "the Dataset")

        def declared(samples: Samples) -> Samples:
            encoded, is_usable = labels.encoded(samples.labels)
            return samples._replace(labels=encoded).where(is_usable)

        if self.options.epsilon:  # Nothing says whose the test items are.
            shard = shard._replace(test=shard.test._replace(tags=NO_TAGS))
        schema = replace(shard.schema, classes=self._declaration.classes)
        shard = Shard(declared(shard.train), declared(shard.test), schema)
        notes += agreement.notes + labels.notes()
        return shard


def made_up_items(like: Items, labels: Array) -> Items:
    """Items with these labels. Their inputs have the shape and the type of the Dataset's first, and nothing else."""
    (item,) = like.reader.items(np.zeros(1, int))
    if not (is_pair(item) and isinstance(item[0], torch.Tensor | np.ndarray)):
        raise InputError("--epsilon needs items whose input is one tensor, of the same shape in all.")
    first = torch.as_tensor(item[0])
    inputs = torch.zeros((len(labels), *first.shape), dtype=first.dtype)
    if inputs.is_floating_point():
        inputs.uniform_(generator=torch.Generator().manual_seed(0))
    reader = ItemReader([Arrays(inputs, labels, like.reader.keeps_types)], seed=0)
    return Items(reader, reader.numbers(0), like.features)
