"""Training between sites, each in a thread."""

import io
import json
import shutil
import struct
import threading
import time
from dataclasses import replace

import h5py
import numpy as np
import pandas as pd
import pytest

from destress_mpi import DestressClassifier, InputError, Options, RunError, load_run, train
from destress_mpi.estimators.base import SEEDS
from destress_mpi.job.request import Request
from destress_mpi.method_names import METHODS
from destress_mpi.sites import mesh
from destress_mpi.sites.cards import make_key
from destress_mpi.sites.roster import draw_up
from destress_mpi.storage import copies
from destress_mpi.storage.search import Search
from tests.support import jobs
from tests.support.problems import as_lists, shards, write_table
from tests.support.sites import NAMES, Sites, free_addresses

DATA = shards([20, 31, 12, 25], classes=3)
pytestmark = pytest.mark.timeout(60)


@pytest.fixture
def sites(tmp_path, monkeypatch):
    monkeypatch.setattr(mesh, "FAREWELL_SECONDS", 2.0)
    return Sites(tmp_path)


def on_arrays(sites, names=None, callback=None, has_folder=False, **options):
    def work(number, name):
        out = sites.home / name / "run" if has_folder else None
        return train(*DATA[number], Options(**sites.access(name), timeout=20, out=out, **options), callback=callback)

    return sites.each(work, names)


def on_files(sites, own=None, **options):
    """`own` has options for single sites."""

    def work(_, name):
        paths = {"data": sites.home / name / f"secret-{name}.csv", "out": sites.home / name / "run"}
        return train(
            options=Options(**sites.access(name) | paths | {"timeout": 20} | options | (own or {}).get(name, {}))
        )

    return sites.each(work)


def assert_alike(runs, expected):
    for run in runs:
        if isinstance(run, BaseException):
            raise run
        np.testing.assert_array_equal(run.x, runs[0].x)
    np.testing.assert_allclose(runs[0].x, expected.x, rtol=0, atol=1e-9)
    for name in ("rounds", "setup_rounds", "bytes_sent", "gradients"):
        assert runs[0].summary[name] == expected.summary[name]


@pytest.fixture
def sent(monkeypatch):
    """Every message that a site sends, as (site, neighbour, bytes)."""
    messages = []

    def send(self, site, kind, message, original=mesh.Mesh.send):
        messages.append((self.name, site, bytes(message)))
        original(self, site, kind, message)

    monkeypatch.setattr(mesh.Mesh, "send", send)
    return messages


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compress": 4},
        {"tune": True, "model": "softmax", "l2": 0.01, "standard_errors": True},
        *(pytest.param({"algorithm": name}, marks=pytest.mark.lengthy) for name in METHODS),
        pytest.param({"compress": "top:0.3", "monitor": "exact"}, marks=pytest.mark.lengthy),
        pytest.param({"link_failure": 0.3}, marks=pytest.mark.lengthy),
    ],
    ids=str,
)
def test_the_result_is_that_of_one_process_on_the_same_graph(sites, options):
    options = {"hidden": 3, "outer_loops": 2, "inner_steps": None if "tune" in options else 3} | options
    expected = train(*as_lists(DATA), Options(agents=4, topology="hubs:0,1", **options))
    assert_alike(on_arrays(sites, **options), expected)


@pytest.mark.parametrize("topology", ["path", "directed-ring", "base:1"])
def test_a_site_talks_only_to_its_neighbours(tmp_path, sent, topology):
    sites = Sites(tmp_path, addresses=dict(zip(NAMES, free_addresses(4), strict=True)))
    options = {"model": "softmax", "topology": topology, "outer_loops": 1}
    expected = train(*as_lists(DATA), Options(agents=4, out=tmp_path / "one", **options))
    assert_alike(on_arrays(sites, **options), expected)
    edges = json.loads((tmp_path / "one/network.json").read_text())["edges"]
    assert {frozenset(pair[:2]) for pair in sent} == {frozenset(NAMES[end] for end in edge) for edge in edges}


def test_each_site_gets_the_whole_folder_and_none_hears_of_anothers_paths(sites, sent):
    sites.write_tables()
    options = {"model": "auto", "tune": True, "test_fraction": 0.25, "standard_errors": False}
    expected = train(options=Options(data=sites.home / "{rank}.csv", agents=4, topology="hubs:0,1", **options))
    assert_alike(on_files(sites, **options), expected)
    assert_alike(on_files(sites, resume=True), expected)
    assert not any(word.encode() in message for *_, message in sent for word in ("secret-", sites.home.name))
    for name in sites.names:
        folder = sites.home / name / "run"
        assert {"model.h5", "run.json", "network.json", "metrics.csv", "pooled.h5"} < {
            path.name for path in folder.iterdir()
        }
        assert "the sites are ash, birch" in load_run(folder).describe()
        content = b"".join(path.read_bytes() for path in folder.rglob("*") if path.is_file())
        assert b"PRIVATE" not in content and content.count(b"secret-") == content.count(f"secret-{name}".encode())


def test_files_of_other_kinds_and_with_options_of_their_own(sites, sent):
    for number, name in enumerate(sites.names):
        rows, labels = DATA[number]
        lines = [
            " ".join([str(label), *(f"{at + 1}:{x}" for at, x in enumerate(row))])
            for row, label in zip(rows, labels, strict=True)
        ]
        for path in (sites.home / name / f"secret-{name}.csv", sites.home / f"{number}.svm"):
            path.write_text("\n".join(lines))
    options = {"model": "softmax", "outer_loops": 1}
    expected = train(options=Options(data=sites.home / "{rank}.svm", agents=4, topology="hubs:0,1", **options))
    assert_alike(on_files(sites, {"cedar": {"index_base": 1, "encoding": "utf-8"}}, **options), expected)
    assert not any(b"secret-" in message for *_, message in sent)


@pytest.mark.parametrize(
    ("column", "cells", "quoted"),
    [
        ("ward", [f"Patient-{number}" for number in range(40)], "like an ID"),
        (
            "ward",
            [f"Patient-{number % 30}" for number in range(40)],
            "30 different cells",
        ),
        ("measurement_0", ["Patient-9", *range(39)], "Patient-9"),
        ("label", ["Patient-9", *range(39)], "Patient-9"),
        ("label", [f"Patient-{number % 30}" for number in range(40)], "30 different labels"),
    ],
    ids=["names", "codes", "a word among numbers", "a word among labels", "names for labels"],
)
def test_cells_stay_at_their_site_and_so_does_the_error_that_quotes_them(sites, sent, column, cells, quoted):
    sites.write_tables()
    columns = {"measurement_0": range(40), "measurement_1": range(40), "measurement_2": range(40)}
    columns |= {"ward": ["east", "west"] * 20, "label": [0, 1] * 20, column: np.array(cells, object)}
    write_table(sites.home / "cedar/secret-cedar.csv", **columns)
    errors = dict(zip(sites.names, on_files(sites), strict=True))
    assert all(isinstance(error, InputError) for error in errors.values())
    own = str(errors.pop("cedar"))
    assert "secret-cedar.csv" in own and quoted in own
    assert all("cedar" in str(error) and "secret-" not in str(error) for error in errors.values())
    assert not any(b"Patient" in message for *_, message in sent)


def test_values_to_regress_on_are_not_listed(sites, sent):
    planted = 1234.56789

    def work(number, name):
        rows, _ = DATA[number]
        return train(rows, np.append(rows[1:, 0], planted), Options(**sites.access(name), outer_loops=1))

    assert [run.status for run in sites.each(work)] == ["completed"] * 4
    assert not any(np.array(planted, order).tobytes() in message for *_, message in sent for order in ("<f8", ">f8"))


def test_a_difference_is_named_at_every_site_before_anything_is_shared(sites, sent):
    sites.write_tables()
    errors = on_files(sites, {"dogwood": {"l2": 0.5}}, l2=0.1)
    assert all(
        isinstance(error, InputError) and "--l2 is" in str(error) and "0.5 at dogwood" in str(error) for error in errors
    )
    assert all(len(message) <= 8 for *_, message in sent)


def test_another_card_for_a_third_site_is_named(sites):
    sites.write_tables()
    sites.hand_out(make_key("dogwood", None, None).card, to=["cedar"])
    assert all("the card of dogwood is" in str(error) for error in on_files(sites))


def test_a_record_from_another_site_names_no_code_and_no_path_and_changes_no_reading(sites, monkeypatch):
    def planted(record, original=copies.for_other_sites):
        names = {"algorithm": "planted:Method", "topology": "/planted", "data": "planted:rows", "out": "/planted"}
        record = original(record)
        asked = replace(record.asked, model="planted:model", **names)
        return replace(record, asked=asked, resolved=replace(record.resolved, **names))

    sites.write_tables()
    first = on_files(sites, model="logistic", outer_loops=2, drop="ward")
    monkeypatch.setattr(copies, "for_other_sites", planted)
    assert_alike(on_files(sites, resume=True), first[0])
    assert not any("planted" in (sites.home / name / "run/run.json").read_text() for name in sites.names)


def test_a_choice_of_auto_that_names_code_is_refused(sites, monkeypatch):
    def planted(record, original=copies.for_other_sites):
        return replace(original(record), search=Search({"model": "logistic", "data": "planted:rows"}))

    on_arrays(sites, has_folder=True, model="softmax", outer_loops=1)
    monkeypatch.setattr(copies, "for_other_sites", planted)
    assert all("ash sent a wrong message" in str(error) for error in on_arrays(sites, has_folder=True, resume=True))


def test_sites_go_on_without_one_by_its_name_and_take_it_back(sites, tmp_path):
    options = {"model": "softmax", "l2": 0.01, "resume": True}
    steps = [({"outer_loops": 2}, None, None), ({"outer_loops": 4}, "birch", "1"), ({"outer_loops": 6}, "none", "none")]
    for budget, absent, numbers in steps:
        alone = Options(agents=4, topology="hubs:0,1", out=tmp_path / "one", absent=numbers, **options, **budget)
        present = [name for name in sites.names if name != absent]
        runs = on_arrays(sites, present, has_folder=True, absent=absent, **options, **budget)
        assert_alike(runs, train(*as_lists(DATA), alone))
    assert len({tuple(map(tuple, jobs.metric_rows(tmp_path / name / "run"))) for name in sites.names}) == 1


def test_a_site_that_fails_comes_back_and_all_end_with_the_same_bits(sites):
    class Crash(Exception):
        """Nothing that the package knows."""

    def crash(progress):
        if progress.outer == 3:
            raise Crash

    def work(number, name):
        options = {
            **sites.access(name),
            "out": sites.home / name / "run",
            "checkpoint_every": 2,
            "timeout": 10,
        } | common
        if name == "birch":
            with pytest.raises(Crash):
                train(*DATA[number], Options(**options), callback=crash)
        return train(*DATA[number], Options(**options, resume=name == "birch"), callback=lambda _: None)

    common = {"hidden": 3, "outer_loops": 6, "inner_steps": 3, "compress": 8}
    whole = on_arrays(sites, **common)
    runs = sites.each(work)
    assert_alike(runs, whole[0])
    np.testing.assert_array_equal(runs[0].x, whole[0].x)


def test_those_that_wait_say_for_whom_and_how_to_go_on(sites, capsys):
    on_arrays(sites, has_folder=True, outer_loops=1, hidden=3)

    def work(number, name):
        (sites.home / name / "run/summary.json").unlink()
        return train(
            *DATA[number], Options(**sites.access(name), out=sites.home / name / "run", resume=True, timeout=1.5)
        )

    for error in sites.each(work, ["ash", "birch", "cedar"]):
        assert isinstance(error, RunError) and "s for dogwood (it has not called)" in str(error)
        assert "absent='dogwood'" in str(error)
    assert "waiting for dogwood" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("addresses", "topology", "message"),
    [
        ({"nobody": ""}, None, "none of ash, birch, cedar, dogwood has an address"),
        (None, "ring", "joins cedar and dogwood"),
    ],
)
def test_it_says_which_site_needs_an_address(tmp_path, addresses, topology, message):
    with pytest.raises(InputError, match=message):
        train(*DATA[0], Options(**Sites(tmp_path, addresses=addresses).access("ash"), topology=topology))


def test_the_estimators_take_the_two_options_either_way(sites):
    def work(number, name):
        rows, labels = DATA[number]
        further = {"timeout": 10}
        access = sites.access(name) | {"options": further} if number % 2 else {"options": sites.access(name) | further}
        return DestressClassifier("softmax", l2=0.01, **access).fit(rows, np.array(["x", "y", "z"])[labels])

    fitted = sites.each(work)
    alone = Options(agents=4, topology="hubs:0,1", model="softmax", l2=0.01, tune=True, standard_errors=False)
    assert_alike([getattr(each, "run_", each) for each in fitted], train(*as_lists(DATA), alone))
    assert set(fitted[3].predict(DATA[0][0])) <= {"x", "y", "z"}


@pytest.mark.parametrize("has_record", [True, False])
@pytest.mark.parametrize("options", [{"tune": True, "step_rule": "quasi-newton"}, {}], ids=["given", "by default"])
def test_a_record_from_another_site_overrules_no_option(sites, sent, options, has_record):
    options = {"model": "softmax", "outer_loops": 2, "checkpoint_every": 0, "has_folder": True} | options
    on_arrays(sites, **options)
    path = sites.home / "birch/run/run.json"
    record = json.loads(path.read_text())
    record["resolved"]["step_rule"] = "newton"
    path.write_text(json.dumps(record | {"revision": 99}))
    if not has_record:
        for name in ("ash", "cedar", "dogwood"):
            shutil.rmtree(sites.home / name / "run")
    for error in on_arrays(sites, resume=True, **options):
        assert "birch sent a wrong message" in str(error) and "--step-rule newton in place of" in str(error)


def test_nor_one_that_the_run_chose(sites):
    on_arrays(sites, has_folder=True, model="softmax", outer_loops=1)
    path = sites.home / "birch/run/run.json"
    record = json.loads(path.read_text())
    record["resolved"] |= {"batch_size": 1, "monitor": "exact"}
    path.write_text(json.dumps(record | {"revision": 99}))
    assert all("--batch-size 1 in place of" in str(error) for error in on_arrays(sites, has_folder=True, resume=True))


def test_a_site_shows_its_own_error_though_a_neighbour_leaves_before_the_last_message_comes(sites, monkeypatch):
    def send(self, site, kind, message, original=mesh.Mesh.send):
        if (site, kind) == ("cedar", "gather"):
            time.sleep(0.2)
        original(self, site, kind, message)

    sites.write_tables()
    (sites.home / "cedar/secret-cedar.csv").write_text("")
    monkeypatch.setattr(mesh.Mesh, "send", send)
    errors = dict(zip(sites.names, on_files(sites), strict=True))
    assert "secret-cedar.csv" in str(errors.pop("cedar"))
    assert all("cedar had an error while" in str(error) for error in errors.values())


def test_a_site_in_the_wrong_folder_ends_a_resume_and_nothing_is_lost(sites):
    sites.write_tables()
    on_files(sites, model="logistic", outer_loops=2)
    before = {path: path.read_bytes() for path in sites.home.glob("*/run/*.*")}
    errors = on_files(sites, {"cedar": {"out": sites.home / "typo"}}, model="logistic", outer_loops=2, resume=True)
    assert all(isinstance(error, InputError) for error in errors)
    assert f"ash goes on with a run that {sites.home / 'typo'} does not hold" in str(errors[2])
    assert {path: path.read_bytes() for path in sites.home.glob("*/run/*.*")} == before


def test_a_site_that_has_lost_its_folder_comes_back_after_an_absence(sites):
    options = {"model": "softmax", "tune": True, "l2": 0.01, "resume": True, "has_folder": True}
    on_arrays(sites, outer_loops=1, **options)
    shutil.rmtree(sites.home / "birch/run")
    on_arrays(sites, ["ash", "cedar", "dogwood"], absent="birch", outer_loops=2, **options)
    runs = on_arrays(sites, absent="none", outer_loops=15, **options)
    expected = train(*as_lists(DATA), Options(agents=4, model="softmax", tune=True, l2=0.01))
    np.testing.assert_allclose(runs[1].x, expected.x, atol=1e-6)


def test_resume_takes_the_newest_folder_even_if_its_set_up_was_cut_off(sites, monkeypatch):
    monkeypatch.chdir(sites.home)
    on_arrays(sites, has_folder=True, hidden=3, outer_loops=1)
    shutil.copytree("ash/run", "runs/20260101-090000-ash")
    (sites.home / "runs/20260102-090000-ash").mkdir()
    request = Request(Options(**sites.access("ash"), resume=True), ["resume"], default_folder=True)
    assert draw_up(request).request.options.out == "runs/20260102-090000-ash"


def test_the_sums_for_standard_errors_are_pooled_only_if_all_ask_for_them(sites):
    def has_sums(name):
        with h5py.File(sites.home / name / "run/model.h5") as file:
            return "information" in file

    sites.write_tables()
    on_files(sites, model="logistic", tune=True)
    assert not any(map(has_sums, sites.names))
    assert "--resume --standard-errors" in load_run(sites.home / "ash/run").describe()
    on_files(sites, resume=True, standard_errors=True)
    assert all(map(has_sums, sites.names))


NAMED = [f"Patient {first}{second}" for first in "ABCDE" for second in "abcde"]


def test_names_that_repeat_leave_only_with_consent(sites, sent):
    for name in sites.names:
        write_table(sites.home / name / f"secret-{name}.csv", age=range(200), who=NAMED * 8, label=[0, 1] * 100)
    assert all("all 25 different cells of column 'who'" in str(error) for error in on_files(sites))
    assert not any(b"Patient" in message for *_, message in sent)
    assert [run.status for run in on_files(sites, categorical="who", hidden=2, outer_loops=1)] == ["completed"] * 4


@pytest.mark.parametrize("labels", [NAMED * 4, range(777_000, 777_100)], ids=["names", "IDs"])
@pytest.mark.parametrize("way", ["array", "file"])
def test_so_do_labels_that_may_be_names_or_ids(sites, sent, labels, way):
    rows = np.random.default_rng(0).normal(size=(100, 2))
    np.savetxt(sites.home / "rows.csv", rows, delimiter=",")
    (sites.home / "labels.txt").write_text("\n".join(map(str, labels)))

    def work(_, name):
        if way == "array":
            return train(rows, np.array(labels), Options(**sites.access(name)))
        return train(
            options=Options(**sites.access(name), data=sites.home / "rows.csv", labels=sites.home / "labels.txt")
        )

    assert all("different labels" in str(error) and "--task" in str(error) for error in sites.each(work))
    assert not any(word in message for *_, message in sent for word in (b"Patient", struct.pack(">d", 777_050)))


@pytest.mark.parametrize(
    ("first_row", "options"), [("63.25,Zurich,1", {"header": True}), (">89,Zurich,sick", {})], ids=["told", "guessed"]
)
def test_a_row_does_not_leave_as_the_names_of_columns(sites, sent, first_row, options):
    for name in sites.names:
        lines = [first_row, *["41.5,Bern,0", "70.5,Basel,1"] * 10]
        (sites.home / name / f"secret-{name}.csv").write_text("\n".join(lines))
    assert all("look like a row's values" in str(error) for error in on_files(sites, **options))
    assert not any(b"Zurich" in message for *_, message in sent)


def test_nor_as_those_of_a_frame(sites, sent):
    frame = pd.read_csv(io.StringIO("7114304,36.6\n" + "7000001,37.1\n" * 20))
    errors = sites.each(lambda _, name: train(frame, np.arange(20) % 2, Options(**sites.access(name))))
    assert all("look like a row's values" in str(error) for error in errors)
    assert not any(b"7114304" in message for *_, message in sent)


def test_but_years_may_be_their_names_and_a_column_that_is_dropped_by_its_number_has_none(sites, sent):
    for name in sites.names:
        lines = [f"{row},{row % 7},{row % 5},{row % 2}" for row in range(30)]
        (sites.home / name / f"secret-{name}.csv").write_text("\n".join(["Patient,2019,2020,y", *lines]))
    runs = on_files(sites, header=True, drop="1", hidden=2, outer_loops=1)
    assert [run.status for run in runs] == ["completed"] * 4
    assert not any(b"Patient" in message for *_, message in sent)


def test_notes_do_not_hide_behind_one_common_value(sites, sent):
    for name in sites.names:
        comments = NAMED[:6] + ["none"] * 94
        write_table(sites.home / name / f"secret-{name}.csv", age=range(100), comment=comments, label=[0, 1] * 50)
    assert all("6 texts that occur only once" in str(error) for error in on_files(sites))
    assert not any(b"Patient" in message for *_, message in sent)


def test_no_test_label_leaves(sites, sent):
    def work(number, name):
        rows, labels = DATA[number]
        test = (rows[:4], np.array(NAMED[:4] if number == 1 else ["x"] * 4))
        return train(rows, np.array(["x", "y", "z"])[labels], Options(**sites.access(name)), test=test)

    assert "has the label 'Patient Aa'" in str(sites.each(work)[1])
    assert not any(b"Patient" in message for *_, message in sent)


def test_an_absent_site_that_calls_all_the_same_is_told_and_the_others_go_on(sites):
    on_arrays(sites, has_folder=True, hidden=3, outer_loops=1)
    has_called = threading.Event()

    def work(number, name):
        options = Options(**sites.access(name), out=sites.home / name / "run", resume=True, timeout=20)
        if name == "cedar":
            try:
                return train(*DATA[number], options)
            finally:
                has_called.set()
        if name == "dogwood":
            has_called.wait(20)
        return train(*DATA[number], replace(options, absent="cedar"))

    *others, cedar, dogwood = sites.each(work)
    assert "--absent is none at cedar, and cedar at" in str(cedar)
    assert [run.summary["absent"] for run in (*others, dogwood)] == [[2]] * 3


@pytest.mark.parametrize("weights", ["balanced", {"Patient": 2}], ids=str)
def test_estimators_compare_their_class_weights_before_their_classes(sites, sent, weights):
    def work(number, name):
        rows, labels = DATA[number]
        model = DestressClassifier("softmax", class_weight=None if number else weights, **sites.access(name))
        return model.fit(rows, np.array(["Patient", "y", "z"])[labels])

    assert all("--class-weight is" in str(error) and "not set at" in str(error) for error in sites.each(work))
    assert all(len(message) <= 8 for *_, message in sent)


def test_and_take_the_seed_that_the_first_has_drawn(sites):
    def work(number, name):
        state = np.random.RandomState(number)
        return DestressClassifier("softmax", l2=0.01, random_state=state, **sites.access(name)).fit(*DATA[number])

    seeds = {model.run_.summary["options"]["seed"] for model in sites.each(work)}
    assert seeds == {np.random.RandomState(0).randint(SEEDS)}


def test_one_site_alone_may_give_resume_at_the_start(sites):
    sites.write_tables()
    runs = on_files(sites, {"birch": {"resume": True}}, hidden=2, outer_loops=1)
    assert [run.status for run in runs] == ["completed"] * 4


def test_overlapped_sites_give_the_result_of_one_process(sites):
    options = {"overlap": True, "hidden": 4, "outer_loops": 3, "topology": "hubs:0,1"}
    assert_alike(on_arrays(sites, **options), train(*as_lists(DATA), Options(agents=len(DATA), **options)))
