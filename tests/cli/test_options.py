import json
import re
import shlex
import sys
from dataclasses import fields

import pytest

import destress_mpi
from destress_mpi import InputError, Options, train
from destress_mpi.cli.main import main
from destress_mpi.cli.train import _parse
from destress_mpi.config import read_config
from destress_mpi.options import BUDGETS, flag
from tests.support.jobs import ROOT
from tests.support.problems import classification

LIMITS = {spec.name: spec.metadata["most"] for spec in fields(Options) if "most" in spec.metadata}


@pytest.mark.parametrize(
    "given",
    [
        {"step_size": 0},
        {"step_size": "1"},
        {"step_size": float("inf")},
        {"batch_size": 1.5},
        {"batch_size": True},
        {"activation": 1.1},
        {"momentum": 1},
        {"seed": -1},
        {"compress": 3},
        {"dtype": "float16"},
        {"resume": True},
        {"data": ""},
        {"set": "damping"},
        {"algorithm": "no-such"},
        {"compress": "top:2"},
        {"agents": 0},
        {"test": "a", "test_fraction": 0.1},
    ],
    ids=str,
)
def test_a_bad_value_names_its_flag(given):
    with pytest.raises(InputError, match=flag(next(iter(given)))):
        Options(**given)


@pytest.mark.parametrize(
    ("text", "message"),
    [("stepsize = 1", "did you mean step_size"), ("seed = ", "not valid TOML"), ("k-in = 1\nk_in = 2", "twice")],
)
def test_a_bad_config_file(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_config(tmp_path / "a.toml")


def test_the_help_is_short_and_says_how_to_see_the_rest(capsys):
    def listed(word):
        with pytest.raises(SystemExit):
            main([word])
        text = capsys.readouterr().out
        return text, set(re.findall(r"^  (--[a-z0-9-]+)", text, re.MULTILINE))

    text, usual = listed("--help")
    assert "--label" in usual and "--help-all" in usual and "--root-damping" not in usual and len(usual) <= 25
    for example in re.findall(r"destress-mpi (--.*)", text):
        _parse(shlex.split(example))
    assert listed("--help-all")[1] >= {flag(spec.name) for spec in fields(Options)}


def from_each_source(folder, name, text):
    """Functions that give the options with this value: as a flag, from TOML, and from Python."""
    (folder / "a.toml").write_text(f"{name} = {json.dumps(text)}")
    return [
        lambda: Options(**_parse([flag(name), str(text)])),
        lambda: Options(**_parse(["--config", str(folder / "a.toml")])),
        lambda: Options(**{name: text}),
    ]


def test_every_count_has_a_limit_unless_it_starts_no_work():
    counts = {spec.name for spec in fields(Options) if spec.metadata["kind"] is int}
    no_work = {"colluding", "local_steps", "block_size", "checkpoint_every", "seed", "graph_seed", "index_base"}
    assert counts - set(LIMITS) == {*BUDGETS, *no_work}


@pytest.mark.parametrize(("name", "most"), LIMITS.items())
def test_a_limit_is_in_the_manual_and_holds_for_every_source(tmp_path, name, most):
    assert re.search(rf"\|.*`{flag(name)}`.*\| {most:,}[ ;]", (ROOT / "docs/training.md").read_text())
    assert getattr(Options(**{name: most}), name) == most
    for options in from_each_source(tmp_path, name, str(most + 1)):
        with pytest.raises(InputError, match=f"{flag(name)} is {most + 1:,}; the limit is {most:,}"):
            options()


@pytest.mark.parametrize(("setting", "message"), [("parts=1e9", "10,000,000"), ("k_in=1G", "1,000,000")])
def test_a_methods_own_count_has_a_limit(setting, message):
    with pytest.raises(InputError, match=f"is 1,000,000,000; the limit is {message}"):
        train(*classification(20), Options(algorithm="gt-saga", set=setting))


def test_a_stored_run_that_began_past_a_limit_resumes(tmp_path):
    def fit(name, **options):
        return train(*classification(20), Options(model="logistic", algorithm="dsgd", out=tmp_path / name, **options))

    fit("run", outer_loops=1)
    record = json.loads((tmp_path / "run/run.json").read_text())
    record["asked"]["pairs"] = record["resolved"]["pairs"] = 10**9
    (tmp_path / "run/run.json").write_text(json.dumps(record))
    resumed = fit("run", outer_loops=2, max_rounds=10**30, resume=True)
    assert resumed.summary["options"]["pairs"] == 10**9
    assert resumed.x.tolist() == fit("whole", outer_loops=2).x.tolist()


@pytest.mark.parametrize(
    ("name", "written", "number"),
    [
        ("max_bytes", "10MB", 10**7),
        ("max_bytes", "1.5 GiB", 3 * 2**29),
        ("max_bytes", "4.1mb", 4_100_000),
        ("max_bytes", 1e6, 10**6),
        ("max_gradients", "2.5M", 2_500_000),
        ("max_rounds", "1e23", 10**23),
        ("outer_loops", "1_000", 1000),
        ("hidden", 32.0, 32),
        ("seed", 0.0, 0),
    ],
)
def test_whole_numbers_as_people_write_them(tmp_path, name, written, number):
    for options in from_each_source(tmp_path, name, written):
        value = getattr(options(), name)
        assert (value, type(value)) == (number, int)


@pytest.mark.parametrize(
    ("name", "written"),
    [("max_bytes", "10Mb"), ("max_rounds", "10MB"), ("hidden", "3,4"), ("k_in", 2.5), ("repeats", "1e999999999")],
)
def test_what_is_no_whole_number_is_never_rounded(tmp_path, name, written):
    for options in from_each_source(tmp_path, name, written):
        with pytest.raises(InputError, match=f"{flag(name)} must be a whole number"):
            options()


def test_an_unknown_model_is_told_of_auto():
    with pytest.raises(InputError, match="Use auto, logistic, softmax"):
        train(*classification(20), Options(model="atuo"))


def test_without_torch_its_names_say_what_to_install(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("torch.") or name.startswith("destress_mpi.pytorch.")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(ModuleNotFoundError, match=r"TorchModel needs PyTorch.*pip install torch"):
        from destress_mpi import TorchModel  # noqa: F401


def test_the_manual_has_every_option_and_public_name():
    manual = "".join(page.read_text() for page in ROOT.glob("docs/*.md"))
    words = set(re.findall(r"[\w-]+", manual.replace("--no-", "--")))
    assert {flag(spec.name) for spec in fields(Options)} | set(destress_mpi.__all__) <= words
