"""The only way from a private run's rows to anything that is shared: sample, clip, pay, and add noise.

Nothing else holds the rows. A unit is a row, or with subjects all the rows of one. Each release is a sum over an
agent's units, to which one unit adds a vector of bounded length.
"""

import math
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Rows, row_range
from ..data.shard import Samples
from ..data.tags import Subjects
from ..errors import InputError
from ..models.base import Objective
from ..runtime.team import Team
from .account import Account
from .noise import Deviations, Noise

DOING = "sharing a noisy sum"
# Of the bound on a unit's vector, and covered by the noise: once for the grid, and once for the sums' rounding errors.
MARGIN = 2**-8
LONGEST = 1e30  # times the clip; a longer gradient counts as none, since float32 could not hold its factor
SEEDS = 2**31


class Units(NamedTuple):
    """One agent's rows."""

    rows: Rows
    labels: Array
    size: int  # how many units they make
    of_rows: Array  # the number of each row's unit
    shares: Array  # of each row in its unit. They add up to 1, so a unit's vector is no longer than its rows' are

    @classmethod
    def of_each_agent(cls, samples: Samples) -> list["Units"]:
        found = []
        for (rows, labels), span in zip(samples.each(), samples.spans(), strict=True):
            of_rows = np.arange(len(labels))
            if samples.tags.subjects is not None:
                of_rows = Subjects(samples.tags.subjects[span]).of_rows
            sizes = np.bincount(of_rows)
            found.append(cls(rows, labels, len(sizes), of_rows, 1 / sizes[of_rows]))
        return found

    def chunks(self, numbers: Array, size: int) -> Iterator[tuple[Array, Rows]]:
        """The rows with these ascending numbers, so many at a time."""
        for start in range(0, len(numbers), size):
            chunk = numbers[start : start + size]
            are_adjacent = chunk[-1] - chunk[0] < len(chunk)
            yield chunk, row_range(self.rows, chunk[0], chunk[-1] + 1) if are_adjacent else self.rows[chunk]


class Releases:
    """Of one rank's agents. All ranks call each method. `honest` of the `agents` that are present do not collude."""

    def __init__(
        self, team: Team, account: Account, model: Objective, train: Samples, test: Samples, agents: int, honest: int
    ) -> None:
        self.account = account
        self.agents = agents
        self.honest = honest
        self._team = team
        self._model = model
        self._train = Units.of_each_agent(train)
        self._test = Units.of_each_agent(test)
        self._noise = Noise(team, len(self._train))
        team.confirm(repr(account.journal), DOING)
        self.clip = 0.0
        self.noise_multiplier = 0.0  # the deviation of a server's noise, for a clip of 1
        self.deviations = Deviations(0.0, 0.0)

    def count(self) -> tuple[float, float]:
        """The training units of all agents, and the deviation of that figure's noise. A run pays for it once."""
        deviations = Deviations.as_private_as(self.account.noise_of_count(), self.honest, left=0)
        if not self.account.journal.has_counted:
            self.account.write(has_counted=True)
            (count,) = self._total([[units.size] for units in self._train], deviations)
            self.account.write(count=count)
        if self.account.journal.count is None:
            message = "this run was cut off after it had paid for counting the rows. Start a new one in another --out."
            raise self._team.agreed(InputError(message))
        return self.account.journal.count, deviations.of_sum(self.agents)

    def prepare(self, clip: float, left: float) -> None:
        """For the gradients that the account allows. `left` is the share of the pair noise that a mixing leaves."""
        self.clip = clip
        self.noise_multiplier = self.account.noise_of_gradients()
        self.deviations = Deviations.as_private_as(self.noise_multiplier, self.honest, left)
        own, pair = self.deviations
        self._team.confirm(f"{self.account.journal} {clip} {own:.6g} {pair:.6g}", DOING)

    def gradients(self, x: Array) -> Array | None:
        """Each agent's sum of clipped gradients at its own x, over a Poisson sample. None once the budget is spent."""
        if not self.account.pay_for_gradient():
            return None
        sums = [self._clipped_sum(units, point) for units, point in zip(self._train, x, strict=True)]
        return self._noisy(np.array(sums), self.clip, self.deviations)

    def score(self, x: Array, worst_error: float | None) -> tuple[list[float] | None, float]:
        """The test units' errors, from 0 to 1 each, and what they lack to 1; and the deviation of these sums' noise.

        An error is a wrong class, or the square of a value's error as a share of the `worst_error`. A run pays for
        the score of one model, and any other gets None.
        """
        deviations = Deviations.as_private_as(self.account.noise_of_score(), self.honest, left=0)
        checksum = self._team.broadcast(zlib.crc32(x.tobytes()), int, DOING)
        if self.account.journal.scored_model is None:
            self.account.write(scored_model=checksum)
            sums = self._team.each(DOING, lambda: [self._errors(units, x, worst_error) for units in self._test])
            self.account.write(score=self._total(sums, deviations))
        journal = self.account.journal
        return journal.score if journal.scored_model == checksum else None, deviations.of_sum(self.agents)

    def _clipped_sum(self, units: Units, x: Array) -> Array:
        is_sampled = self._noise.own.uniform(units.size) < self.account.journal.rate
        total = np.zeros(len(x))
        for numbers, rows in units.chunks(np.flatnonzero(is_sampled[units.of_rows]), self._model.rows_apart(len(x))):
            seed = int(SEEDS * self._noise.own.uniform(1)[0])
            while len(numbers):
                norms, weighted_sum = self._model.row_gradients(x, rows, units.labels[numbers], seed)
                is_usable = norms < LONGEST * self.clip  # and so no NaN
                if is_usable.all():
                    total += weighted_sum(units.shares[numbers] * self.clip / np.maximum(norms, self.clip))
                    break
                numbers = numbers[is_usable]  # Even with the factor 0, such a row would spoil the sum.
                rows = units.rows[numbers]
        return total

    def _errors(self, units: Units, x: Array, worst_error: float | None) -> list[float]:
        total = 0.0
        for numbers, rows in units.chunks(np.arange(len(units.labels)), self._model.rows_apart(len(x))):
            predictions, labels = self._model.predict_apart(x, rows, units.labels[numbers])
            errors = predictions != labels if worst_error is None else np.square((predictions - labels) / worst_error)
            by_row = errors.reshape(len(numbers), -1).mean(axis=1)
            total += units.shares[numbers] @ np.fmin(by_row, 1)  # NaN counts as 1
        return [total, units.size - total]

    def _total(self, sums: list[list[float]], deviations: Deviations) -> list[float]:
        """Over all agents. A unit's vector must be no longer than 1."""
        noisy = self._noisy(np.array(sums, float), 1.0, deviations)
        return list(self._team.sum(noisy.sum(axis=0), DOING).tolist())

    def _noisy(self, sums: Array, bound: float, deviations: Deviations) -> Array:
        """Both terms are whole multiples of one power of 2, so that the lowest bits of the result tell nothing."""
        width = sums.shape[1]
        grid = 2.0 ** math.floor(math.log2(MARGIN * bound / math.sqrt(width)))
        noise = bound * (1 + 2 * MARGIN) * self._noise.draw(width, deviations)
        return np.asarray((np.rint(sums / grid) + np.rint(noise / grid)) * grid + 0.0)  # + 0.0 leaves no -0.0
