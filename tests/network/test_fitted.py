"""--mixing fitted, against dense products with W."""

import numpy as np
import pytest

from destress_mpi.network.layout import build_layout
from destress_mpi.network.polynomial import EXACT, Polynomial

GRAPHS = [("er:0.3", 8), ("er:0.3", 20), ("path", 20), ("ring", 9), ("star", 12), ("complete", 5), ("path", 2)]


def left_after_each_round(W, polynomial, rounds):
    current = previous = np.eye(len(W))
    for a, c in polynomial.steps(rounds):
        current, previous = current + a * (W @ current - current) + c * (previous - current), current
        yield np.linalg.norm(current - 1 / len(W), 2)


@pytest.mark.parametrize("weights", ["fdla", "metropolis"])
@pytest.mark.parametrize(("topology", "agents"), GRAPHS)
def test_it_is_exact_in_fewer_rounds_than_agents_and_keeps_its_word_on_the_way(topology, agents, weights):
    layout = build_layout(topology, weights, agents, seed=3)
    polynomial = Polynomial.choose(layout.spectrum, "fitted")
    exact_rounds = polynomial.rounds_for(0)
    left = list(left_after_each_round(layout.matrix, polynomial, 2 * agents + 1))
    assert exact_rounds < agents and max(left[exact_rounds - 1 :]) < 10 * EXACT
    promised = [polynomial.contraction(rounds) for rounds in range(1, len(left) + 1)]
    assert all(found <= bound + EXACT for found, bound in zip(left, promised, strict=True))


@pytest.mark.parametrize(("topology", "agents"), [("ring", 65), ("base:1", 6), ("directed-ring", 5)])
def test_other_networks_get_the_shifted_polynomial(topology, agents):
    spectrum = build_layout(topology, "metropolis", agents).spectrum
    assert Polynomial.choose(spectrum, "fitted") == Polynomial.choose(spectrum, "shifted")
