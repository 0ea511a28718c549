"""What the user asks for: the first value of the pipeline."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from ..options import Options

Pair = tuple[Any, Any]  # rows and labels


@dataclass(frozen=True)
class Request:
    """`given` names the options that the user set; on --resume the rest keep their recorded values.

    The other fields are what the Python API can pass in place of files and names.
    """

    options: Options
    given: Collection[str]
    arrays: Pair | None = None
    test: Pair | None = None
    model: Any = None
    method: Any = None
    default_folder: bool = False  # without --out, make one under runs/ rather than write nothing
    before_training: Callable[[], object] = lambda: None  # called once set-up has loaded its libraries

    @property
    def own_data(self) -> bool:
        """Whether each rank brings its agents' rows, rather than taking them from one pool."""
        return self.arrays is not None or "{rank}" in self.options.data
