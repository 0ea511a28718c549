"""What a rank's agents have spent, from the start of set-up."""

from typing import Any

import numpy as np

from ..network.exchange import Exchange
from ..network.mixing import Mixer
from ..network.polynomial import Polynomial


class Ledger:
    def __init__(self, exchange: Exchange) -> None:
        self.traffic, self.setup_traffic, self.monitor_traffic = self._meters = [
            exchange.new_traffic() for _ in range(3)
        ]
        self.gradients, self.setup_gradients = self._gradients = np.zeros((2, len(exchange.network.agents)), np.int64)
        # Uncompressed float64 gossip with the tightest polynomial and no failures, which is counted as set-up.
        self.exact = Mixer(exchange, Polynomial.choose(exchange.network.spectrum, "shifted"), float, self.setup_traffic)

    def own(self) -> list[dict[str, Any]]:
        """For a checkpoint: each agent's counts."""
        sent = np.transpose([meter.bytes_sent for meter in self._meters]).tolist()
        return [{"gradients": g, "bytes_sent": b} for g, b in zip(self._gradients.T.tolist(), sent, strict=True)]

    def shared(self) -> dict[str, Any]:
        return {"rounds": [meter.rounds for meter in self._meters], "seconds": self.traffic.seconds}

    def restore(self, own: list[dict[str, Any]], shared: dict[str, Any]) -> None:
        self._gradients[:] = np.transpose([counts["gradients"] for counts in own])
        for at, meter in enumerate(self._meters):
            meter.restore(shared["rounds"][at], [counts["bytes_sent"][at] for counts in own])
        self.traffic.seconds = shared["seconds"]
