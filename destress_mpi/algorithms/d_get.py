"""D-GET (Sun, Lu and Hong)."""

import math
from dataclasses import dataclass

from .gt_sarah import GtSarah


@dataclass(frozen=True, kw_only=True)
class DGet(GtSarah):
    """The recursion of GT-SARAH, with batch size and loop length both set by the shard size m."""

    @staticmethod
    def sizes(rows: float) -> tuple[int, int]:
        """b = q = ceil(sqrt(m))."""
        root = math.ceil(math.sqrt(rows))
        return root, root
