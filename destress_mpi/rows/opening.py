"""Whether the rows that `train` was passed go by position or by the names of their columns."""

from ..data.agreement import DOING
from ..data.frames import column_names, is_dataset, is_frame
from ..errors import InputError, listing
from ..models.set_up import SetUp
from ..runtime.team import Team
from .arguments import Arguments, Pools
from .arrays import PassedArrays
from .passed import RankRows, began_by_position, rank_rows
from .source import refuse_raw_file_options

ARRAY_OPTIONS = ("--scale", "--missing")
FRAME_OPTIONS = (*ARRAY_OPTIONS, "--drop", "--categorical", "--missing-value", "--subject", "--row-weight")


def open_passed(set_up: SetUp, arguments: Arguments, own: list[int], pools: Pools) -> PassedArrays:
    """The source of the `own` agents' rows."""
    team = set_up.team
    options = set_up.options
    passed = team.each(DOING, lambda: _rank_rows(team.own_name, arguments, own))
    are_frames = team.gather_joined([is_frame(part.rows) for part in passed.train], bool, DOING)
    what, allowed = ("frames", FRAME_OPTIONS) if all(are_frames) else ("arrays", ARRAY_OPTIONS)
    team.each(DOING, lambda: refuse_raw_file_options(options, what, allowed))
    goes_by_names = any(are_frames)
    if not began_by_position(options):
        _check_label_columns(team, passed)
    elif goes_by_names:
        set_up.reporter.remark("this run began when the columns of frames were taken by position, so they still are")
        goes_by_names = False
    settled = set_up.pooled.stored("schema")
    if goes_by_names or (settled and settled.layout):
        from .frames import PassedFrames  # It loads pyarrow, which arrays do not need.

        return PassedFrames(set_up, passed, pools)
    return PassedArrays(set_up, passed, pools)


def _rank_rows(name: str, arguments: Arguments, own: list[int]) -> RankRows:
    arrays = arguments.arrays
    test = arguments.test
    assert arrays is not None
    if test is not None and (is_dataset(test) or (isinstance(test, list) and any(map(is_dataset, test)))):
        raise InputError(
            "`test` is a Dataset, which needs a torch module and dense training rows. Pass (rows, labels)."
        )
    return rank_rows(name, arrays, test, arguments.tags, own)


def _check_label_columns(team: Team, passed: RankRows) -> None:
    """Several labels for each row go by position, so frames of them must not have them in different orders."""
    own_names = [column_names(part.labels) for part in passed.parts if is_frame(part.labels)]
    all_names = team.gather_joined(own_names, list[str], DOING)
    for names in all_names:
        first = all_names[0]
        if names != first and sorted(names) == sorted(first):
            message = f"the labels have the columns {listing(first)}, and also {listing(names)}. Give all one order."
            raise team.agreed(InputError(message))
