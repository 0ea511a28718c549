"""Secret Gaussian noise: each agent's own, and for each pair of agents some that one adds and the other subtracts.

That is Decor (Allouah et al., arXiv:2405.01031), with every pair as partners. Every key is new for each job, and is
never stored. The bits are AES-256 in counter mode.
"""

import math
import os
from typing import NamedTuple

import numpy as np
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from scipy.special import ndtri

from ..arrays import Array
from ..runtime.team import Team

DOING = "agreeing on the keys of the noise"
KEY_BYTES = 32
LEAST_PAIR_SHARE = 1e-3  # less would gain nothing, and make the pair noise too large for float32 to cancel


class Deviations(NamedTuple):
    """Of an agent's own noise, and of that which it shares with each other agent."""

    own: float
    pair: float

    @classmethod
    def as_private_as(cls, central: float, honest: int, left: float) -> "Deviations":
        """Those that hide a row from all other agents together as well as a server's noise of this deviation would.

        With h honest agents, that takes 1 / central^2 = 1 / (h own^2) + (1 - 1/h) / (own^2 + h pair^2). If the second
        term is the share p of that, the mean keeps a variance in proportion to 1 / (1 - p). Gossip leaves the share
        `left` of the pair noise, which adds about harm^2 / p. Their sum is least at p = harm / (1 + harm).
        """
        most = 1 - 1 / honest  # p without any pair noise
        harm = left * honest * math.sqrt(most) if left < 1 else math.inf
        pair_share = max(1 - 1 / (1 + harm), LEAST_PAIR_SHARE)
        if pair_share >= most:
            return cls(central, 0.0)
        own_sq = central**2 / (honest * (1 - pair_share))
        return cls(math.sqrt(own_sq), math.sqrt((central**2 * most / pair_share - own_sq) / honest))

    def of_sum(self, agents: int) -> float:
        return self.own * math.sqrt(agents)


class KeyStream:
    """Random numbers that only the holders of the key can foresee."""

    def __init__(self, key: bytes) -> None:
        self._cipher = Cipher(algorithms.AES(key), modes.CTR(bytes(16))).encryptor()

    def uniform(self, count: int) -> Array:
        """Above 0 and below 1."""
        words = np.frombuffer(self._cipher.update(bytes(8 * count)), "<u8")
        return ((words >> 12) + 0.5) * 2.0**-52

    def normal(self, count: int) -> Array:
        return np.asarray(ndtri(self.uniform(count)))


class Noise:
    """For the agents of one rank, of which each rank has so many. All ranks make theirs together, and draw alike."""

    def __init__(self, team: Team, own_agents: int) -> None:
        self.own = KeyStream(os.urandom(KEY_BYTES))
        self._rank = team.rank
        self._agents = team.gather(own_agents, int, DOING)
        self._shared: dict[int, KeyStream] = {}
        private = X25519PrivateKey.generate()
        public_keys = team.gather(private.public_key().public_bytes_raw(), bytes, DOING)
        team.confirm(repr((self._agents, public_keys)), DOING)
        for rank, public in enumerate(public_keys):
            if rank == team.rank:
                continue
            try:
                secret = private.exchange(X25519PublicKey.from_public_bytes(public))
            except ValueError as error:
                raise team.wrong_message(rank, DOING, error) from error
            key = HKDF(hashes.SHA256(), KEY_BYTES, salt=None, info=b"destress-mpi pair noise").derive(secret)
            self._shared[rank] = KeyStream(key)

    def draw(self, width: int, deviations: Deviations) -> Array:
        """A row for each of the rank's agents. All ranks' rows have the covariance own^2 I + pair^2 (n I - 1 1').

        That is what a draw for every pair of agents would give, but this takes one only for every pair of ranks.
        Between a rank's own m agents, all noise has the variance own^2 + n pair^2. Their mean has their own noise, and
        the m k draws with another rank's k agents, which add up to one of the variance m k pair^2, divided by m.
        """
        agents = self._agents[self._rank]
        # One draw's far tail has gaps, which could give a value away (Holohan and Braghin, arXiv:2107.10138).
        first, second = self.own.normal(2 * agents * width).reshape(2, agents, width)
        standard = (first + second) / math.sqrt(2)
        mean = standard.mean(axis=0)
        apart = math.hypot(deviations.own, math.sqrt(sum(self._agents)) * deviations.pair)
        common = deviations.own * mean
        if deviations.pair:
            for rank, stream in self._shared.items():
                sign = 1 if self._rank < rank else -1
                common += sign * deviations.pair * math.sqrt(self._agents[rank] / agents) * stream.normal(width)
        return np.asarray(common + apart * (standard - mean))
