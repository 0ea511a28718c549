"""--tune on many problems of the kinds that trouble an optimizer."""

import pytest

from tests.support.awkward import TOPOLOGIES, TRAITS, awkward_problem, pooled_optimum
from tests.support.sampling import FULL

pytestmark = pytest.mark.slow

PROBLEMS = 1000 if FULL else 100
PER_TEST = 50


def problems(first):
    return map(awkward_problem, range(first, first + PER_TEST))


def test_each_trait_meets_each_model_and_each_graph_occurs():
    drawn = [awkward_problem(seed) for seed in range(PROBLEMS)]
    assert len({(trait, problem.options["model"]) for problem in drawn for trait in problem.traits}) == 3 * len(TRAITS)
    assert {problem.options["topology"] for problem in drawn} == set(TOPOLOGIES)


@pytest.mark.parametrize("first", range(0, PROBLEMS, PER_TEST))
def test_a_linear_model_ends_at_the_pooled_optimum(first):
    gaps = {}
    for problem in problems(first):
        gaps[str(problem)] = problem.tuned(monitor="off").summary["loss"] - pooled_optimum(problem)
    print(f"largest gap {max(gaps.values()):.1e}")
    assert not {problem: gap for problem, gap in gaps.items() if gap > 1e-3}


@pytest.mark.parametrize("first", range(0, PROBLEMS, PER_TEST))
def test_a_network_never_diverges(first):
    failed = []
    for problem in problems(first):
        run = problem.tuned(model="mlp", hidden=4, monitor="local")
        if run.status == "diverged" or not run.summary["loss"] < run.metrics["loss"][0]:
            failed.append(str(problem))
    assert not failed
