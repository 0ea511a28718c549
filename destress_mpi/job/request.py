"""What the user asks for: the first value of the pipeline."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from ..algorithms.base import Method
from ..data.tags import NO_TAGS, Tags
from ..importing import names_factory
from ..options import Options
from ..rows.arguments import Arguments
from ..rows.passed import UserData


@dataclass(frozen=True)
class Request:
    """`given` names the options that the user set; on --resume the rest keep their recorded values.

    The other fields are what the Python API can pass in place of files and names.
    """

    options: Options
    given: Collection[str]
    arrays: UserData | None = None
    test: Any = None  # rows and labels, or Datasets
    model: object = None  # a `Model` or a torch module
    method: Method | type[Method] | str | None = None
    tags: Tags = NO_TAGS  # of the training rows, as they came
    class_names: list[str] | None = None  # where the labels are only their positions among these
    default_folder: bool = False  # without --out, make one under runs/ rather than write nothing
    before_training: Callable[[], object] = lambda: None  # called once set-up has loaded its libraries

    @property
    def arguments(self) -> Arguments:
        return Arguments(self.arrays, self.test, self.model, self.tags)

    @property
    def own_data(self) -> bool:
        """Whether each rank brings its agents' rows, rather than taking them from one pool."""
        return self.arrays is not None or "{rank}" in self.options.data or names_factory(self.options.data)
