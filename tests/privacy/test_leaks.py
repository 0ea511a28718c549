"""With the noisy releases replayed, nothing that is shared may depend on the rows."""

import shutil
import time
import uuid
from collections import defaultdict
from copy import deepcopy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy.sparse import csr_array
from sklearn.datasets import dump_svmlight_file

from destress_mpi import Options, train
from destress_mpi.method_names import METHODS
from destress_mpi.network.exchange import Exchange
from destress_mpi.privacy import noise
from destress_mpi.privacy.releases import Releases
from destress_mpi.runtime.messages import encode
from destress_mpi.runtime.team import Team
from destress_mpi.sites.team import SiteTeam
from tests.support import jobs
from tests.support.private import TABLE, declared, patients
from tests.support.problems import Squares, classification, write_plain
from tests.support.sites import Sites

COMMON = {"epsilon": 1, "tune": True, "outer_loops": 2, "out": "run", "hidden": 3}
ODD_PATIENTS = pd.DataFrame(
    {
        "age": [1e300, np.nan, 33],
        "ward": ["Room of Mr X", "east", "west"],
        "dose": [-np.inf, 1, 1],
        "sick": ["yes", "no", "HIV"],
    }
)


class Witness:
    """Keeps all that each rank shares. In the second run, each release gives what it gave in the first."""

    def __init__(self, monkeypatch):
        self.shared = defaultdict(list)
        self.sums = defaultdict(list)
        self._releases = defaultdict(list)
        self._replays = False
        witness = self

        def noisy(releases, sums, *more, original=Releases._noisy):
            rank = releases._team.rank
            witness.sums[rank].append(sums)
            if witness._replays:
                return witness._releases[rank].pop(0)
            witness._releases[rank].append(original(releases, sums, *more))
            return witness._releases[rank][-1].copy()

        def watch(owner, name):
            original = getattr(owner, name)

            def watched(self, value, *more, **named):
                team = getattr(self, "team", self)
                if not any(each is noise.DOING for each in more):  # The keys are new each time.
                    witness.shared[team.rank].append((name, encode(value)))
                return original(self, value, *more, **named)

            monkeypatch.setattr(owner, name, watched)

        monkeypatch.setattr(Releases, "_noisy", noisy)
        monkeypatch.setattr(time, "perf_counter", lambda: 0.0)
        monkeypatch.setattr(uuid, "uuid4", lambda: uuid.UUID(int=0))
        for name in ("sum", "gather", "broadcast"):
            watch(Team, name)
        watch(Exchange, "swap")
        monkeypatch.setattr(SiteTeam, "confirm", lambda *_: None)  # Its signatures are random, so the view stands in.
        watch(SiteTeam, "confirm")

    def compare(self, run, home):
        """`run` gets False for the usual rows, and True for those with the odd ones."""
        found = []
        for is_odd in (False, True):
            self._replays = is_odd
            run(is_odd)
            files = {path: path.read_bytes() for path in home.glob("**/run/**/*") if path.is_file()}
            found.append((dict(self.shared), files, dict(self.sums)))
            self.shared.clear()
            self.sums.clear()
            for folder in list(home.glob("**/run")):
                shutil.rmtree(folder)
        (messages, files, sums), (odd_messages, odd_files, odd_sums) = found
        assert odd_messages == messages and odd_files == files
        assert {"model.h5", "summary.json", "privacy.json"} < {path.name for path in files}
        assert all(len(each) > 30 for each in messages.values())
        assert any(encode(sums[rank]) != encode(odd_sums[rank]) for rank in sums), "the odd rows were not read"


@pytest.fixture
def compare(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("destress_mpi.storage.folder.RunFolder.token", "")
    witness = Witness(monkeypatch)
    return lambda run: witness.compare(run, tmp_path)


def table(is_odd, seed=0):
    return pd.concat([ODD_PATIENTS, patients(40, seed)], ignore_index=True) if is_odd else patients(40, seed)


def matrix(is_odd, features=4):
    rows, labels = classification(60, features)
    if is_odd:
        return np.vstack([np.full((2, features), 1e30), rows]), np.append([1, 77], labels)
    return rows, labels


def write_csv(is_odd):
    table(is_odd).to_csv("rows.csv", index=False)
    return {"data": "rows.csv", "test_fraction": 0.3}, TABLE


def write_site_files(is_odd):
    for agent in range(3):
        table(is_odd and agent == 1, agent).to_csv(f"{agent}.csv", index=False)
    table(is_odd, 9).to_csv("test.csv", index=False)
    return {"data": "{rank}.csv", "test": "test.csv", "missing": "mean"}, TABLE


def write_subjects(is_odd):
    rows = table(is_odd)
    rows.assign(patient=np.arange(len(rows))[::-1] // 4).to_csv("rows.csv", index=False)
    return {"data": "rows.csv", "subject": "patient", "test_fraction": 0.3, "partition": "label"}, TABLE


def write_values(is_odd):
    table(is_odd).to_csv("rows.csv", index=False)
    return {"data": "rows.csv", "label": "age", "model": "least-squares", "test_fraction": 0.3}, TABLE


def write_parquet(is_odd):
    table(is_odd).to_parquet("rows.parquet")
    return {"data": "rows.parquet"}, TABLE


def write_json_lines(is_odd):
    table(is_odd).replace(-np.inf, -5).to_json("rows.jsonl", orient="records", lines=True)
    return {"data": "rows.jsonl"}, TABLE


def write_workbook(is_odd):
    table(is_odd).replace(-np.inf, -5).to_excel("rows.xlsx", index=False)
    return {"data": "rows.xlsx"}, TABLE


def write_prepared(is_odd):
    table(is_odd).replace([-np.inf, 1e300], 1e6).to_csv("rows.csv", index=False)
    jobs.run(None, "prepare", "rows.csv", "-o", "rows.h5", "--missing=drop", "--scale=none", cwd=Path.cwd())
    return {"data": "rows.h5"}, TABLE


def write_hdf5(is_odd):
    return {"data": write_plain("rows.h5", *matrix(is_odd), test=matrix(is_odd))}, "classes = 2"


def write_libsvm(is_odd):
    rows, labels = matrix(is_odd)
    dump_svmlight_file(rows, labels, "rows.svm", zero_based=False)
    with open("rows.svm", "a") as file:
        file.write("1 2:1 99999:5\n" * is_odd)
    return {"data": "rows.svm", "model": "logistic"}, "classes = 2\nfeatures = 4"


def write_images(is_odd):
    shutil.rmtree("images", ignore_errors=True)
    pictures = {f"{kind}/{number}": Image.new("L", (3, 3), 20 * number) for kind in "ab" for number in range(5)}
    if is_odd:
        pictures |= {"a/large": Image.new("RGB", (40, 9), "red"), "secret/0": Image.new("L", (3, 3))}
    for name, picture in pictures.items():
        Path("images", name).parent.mkdir(parents=True, exist_ok=True)
        picture.save(f"images/{name}.png")
    return {"data": "images"}, 'classes = ["a", "b"]\nimage_shape = [3, 3, 1]'


WRITERS = [write_csv, write_site_files, write_subjects, write_values, write_parquet, write_json_lines]
WRITERS += [write_workbook, write_hdf5, write_libsvm, write_images]


@pytest.mark.parametrize("write", [*WRITERS, pytest.param(write_prepared, marks=pytest.mark.lengthy)])
def test_of_files(compare, tmp_path, write):
    def run(is_odd):
        options, text = write(is_odd)
        train(options=Options(**COMMON | options, agents=3, columns=declared(tmp_path, text)))

    compare(run)


@pytest.mark.parametrize("form", ["array", "sparse", "lists", "frame", "own model"])
def test_of_rows_that_are_passed(compare, tmp_path, form):
    def run(is_odd):
        rows, labels = matrix(is_odd)
        text = {"frame": TABLE, "own model": "label_range = [0, 1]"}.get(form, "classes = 2")
        if form == "frame":
            rows = table(is_odd)
            labels = rows.pop("sick")
        elif form == "sparse":
            rows = csr_array(rows)
        elif form == "lists":
            rows, labels = (np.split(part, [-40, -20]) for part in (rows, labels))
        options = Options(**COMMON, agents=3, columns=declared(tmp_path, text))
        train(rows, labels, options, test=deepcopy((rows, labels)), model=Squares(4) if form == "own model" else None)

    compare(run)


@pytest.mark.lengthy
@pytest.mark.parametrize("form", ["flat", "shaped", "Dataset"])
def test_of_a_torch_modules_rows(compare, tmp_path, form):
    torch = pytest.importorskip("torch", reason="the torch extra is not installed")

    def run(is_odd):
        torch.manual_seed(0)
        module = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Dropout(0.1), torch.nn.Linear(4, 2))
        rows, labels = matrix(is_odd)
        data = (rows if form == "flat" else rows.reshape(-1, 2, 2), labels)
        if form == "Dataset":
            data = (list(zip(torch.tensor(data[0]).float(), labels.tolist(), strict=True)), None)
        options = Options(**COMMON, agents=3, columns=declared(tmp_path))
        train(*data, options, model=module, test=deepcopy(data[0]) if form == "Dataset" else deepcopy(data))

    compare(run)


@pytest.mark.parametrize(
    "options",
    [
        *({"algorithm": name} for name in METHODS),
        {"inner_steps": 3, "activation": 0.5, "batch_size": 5},
        {"compress": 4, "max_bytes": 100_000},
        {"link_failure": 0.2, "output": "uniform"},
        {"topology": "directed-ring", "algorithm": "push-pull", "class_weight": "1,2", "l2": 0.1},
    ],
    ids=str,
)
def test_of_any_method(compare, tmp_path, options):
    compare(lambda is_odd: train(*matrix(is_odd), Options(**COMMON | options, agents=3, columns=declared(tmp_path))))


def test_on_a_resume_without_an_agent(compare, tmp_path):
    def run(is_odd):
        options = {**COMMON, "agents": 3, "columns": declared(tmp_path), "outer_loops": 6}
        train(*matrix(is_odd), Options(**options), callback=lambda progress: progress.outer == 2)
        train(*matrix(is_odd), Options(**options, resume=True, absent="2"))

    compare(run)


@pytest.mark.timeout(90)
def test_between_sites(compare, tmp_path):
    sites = Sites(tmp_path, 3)
    columns = declared(tmp_path, TABLE)

    def work(is_odd, number, name):
        table(is_odd and number == 1, number).to_csv(f"{name}/rows.csv", index=False)
        own = {"data": f"{name}/rows.csv", "out": f"{name}/run", "test_fraction": 0.3, "timeout": 20}
        return train(options=Options(**COMMON | sites.access(name) | own, columns=columns)).status

    def run(is_odd):
        assert sites.each(lambda *site: work(is_odd, *site)) == ["completed"] * 3

    compare(run)
