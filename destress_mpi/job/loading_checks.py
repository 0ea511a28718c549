"""What the loading of files and of passed rows both check."""

from collections.abc import Collection
from dataclasses import fields

from ..errors import InputError
from ..options import Options, Reading, flag
from ..runtime.team import Team

DOING = "loading the data"

_GENERAL_OPTIONS = ("seed", "task", "earlier_reading", "workers")
_RAW_FILE_OPTIONS = [spec for spec in fields(Reading) if spec.name not in _GENERAL_OPTIONS]


def check_widths(team: Team, own_widths: dict[str, int]) -> None:
    """Refuse rows, on any ranks, that differ in their number of features. The keys name them for the error."""
    widths = team.gather_joined(list(own_widths.items()), tuple[str, int], DOING)
    first_name, first_width = widths[0]
    for name, width in widths:
        if width != first_width:
            raise team.agreed(InputError(f"{name} has {width} features, but {first_name} has {first_width}."))


def raw_file_flags(options: Options) -> list[str]:
    """The options for raw files that the user gave. With any of them, even a data file is converted again."""
    return [flag(spec.name) for spec in _RAW_FILE_OPTIONS if getattr(options, spec.name) != spec.default]


def refuse_raw_file_options(options: Options, what: str, allowed: Collection[str] = ()) -> None:
    """`allowed` has the flags of those that do apply to `what`."""
    given = [name for name in raw_file_flags(options) if name not in allowed]
    if given:
        raise InputError(f"{given[0]} describes a data file, and does not apply to {what}.")
