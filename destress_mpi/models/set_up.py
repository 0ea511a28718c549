"""What rows and models may know of a job while they are set up."""

from collections.abc import Collection
from contextlib import ExitStack
from typing import NamedTuple

from ..data.pooled import Pooled
from ..options import Options
from ..progress import Reporter
from ..runtime.team import Team
from .module_record import ModuleRecord


class Began(NamedTuple):
    """How a run that is resumed was set up."""

    dtype: str
    module: ModuleRecord | None


class SetUp(NamedTuple):
    """A function that takes this may communicate, so all ranks call it together."""

    team: Team
    options: Options
    given: Collection[str]  # the names of the options that the user set
    reporter: Reporter
    pooled: Pooled
    cleanup: ExitStack  # closes what is opened, when the job ends
    began: Began | None
