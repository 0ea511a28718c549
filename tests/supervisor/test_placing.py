"""Where `launch` puts the agents, and which flags it gives the job, for hosts that are made up."""

import numpy as np
import pytest

from destress_mpi import InputError
from destress_mpi.supervisor.holdings import Holdings, RecordedRun
from destress_mpi.supervisor.placing import NoPlacementError, Placement, Situation, blocks, connected, place, why_absent
from destress_mpi.supervisor.survey import Survey

RUNNING = Situation(homes="abcd", agents=4, run_id="run", has_checkpoint=True)


def holding(agents, state=None, run_id="run"):
    return Holdings(run_id, list(agents), {"00000007": list(agents if state is None else state)})


def own_disks(hosts, each=1):
    return {host: holding(range(each * rank, each * (rank + 1))) for rank, host in enumerate("abcd") if host in hosts}


def one_disk(hosts, agents=4):
    return dict.fromkeys(hosts, holding(range(agents)))


@pytest.mark.parametrize(("agents", "ranks"), [(4, 4), (10, 4), (7, 1), (9, 5)])
def test_blocks_are_those_of_the_job(agents, ranks):
    assert blocks(list(range(agents)), ranks) == [part.tolist() for part in np.array_split(range(agents), ranks)]


@pytest.mark.parametrize(
    ("changes", "usable", "expected"),
    [
        ({}, own_disks("abcd"), ("abcd", (), ())),
        ({}, one_disk("abd"), ("abad", (), (2,))),
        ({}, one_disk("cd"), ("cdcd", (), (0, 1))),
        ({}, own_disks("abd"), ("abd", (2,), ())),
        ({}, own_disks("bd"), ("bd", (0, 2), ())),
        ({"agents": 8}, own_disks("acd", each=2), ("acd", (2, 3), ())),
        ({}, own_disks("a") | {"b": holding([1, 2])}, ("abb", (3,), (2,))),
        ({}, own_disks("ab") | {"d": holding([2, 3], state=[3])}, ("abd", (2,), ())),
        ({}, own_disks("ab") | {"d": holding([3], state=[2, 3])}, ("abd", (2,), ())),
        ({"has_checkpoint": False}, own_disks("ab") | {"d": holding([2, 3], state=[])}, ("abdd", (), (2,))),
        ({"absent": [2]}, own_disks("abd") | {"c": holding([2], state=[])}, ("abcd", (), ())),
        ({"absent": [2]}, own_disks("abd") | {"c": holding([])}, ("abd", (2,), ())),
        ({"kept_away": [1], "fewest_agents": 4}, own_disks("abcd"), ("acd", (1,), ())),
        ({}, own_disks("abd") | {"c": holding([])}, ("abcd", (), ())),
        ({"homes": "ab"}, {"a": holding([0, 1, 2])}, ("aa", (3,), (2,))),
        ({"homes": "abc", "agents": 6}, {"a": holding([0, 1, 2]), "c": holding([3, 4, 5])}, ("aaaccc", (), (2, 3))),
        ({"homes": "abbc"}, one_disk("ab"), ("abbb", (), (3,))),
        ({"absent": [0]}, own_disks("bcd") | {"a": holding([0], state=[], run_id=None)}, ("abcd", (), ())),
        ({}, own_disks("abd") | {"c": Holdings(None, [2], {})}, ("abd", (2,), ())),
    ],
    ids=[
        "nothing is lost",
        "a shared disk",
        "moved ranks are spread",
        "separate disks",
        "the first host is lost",
        "two agents on each rank",
        "one moves and one is absent",
        "data without a checkpoint",
        "a checkpoint without data",
        "before the first checkpoint",
        "a host comes back",
        "a host comes back without its data",
        "the user keeps one away",
        "a missing file is bad input",
        "half of a rank's agents",
        "a block that no host has whole",
        "the larger host takes more",
        "the first host comes back without the record",
        "a host answers, but has lost its run folder",
    ],
)
def test_placements(changes, usable, expected):
    hosts, absent, moved = expected
    assert place(RUNNING._replace(**changes), usable) == Placement(tuple(hosts), absent, moved)


def test_a_half_written_checkpoint_makes_nobody_absent():
    held = Holdings("run", [0, 1, 2, 3], {"00000007": [0, 1, 2, 3], "00000009": [0, 1]})
    assert place(RUNNING, dict.fromkeys("abc", held)) == Placement(tuple("abca"), (), (3,))


@pytest.mark.parametrize(
    ("changes", "usable", "message"),
    [
        ({"fewest_agents": 3}, own_disks("ab"), "only 2 of 4 agents can run"),
        ({}, {}, "can run any agent"),
        ({"run_id": None, "has_checkpoint": False}, own_disks("abc"), "agent 3, or has a record"),
        ({}, {"b": holding([1], run_id=None), "c": holding([2], run_id="other")}, "an agent has the run's record"),
        ({"is_searching": True}, own_disks("abd"), "agent 2, and --model auto needs all"),
        ({"absent": [2, 3]}, own_disks("cd"), "the newest model is with the others"),
        ({"returned_at": {2: 9, 3: 9}}, own_disks("cd"), "the newest model is with the others"),
    ],
)
def test_no_placement(changes, usable, message):
    with pytest.raises(NoPlacementError, match=message):
        place(RUNNING._replace(**changes), usable)


def test_the_hosts_that_are_kept_all_reach_each_other():
    assert connected("abcd", [("a", "b"), ("a", "c"), ("d", "a")]) == list("bcd")
    assert connected("abcd", [("b", "c")]) == list("abd")
    assert connected("abcd", [(first, second) for first in "ab" for second in "cd"]) == list("ab")


class MadeUpKeepers:
    """Four hosts with separate disks."""

    names = tuple("abcd")

    def __init__(self, run=None):
        self.up = "abcd"
        self.run = run

    def answering(self):
        return list(self.up)

    def cut_links(self, names):
        return set()

    def results(self, names, request, **_):
        if request == "holdings":
            return own_disks(names)
        return {name: {"run": self.run, "occupied": bool(self.run), "newest_checkpoint": 7} for name in names}


def recorded(absent=()):
    paths = {"data": "site-{rank}.h5", "labels": None, "test": None, "test_labels": None}
    return RecordedRun("run", 4, paths, list(absent), True)


def next_start(survey, keepers, up, is_restart=True):
    keepers.up = up
    survey.refresh()
    placement = survey.placement()
    return "".join(placement.hosts), " ".join(survey.adopt(placement, is_restart))


def test_the_flags_as_hosts_go_and_come():
    keepers = MadeUpKeepers()
    survey = Survey(keepers, list("abcd"), {"out": "o"}, None)
    assert next_start(survey, keepers, "abcd", is_restart=False) == ("abcd", "--out=o")
    keepers.run = recorded()
    assert next_start(survey, keepers, "abcd") == ("abcd", "--out=o --resume")
    assert next_start(survey, keepers, "bd") == ("bd", "--out=o --resume --absent=0,2")
    with pytest.raises(NoPlacementError, match="--min-agents is 2"):
        next_start(survey, keepers, "b")
    assert next_start(survey, keepers, "bcd") == ("bcd", "--out=o --resume --absent=0")
    for _ in range(2):  # the first start with all may die before it has recorded that
        assert next_start(survey, keepers, "abcd") == ("abcd", "--out=o --resume --absent=none")


@pytest.mark.parametrize(("given", "hosts"), [({}, "abd"), ({"absent": "none"}, "abcd"), ({"absent": "0"}, "bcd")])
def test_a_new_launch_keeps_away_whom_the_run_or_the_user_does(given, hosts):
    keepers = MadeUpKeepers(recorded(absent=[2]))
    survey = Survey(keepers, list("abcd"), {"out": "o", "resume": True} | given, None)
    assert "".join(survey.placement().hosts) == hosts


def test_a_restart_never_resumes_a_run_that_the_user_did_not_name():
    keepers = MadeUpKeepers(recorded())
    survey = Survey(keepers, list("abcd"), {"out": "o"}, None)
    assert next_start(survey, keepers, "abcd") == ("abcd", "--out=o")


def test_agents_that_have_caught_up_can_go_on_alone():
    assert place(RUNNING._replace(returned_at={2: 7, 3: 7}), own_disks("cd")).absent == (0, 1)


def test_why_an_agent_is_absent():
    situation = RUNNING._replace(kept_away=[0], absent=[1])
    usable = {"b": Holdings("run", [], {}, ["s0.csv", "s1.csv", "s2.csv", "s3.csv"]), "c": Holdings(None, [2], {})}
    assert [why_absent(agent, situation, usable) for agent in range(4)] == [
        "as --absent asked",
        "b cannot read s1.csv",
        "c has lost its run folder",
        "no host but d has the data and the checkpoint",
    ]


@pytest.mark.parametrize(("run", "absent"), [(None, "0"), (recorded(), "0,1,2,3"), (recorded(absent=[2]), "7")])
def test_a_bad_list_of_absent_agents_reaches_the_job(run, absent):
    keepers = MadeUpKeepers(run)
    survey = Survey(keepers, list("abcd"), {"out": "o", "resume": True, "absent": absent}, None)
    assert next_start(survey, keepers, "abcd", is_restart=False) == ("abcd", f"--out=o --absent={absent}")


def test_more_agents_than_the_job_has_cannot_be_demanded():
    with pytest.raises(InputError, match="--min-agents is 5, but the job has only 4"):
        Survey(MadeUpKeepers(), list("abcd"), {"out": "o"}, 5)
