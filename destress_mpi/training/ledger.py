"""What a rank's agents have spent, from the start of set-up."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..network.exchange import Exchange
from ..network.mixing import Mixer
from ..network.polynomial import Polynomial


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

    def own(self) -> list[dict[str, Any]]:
        """For a checkpoint: each agent's counts."""
        gradients = np.column_stack([self.gradients, self.setup_gradients]).tolist()
        bytes_sent = np.column_stack([traffic.bytes_sent for traffic in self._all_traffic]).tolist()
        return [{"gradients": counts, "bytes_sent": sent} for counts, sent in zip(gradients, bytes_sent, strict=True)]

    def shared(self) -> dict[str, Any]:
        """For a checkpoint: the counts that all agents have in common."""
        return {
            "rounds": [traffic.rounds for traffic in self._all_traffic],
            "seconds": self.traffic.seconds,
            "widest_message": self.traffic.widest_message,
            "global_sums": self.global_sums,
        }

    def restore(self, own: list[dict[str, Any]], shared: dict[str, Any]) -> None:
        self.gradients[:], self.setup_gradients[:] = np.transpose([counts["gradients"] for counts in own])
        bytes_sent = np.transpose([counts["bytes_sent"] for counts in own])
        totals = self._team.sum(bytes_sent.sum(axis=1), "reading checkpoints")
        for index, traffic in enumerate(self._all_traffic):
            traffic.restore(shared["rounds"][index], bytes_sent[index].tolist(), int(totals[index]))
        self.traffic.widest_message = shared["widest_message"]
        self.global_sums = shared["global_sums"]
        self.traffic.seconds = shared["seconds"]
