import re
from dataclasses import fields

import pytest

import destress_mpi
from destress_mpi import InputError, Options
from destress_mpi.config import read_config
from destress_mpi.options import flag
from tests.support.jobs import ROOT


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


def test_the_manual_has_every_option_and_public_name():
    manual = "".join(page.read_text() for page in ROOT.glob("docs/*.md"))
    words = set(re.findall(r"[\w-]+", manual.replace("--no-", "--")))
    assert {flag(spec.name) for spec in fields(Options)} | set(destress_mpi.__all__) <= words
