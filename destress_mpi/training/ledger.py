"""What a rank's agents have spent, from the start of set-up."""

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
        # Set-up gossips in float64, with the tightest polynomial, and neither compression nor failures.
        polynomial = Polynomial.choose(exchange.network.spectrum, "shifted")
        self.exact = Mixer(exchange, polynomial, float, self.setup_traffic)

    def own(self) -> list[dict[str, Any]]:
        """For a checkpoint: each agent's counts."""
        gradients = np.column_stack([self.gradients, self.setup_gradients]).tolist()
        bytes_sent = np.column_stack([traffic.bytes_sent for traffic in self._all_traffic]).tolist()
        return [{"gradients": counts, "bytes_sent": sent} for counts, sent in zip(gradients, bytes_sent, strict=True)]

    def shared(self) -> dict[str, Any]:
        """For a checkpoint: the counts that all agents have in common."""
        return {"rounds": [traffic.rounds for traffic in self._all_traffic], "seconds": self.traffic.seconds}

    def restore(self, own: list[dict[str, Any]], shared: dict[str, Any]) -> None:
        self.gradients[:], self.setup_gradients[:] = np.transpose([counts["gradients"] for counts in own])
        for index, traffic in enumerate(self._all_traffic):
            traffic.restore(shared["rounds"][index], [counts["bytes_sent"][index] for counts in own])
        self.traffic.seconds = shared["seconds"]
