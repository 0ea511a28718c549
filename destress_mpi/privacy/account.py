"""A run's budget: how much noise it takes, and the journal of what has been spent.

The training rows pay for one count, and then for a number of gradients that is fixed before the first. The count
chooses how many those are, so the two add their epsilons and their deltas. The test rows are others, and so have
the whole budget for one score.
"""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cache

import msgspec

from ..errors import InputError
from ..files import write_json
from ..runtime.team import Team
from ..storage.copies import Copies
from ..storage.folder import FORMAT_VERSION, JOURNAL, read_versioned
from ..storage.promise import Promise

DOING = "keeping the account of privacy"
COUNT_SHARE = 0.03  # of epsilon
COUNT_DELTA_SHARE = 0.1
RESERVATIONS = 50  # in which the gradients are paid for ahead; a crash loses the rest of one
DISCRETISATION = 3e-4  # of epsilon, in the accountant, which rounds against us


def noise_of_one_release(epsilon: float, delta: float) -> float:
    """The deviation that hides a change of 1."""
    import dp_accounting  # only where it is needed, since it takes over a second

    return _rounded_up(dp_accounting.get_sigma_gaussian(epsilon, delta))


@cache
def noise_of_gradients(epsilon: float, delta: float, rate: float, releases: int) -> float:
    """Likewise for so many releases, each of a Poisson sample at this rate."""
    import dp_accounting as dp

    unsampled = noise_of_one_release(epsilon, delta) * math.sqrt(releases)
    if rate == 1:
        return _rounded_up(unsampled)

    def event(noise: float) -> dp.DpEvent:
        return dp.SelfComposedDpEvent(dp.PoissonSampledDpEvent(rate, dp.GaussianDpEvent(noise)), releases)

    def accountant() -> dp.PrivacyAccountant:
        return dp.pld.PLDAccountant(value_discretization_interval=DISCRETISATION * epsilon)

    least = max(rate * unsampled / 2, 0.25)  # The accountant is slow for less noise than any use needs.
    if accountant().compose(event(least)).get_epsilon(delta) <= epsilon:
        return _rounded_up(least)
    bracket = dp.LowerEndpointAndGuess(least, 3 * least)
    return _rounded_up(dp.calibrate_dp_mechanism(accountant, event, epsilon, delta, bracket, tol=1e-4 * least))


def _rounded_up(value: float) -> float:
    """To four digits, so that all sites come to the same."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 3)
    return math.ceil(value / unit) * unit


@dataclass(frozen=True)
class Journal:
    """The file privacy.json. A release is in it before any agent makes it."""

    promise: Promise
    start: Promise | None = None  # that of the model of --init, if it has one
    has_counted: bool = False
    count: float | None = None  # as it was released
    rate: float = 0.0  # the chance that a row is in a gradient's sample
    allowed: int = 0  # gradients
    spent: int = 0  # of those, or reserved by a job that did not end in order
    scored_model: int | None = None  # the checksum of the one whose test score is paid for
    score: list[float] | None = None  # as it was released


class Account:
    """All ranks call each method. Every copy of the run folder has the journal, and the one that spent most counts."""

    def __init__(self, team: Team, copies: Copies | None, new: Journal) -> None:
        self._team = team
        self._copies = copies
        self.journal = self._fullest(new)
        self.used = self.journal.spent  # gradients; the journal runs ahead of this

    def _fullest(self, new: Journal) -> Journal:
        if not self._copies:
            return new
        path = self._copies.path / JOURNAL

        def read() -> Journal | None:
            try:
                return msgspec.convert(read_versioned(path), Journal) if path.exists() else None
            except msgspec.ValidationError as error:
                raise InputError(
                    f"{path} is damaged, so what the run has spent is unknown. It cannot go on."
                ) from error

        own = self._copies.each(DOING, read)
        found = [*filter(None, self._team.gather(own, Journal | None, DOING)), new]
        fullest = max(found, key=lambda each: (each.spent, each.allowed, each.count is not None, each.has_counted))
        scored = max(found, key=lambda each: (each.scored_model is not None, each.score is not None))

        def check() -> None:
            plans = {(each.rate, each.allowed) for each in found if each.allowed}
            if len(plans) > 1 or len({each.promise for each in found}) > 1:
                raise InputError(
                    f"{path} has other terms. Give --epsilon, --delta, --subject and --colluding as they were."
                )
            if self._team.is_sites and not own and (fullest.count is not None or fullest.spent):
                raise InputError(f"{path} is lost, and a site takes nobody's word for what its rows have spent.")

        self._team.each(DOING, check)
        has_counted = any(each.has_counted for each in found)
        return replace(fullest, has_counted=has_counted, scored_model=scored.scored_model, score=scored.score)

    def write(self, **changes: object) -> None:
        """It returns once they are on every disk."""
        self.journal = replace(self.journal, **changes)  # type: ignore[arg-type]
        if self._copies:
            path = self._copies.path / JOURNAL
            content = {"format_version": FORMAT_VERSION, **asdict(self.journal)}
            self._copies.each(DOING, lambda: write_json(path, content))

    def allow(self, gradients: int, rate: float) -> None:
        assert not self.used
        self.write(allowed=gradients, rate=rate)

    def pay_for_gradient(self) -> bool:
        """False once the budget is spent."""
        allowed = self.journal.allowed
        if self.used >= allowed:
            return False
        if self.used == self.journal.spent:
            self.write(spent=min(self.used + math.ceil(allowed / RESERVATIONS), allowed))
        self.used += 1
        return True

    def settle(self) -> None:
        """Give back what was reserved and not used."""
        self.write(spent=self.used)

    def noise_of_count(self) -> float:
        epsilon = COUNT_SHARE * self.journal.promise.epsilon
        delta = COUNT_DELTA_SHARE * self.journal.promise.delta
        return self._worked_out(noise_of_one_release, epsilon, delta)

    def noise_of_gradients(self) -> float:
        journal = self.journal
        epsilon = (1 - COUNT_SHARE) * journal.promise.epsilon
        delta = (1 - COUNT_DELTA_SHARE) * journal.promise.delta
        return self._worked_out(noise_of_gradients, epsilon, delta, journal.rate, journal.allowed)

    def noise_of_score(self) -> float:
        return self._worked_out(noise_of_one_release, self.journal.promise.epsilon, self.journal.promise.delta)

    def _worked_out(self, noise_for: Callable[..., float], *values: float) -> float:
        """By each site for itself. Under MPI, where rank 0 gives the options too, by that alone."""
        own = self._team.each_speaker(DOING, lambda: noise_for(*values), slow=True)
        first = self._team.broadcast(own, float, DOING)
        return float(own or first)
