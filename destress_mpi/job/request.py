"""What the user asks for: the first value of the pipeline."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from ..algorithms.base import Method
from ..data.tags import NO_TAGS, Tags
from ..importing import names_factory
from ..options import Options, flag
from ..options.texts import in_words
from ..rows.arguments import Arguments
from ..rows.passed import UserData
from ..rows.passed_tags import ARGUMENTS
from ..storage.local_options import shared_values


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
    sites: list[str] | None = None  # the names of the agents, in a job between sites
    # An estimator's parameters in words, for the options that they become only once the classes or seeds are shared.
    unsettled: Mapping[str, str] = field(default_factory=dict)
    before_training: Callable[[], object] = lambda: None  # called once set-up has loaded its libraries

    @property
    def arguments(self) -> Arguments:
        return Arguments(self.arrays, self.test, self.model, self.tags)

    @property
    def own_data(self) -> bool:
        """Whether each rank brings its agents' rows, rather than taking them from one pool."""
        if self.arrays is not None or self.sites:
            return True
        return "{rank}" in self.options.data or names_factory(self.options.data)

    def terms(self) -> dict[str, str]:
        """What all ranks must be asked alike, in words."""
        values = shared_values(self.options) if self.sites else asdict(self.options)
        terms = {flag(name): in_words(value) for name, value in values.items()} | dict(self.unsettled)
        terms["whether rows are passed"] = str(self.arrays is not None)
        terms["whether a model is passed"] = str(self.model is not None)
        for name, argument in ARGUMENTS.items():
            terms[f"whether {argument} is passed"] = str(name in self.tags.arrays())
        terms["the method"] = _method_name(self.method)
        return terms


def _method_name(method: Method | type[Method] | str | None) -> str:
    """The name that was passed, or that of the method's class."""
    if isinstance(method, str):
        return method
    return getattr(method, "__name__", type(method).__name__)
