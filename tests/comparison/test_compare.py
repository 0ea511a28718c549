import csv
import math
import shutil

import pytest

from destress_mpi import InputError, Options, train
from destress_mpi.api import open_carrier
from destress_mpi.comparison.outdated import why_outdated
from destress_mpi.comparison.runner import Runner
from destress_mpi.comparison.search import PilotResult, best_options
from destress_mpi.comparison.study import Search, read_study
from destress_mpi.runtime.team import Team
from tests.support import jobs

STUDY = """
seeds = 2
agents = 4
model = "least-squares"
max_rounds = 80
targets = { loss = 5 }
settings = { "a ring" = { topology = "ring" }, "50% <b>" = { topology = "base:1" } }
search = { pilots = 3, share = 0.5, variants = [{}, { step_rule = "adam" }] }

[methods]
"own_method:Tracking" = { set = { damping = 0.9 } }
extra = {}
"=a|b_" = { algorithm = "dsgd", step_size = 1e9, search = false }
"""


@pytest.mark.lengthy
def test_a_study_runs_reports_and_is_then_skipped(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    words = ["compare", "study.toml", "-o", "out"]
    environment = {"PYTHONPATH": f"{jobs.ROOT}:{jobs.ROOT}/docs/examples"}
    first = jobs.run(3, *words, "--groups", 2, cwd=tmp_path, env=environment).output
    assert first.count("pilot:") == 9
    assert first.count("seed 1:") == 5
    assert "skipped" not in first

    with open(tmp_path / "out/runs.csv") as file:
        rows = list(csv.DictReader(file))
    assert [row["status"] for row in rows if row["method"] == "'=a|b_"] == ["diverged"] * 4
    assert all(0 < float(row["rounds to loss 5"]) <= 80 for row in rows if row["method"] == "extra")

    markdown = (tmp_path / "out/tables.md").read_text()
    latex = (tmp_path / "out/tables.tex").read_text()
    assert "=a\\|b_ |" in markdown
    assert "50% \\<b\\>" in markdown
    assert "cannot use this setting" in markdown
    assert "=a\\textbar{}b\\_ &" in latex
    assert (tmp_path / "out/a-ring.pdf").exists()
    assert jobs.run(None, *words, cwd=tmp_path, env=environment).output.count("skipped") == 19


@pytest.mark.parametrize("ideal", [0.02, 0.25, 1, 16])
def test_the_search_spends_exactly_its_pilots_and_finds_the_best(ideal):
    tried = []

    def pilot(options):
        if options["cost"] is None:
            return None
        options = {"step_size": 1.0} | options
        tried.append(options)
        loss = abs(math.log(options["step_size"] / ideal)) + options["cost"]
        if options["step_size"] > 5 * ideal:
            loss = math.inf
        return PilotResult(loss, {"step_size": options["step_size"]})

    best = best_options(Search(pilots=8, share=1, variants=[{"cost": 0}, {"cost": None}, {"cost": 2}]), pilot)
    assert len({str(options) for options in tried}) == len(tried) == 8
    assert best["cost"] == 0
    assert ideal / 2 < best["step_size"] < 2 * ideal


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "`methods` must be"),
        ('methods = ["destres"]', "destres in all: --algorithm must be"),
        ('methods = ["dsgd"]\nmax_round = 5', "did you mean max_rounds"),
        ('methods = ["dsgd"]\nseed = 5', "`seeds`"),
        ('methods = ["dsgd"]\ntargets = { time = 1 }', "`targets` must"),
        ('methods = ["dsgd"]\nsearch = { pilots = 0 }', "search.pilots"),
        ('methods = ["dsgd"]\nsearch = { pilots = 1000000000 }', "the limit is 500"),
        ('methods = ["dsgd"]\nseeds = 1000000000', "1,000,000,000 runs"),
        ('methods = ["dsgd", "nids"]\nseeds = 30000\nsettings = { a = {}, b = {} }', "120,000 runs"),
    ],
)
def test_a_bad_file(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_study(tmp_path / "a.toml", {})


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_only_runs_whose_options_now_mean_something_else_are_outdated():
    fixtures = jobs.ROOT / "tests/fixtures/format-2"
    assert "--tune" in why_outdated(fixtures / "adam")
    assert why_outdated(fixtures / "compressed") is None


@pytest.mark.parametrize(("name", "line"), [("dsgt", 'algorithm = "dsgt"'), ("base", 'topology = "base:1"')])
def test_a_run_whose_options_now_mean_something_else_is_made_anew(tmp_path, monkeypatch, name, line):
    shutil.copytree(jobs.ROOT / "tests/fixtures/format-2", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    assert why_outdated(tmp_path / name)
    train(options=Options(out=name, resume=True))  # now it is finished, and has today's format version
    text = f'seeds = 1\nagents = 20\nmodel = "softmax"\nouter_loops = 1\n[methods.dsgd]\n{line}'
    (tmp_path / "study.toml").write_text(text)
    study = read_study("study.toml", {})
    said = []

    def complete():
        runner = Runner(study, tmp_path / "out", Team(open_carrier(None)), stopped=lambda: False, say=said.append)
        return runner.complete(study.entries[0]).folders[0]

    first = complete()
    assert complete() == first
    assert "skipped" in said[-1]
    shutil.rmtree(first)
    shutil.copytree(name, first)
    before = contents(first)
    second = complete()
    assert second.name == f"{first.name}-2"
    assert "not using" in said[-2]
    assert "skipped" not in said[-1]
    assert complete() == second
    assert "skipped" in said[-1]
    assert contents(first) == before
