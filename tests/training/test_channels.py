"""A resumed run remembers what compression had sent, whatever happened to the method's code in between."""

import numpy as np
import pytest

from destress_mpi import Options, train
from tests.support.problems import classification

SOURCE = """
from collections import namedtuple
from destress_mpi import Method

State = namedtuple("State", "x y gradient loops")


class Tracking(Method):
    def init(self, agent, x):
        gradient = agent.full_gradient(x)
        return State(x, gradient, gradient, 0)

    def step(self, agent, state):
        # EDIT
        x = agent.mix(state.x) - self.step_size * state.y
        gradient = agent.full_gradient(x)
        return State(x, agent.mix(state.y) + gradient - state.gradient, gradient, state.loops + 1)
"""


def fit(edit, stop=None, **options):
    names = {"__name__": "mine"}
    exec(SOURCE.replace("# EDIT", edit), names)
    options = Options(model="logistic", agents=4, step_size=0.2, compress="top:0.5", outer_loops=8, **options)
    return train(*classification(80), options, method=names["Tracking"], callback=lambda at: at.outer == stop)


@pytest.mark.parametrize("topology", ["ring", "one-peer"])
def test_a_new_line_in_the_method_changes_nothing(tmp_path, topology):
    fit("", stop=3, out=tmp_path, topology=topology)
    resumed = fit("unused = len(state.x) + 1", out=tmp_path, resume=True)
    np.testing.assert_array_equal(resumed.x, fit("", topology=topology).x)


@pytest.mark.parametrize("when", ["state.loops % 2", "state.loops > 4"])
def test_a_call_that_only_some_loops_make_keeps_its_own_channel(tmp_path, when):
    edit = f"if {when}: state = state._replace(y=agent.mix(state.y))"
    fit(edit, stop=3, out=tmp_path)
    np.testing.assert_array_equal(fit(edit, out=tmp_path, resume=True).x, fit(edit).x)
