"""What a rank's agents have spent, from the start of set-up."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..arrays import Array
from ..network.exchange import Exchange
from ..network.mixing import Mixer
from ..network.polynomial import Polynomial
from ..storage.record import Closing


class Ledger:
    """Counts the method's own traffic and gradients apart from those of set-up and of the monitor."""

    def __init__(self, exchange: Exchange) -> None:
        self.traffic = exchange.new_traffic()
        self.setup_traffic = exchange.new_traffic()
        self.monitor_traffic = exchange.new_traffic()
        self._all_traffic = (self.traffic, self.setup_traffic, self.monitor_traffic)  # in a checkpoint's order
        own_agents = len(exchange.network.agents)
        self.gradients = np.zeros(own_agents, np.int64)
        self.setup_gradients = np.zeros(own_agents, np.int64)
        self.global_sums = 0  # from the first outer loop on
        self._team = exchange.team
        # Set-up gossips in float64, with the tightest polynomial, and neither compression nor failures.
        polynomial = Polynomial.choose(exchange.network.spectrum, "shifted")
        self.exact = Mixer(exchange, polynomial, float, self.setup_traffic)

    @property
    def mean_bytes_sent(self) -> float:
        """By an agent so far, with set-up."""
        return self.traffic.mean_bytes_sent + self.setup_traffic.mean_bytes_sent

    @contextmanager
    def as_setup(self) -> Iterator[None]:
        """The gradients of this block count as set-up."""
        before = self.gradients.copy()
        yield
        self.setup_gradients += self.gradients - before
        self.gradients[:] = before

    def setup_so_far(self) -> Array:
        """Its rounds, and its gradients and bytes in the mean over the agents. All ranks call this together."""
        (gradients,) = self._team.sum([self.setup_gradients.sum()], "counting gradients")
        traffic = self.setup_traffic
        return np.array([traffic.rounds, gradients / self.exact.network.agent_count, traffic.mean_bytes_sent])

    def add(self, closing: Closing) -> None:
        """Count an earlier result as set-up. Only means are reported, so the first agent takes the sums of all."""
        agent_count = self.exact.network.agent_count
        traffic = self.setup_traffic
        bytes_sent = traffic.bytes_sent
        if self._team.rank == 0:
            self.setup_gradients[0] += round(closing.gradients * agent_count)
            bytes_sent[0] += round(closing.bytes_sent * agent_count)
        total = round((traffic.mean_bytes_sent + closing.bytes_sent) * agent_count)
        traffic.restore(traffic.rounds + closing.rounds, bytes_sent.tolist(), total)

    def own(self) -> list[dict[str, Any]]:
        """For a checkpoint: each agent's counts."""
        gradients = np.column_stack([self.gradients, self.setup_gradients]).tolist()
        bytes_sent = np.column_stack([traffic.bytes_sent for traffic in self._all_traffic]).tolist()
        return [{"gradients": counts, "bytes_sent": sent} for counts, sent in zip(gradients, bytes_sent, strict=True)]

    def shared(self) -> dict[str, Any]:
        """For a checkpoint: the counts that all agents have in common. All ranks call this together."""
        gradients = self._team.sum([self.gradients.sum(), self.setup_gradients.sum()], "counting gradients")
        means = {
            "gradients": (gradients / self.exact.network.agent_count).tolist(),
            "bytes_sent": [traffic.mean_bytes_sent for traffic in self._all_traffic],
        }
        return {
            "means": means,
            "rounds": [traffic.rounds for traffic in self._all_traffic],
            "seconds": self.traffic.seconds,
            "widest_message": self.traffic.widest_message,
            "global_sums": self.global_sums,
        }

    def take_over(self, own: list[dict[str, Any]], shared: dict[str, Any]) -> None:
        """Go on with other agents than the checkpoint had. `own` are the counts of those of this rank that stay.

        Each agent starts at the mean so far, so that the mean over the agents goes on from where it was.
        """
        means = shared.get("means") or self._means_of_those_that_stay(own, shared["progress"])
        counts = {name: [math.ceil(mean) for mean in values] for name, values in means.items()}
        self.restore([counts] * len(self.gradients), shared)

    def _means_of_those_that_stay(self, own: list[dict[str, Any]], progress: dict[str, float]) -> dict[str, Any]:
        """Before format version 4, a checkpoint had the means of the method's own counts, but not of set-up's."""
        names = ("gradients", "bytes_sent")
        own_counts = [{name: values[name] for name in names} for values in own]
        staying = self._team.gather_joined(own_counts, dict[str, list[int]], "reading checkpoints")
        means = {}
        for name in names:
            _, *others = np.mean([counts[name] for counts in staying], axis=0).tolist()
            means[name] = [progress[name], *others]
        return means

    def restore(self, own: list[dict[str, Any]], shared: dict[str, Any]) -> None:
        self.gradients[:], self.setup_gradients[:] = np.transpose([counts["gradients"] for counts in own])
        bytes_sent = np.transpose([counts["bytes_sent"] for counts in own])
        totals = self._team.sum(bytes_sent.sum(axis=1), "reading checkpoints")
        for index, traffic in enumerate(self._all_traffic):
            traffic.restore(shared["rounds"][index], bytes_sent[index].tolist(), int(totals[index]))
        self.traffic.widest_message = shared["widest_message"]
        self.global_sums = shared["global_sums"]
        self.traffic.seconds = shared["seconds"]
