"""Errors of a model's own code while it is scored. They cost a run those scores, but never its model."""

from collections.abc import Callable
from typing import TypeVar

from ...errors import InputError, listing
from ...progress import Reporter
from ...runtime.team import Team
from ..contract import blame

T = TypeVar("T")
TRAINING_ROWS = "the training rows"
TEST_ROWS = "the test rows"
VALIDATION_ROWS = "the validation rows"


class Faults:
    """A rank that fails goes on with NaN, which spreads through the sums. So all ranks keep in step."""

    def __init__(self, team: Team) -> None:
        self._team = team
        self.refuses_bad_input = False  # for the start, when there is no model to lose
        self.untold: dict[str, str] = {}  # this rank's first error on each kind of rows
        self.told: dict[str, str] = {}  # the remark on each kind of rows that failed on any rank

    def attempt(self, rows: str, score: Callable[[], T], instead: T) -> T:
        """The score on these rows, or else `instead`. `score` must not communicate."""
        try:
            return score()
        except Exception as error:
            if self.refuses_bad_input and isinstance(error, InputError):
                raise
            if rows not in self.told:
                self.untold.setdefault(rows, str(blame("the model", error)))
            return instead

    def tell(self, reporter: Reporter) -> None:
        """Remark once on each kind of rows. All ranks call this together."""
        team = self._team
        told = dict.fromkeys(self.untold, "its model. Its own output says how.") if team.is_sites else self.untold
        by_rank = team.gather(told, dict[str, str], "sharing the errors in scoring")
        by_rank[team.rank] = self.untold
        self.untold = {}
        for rows in dict.fromkeys(rows for errors in by_rank for rows in errors):
            ranks = [rank for rank, errors in enumerate(by_rank) if rows in errors]
            where = f"ranks {listing(ranks)}"
            if len(ranks) == 1 or team.is_sites:
                where = listing(map(team.name, ranks))
            first = team.rank if team.is_sites and team.rank in ranks else ranks[0]
            self.told[rows] = (
                f"scoring {rows} failed on {where}, in {by_rank[first][rows]} The trained model is kept, without "
                "the scores that failed"
            )
            reporter.remark(self.told[rows])
