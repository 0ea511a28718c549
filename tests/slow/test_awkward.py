"""--tune on a thousand problems of the kinds that trouble an optimizer."""

import pytest

from tests.support.awkward import awkward_problem, pooled_optimum

pytestmark = pytest.mark.slow

PROBLEMS = 1000
PER_TEST = 50


def problems(first):
    return map(awkward_problem, range(first, first + PER_TEST))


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
