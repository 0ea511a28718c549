"""A method written outside the package."""

import runpy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest

from destress_mpi import InputError, Method, Options, train
from destress_mpi.network.layout import build_layout
from tests.support import jobs, reference
from tests.support.problems import classification, shards

EXAMPLES = jobs.ROOT / "docs/examples"
Tracking = runpy.run_path(str(EXAMPLES / "own_method.py"))["Tracking"]
OPTIONS = {"model": "logistic", "reg": 0.05, "topology": "ring", "step_size": 0.1, "outer_loops": 12}


class State(NamedTuple):
    """The iterate, and room for whatever a test needs."""

    x: object
    extra: object = 0


@pytest.mark.mpi(min_size=3)
def test_the_example_equals_its_dense_form_and_resumes(comm, shared_path):
    data = shards([5 + 7 * rank for rank in range(comm.size)])

    def fit(name, stop=None, **more):
        options = Options(**OPTIONS, out=shared_path / name, resume=True, **more)
        return train(*data[comm.rank], options, method=Tracking(damping=0.9), callback=lambda at: at.outer == stop)

    whole = fit("whole")
    W = build_layout("ring", "fdla", comm.size).matrix
    expected = reference.tracking(reference.Logistic(data, 0.05), W, 0.9 * 0.1, 12)
    np.testing.assert_allclose(whole.x, expected[-1].mean(axis=0), rtol=0, atol=1e-10)
    assert (whole.summary["rounds"], whole.summary["gradients"]) == (24, 13 * np.mean([len(y) for _, y in data]))
    for name, more in {"plain": {}, "coarse": {"compress": 8}}.items():
        assert fit(name, stop=5, **more).status == "interrupted"
        np.testing.assert_array_equal(fit(name, **more).x, fit(f"{name} whole", **more).x)


@pytest.mark.lengthy
def test_the_example_from_the_command_line(tmp_path):
    words = ["--agents", 5, "--model", "softmax", "--algorithm", "own_method:Tracking", "--set", "damping=0.9"]
    jobs.run(2, *words, "--max-rounds", 200, "--out", tmp_path / "parts", cwd=EXAMPLES)
    jobs.run(2, "--resume", "--max-rounds", 401, "--out", tmp_path / "parts", cwd=EXAMPLES)
    jobs.run(2, *words, "--max-rounds", 401, "--out", tmp_path / "whole", cwd=EXAMPLES)
    assert jobs.model_bits(tmp_path / "parts") == jobs.model_bits(tmp_path / "whole")
    summary = jobs.summary(tmp_path / "whole")
    assert (summary["rounds"], summary["options"]["set"]) == (400, ["damping=0.9"]) and summary["test_accuracy"] > 0.9


def test_the_guard_and_the_step_rules_serve_it():
    class Descent(Method):
        """Decentralized gradient descent."""

        takes_step_rule = True

        def init(self, agent, x):
            return State(x)

        def step(self, agent, state):
            x = state.x
            x -= self.step_size * agent.direction(agent.full_gradient(x), x)  # in place, which must do no harm
            return State(agent.mix(x), state.extra + 1)

    X, y = classification(60)
    best = np.linalg.lstsq(np.column_stack([X, np.ones(60)]), y)[0]
    common = {"model": "least-squares", "agents": 3, "topology": "complete", "outer_loops": 300}
    guarded = train(X, y, Options(**common, step_size=1e3, guard=True), method=Descent)
    assert guarded.summary["guard_setbacks"] > 5
    np.testing.assert_allclose(guarded.x, best, atol=1e-6)
    np.testing.assert_allclose(train(X, y, Options(**common, momentum=0.5), method=Descent).x, best, atol=1e-6)


def test_several_vectors_share_one_message():
    class Together(Method):
        """Mixes x and each agent's number in one call."""

        def init(self, agent, x):
            return State(x, np.arange(len(x), dtype=float))

        def step(self, agent, state):
            x, number = agent.mix(state.x, state.extra)
            assert number == pytest.approx([1.5] * 4)
            return State(x, number)

    options = Options(model="logistic", agents=4, topology="complete", outer_loops=2)
    summary = train(*classification(20), options, method=Together).summary
    assert (summary["rounds"], summary["bytes_sent"]) == (2, 2 * 3 * 8 * (6 + 1))


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda agent, state: State(state.x[0]), r"Faulty.step: state.x has the shape \(6,\), but needs \(3, 6\)"),
        (lambda agent, state: state.x, "must return a NamedTuple"),
        (lambda agent, state: State(state.x, "text"), "state.extra is a str"),
        (lambda agent, state: State(agent.mix(state.x.T)), r"test_own_method.py, line \d+\): agent.mix got the shape"),
        (lambda agent, state: State(agent.full_gradient(state.x[:, 1:])), "agent.full_gradient got the shape"),
        (lambda agent, state: State(agent.mix(state.x, rounds=0)), "rounds=0"),
        (lambda agent, state: State(state.x + state.y), "AttributeError"),
    ],
)
def test_a_mistake_is_named(step, message):
    faulty = type("Faulty", (Method,), {"init": lambda _, agent, x: State(x), "step": lambda _, *both: step(*both)})
    with pytest.raises(InputError, match=message):
        train(*classification(20), Options(model="logistic", agents=3), method=faulty)


@dataclass(frozen=True, kw_only=True)
class Needy(Tracking):
    """Has a field without a default."""

    weight: float


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (Tracking, {"set": "dampin=1"}, "Did you mean damping"),
        (Tracking, {"set": "damping=much"}, "must be a number"),
        (Tracking, {"step_rule": "adam"}, "takes_step_rule"),
        (Tracking, {"max_rounds": 1}, "one outer loop"),
        (Needy, {}, "--set weight=VALUE"),
        (Method, {}, "has no init"),
        (dict, {}, "not a subclass"),
        ("no.such:Method", {}, "ModuleNotFoundError"),
    ],
)
def test_bad_options_are_named(method, options, message):
    with pytest.raises(InputError, match=message):
        train(*classification(20), Options(agents=2, **options), method=method)
