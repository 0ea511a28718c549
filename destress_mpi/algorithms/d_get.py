"""D-GET (Sun, Lu and Hong)."""

import math
from dataclasses import dataclass

from .base import Facts, Values
from .gt_sarah import GtSarah


@dataclass(frozen=True, kw_only=True)
class DGet(GtSarah):
    """The recursion of GT-SARAH, with b = q = ceil(sqrt(m)) for shards of m rows."""

    @classmethod
    def defaults(cls, facts: Facts) -> Values:
        root = math.ceil(math.sqrt(facts.rows))
        return super().defaults(facts) | {"batch_size": root, "inner_steps": root}
