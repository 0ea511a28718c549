"""Sites as their users start them."""

import shlex
import signal
import sys
from contextlib import ExitStack

import pytest

from tests.support import jobs
from tests.support.sites import Sites

pytestmark = pytest.mark.lengthy
OPTIONS = ("--hidden=3", "--inner-steps=3", "--outer-loops=150", "--checkpoint-every=5")


def folder(sites, name):
    return next((sites.home / name).glob(f"runs/*-{name}"), sites.home / "none")


def test_the_others_print_the_command_that_goes_on_without_a_lost_site(tmp_path):
    sites = Sites(tmp_path, 3)
    sites.write_tables()
    with ExitStack() as cleanup:
        own = {"ash": ["--out", "runs/given-ash"], "birch": [], "cedar": []}
        started = {name: cleanup.enter_context(sites.train(name, *OPTIONS, *own[name], "--timeout=5")) for name in own}
        jobs.eventually(lambda: len(jobs.metric_rows(folder(sites, "cedar"))) > 12)
        started.pop("cedar").process.kill()
        errors = {name: jobs.finish(job, code=1).errors for name, job in started.items()}
    commands = {name: shlex.split(error.partition(": destress-mpi ")[2]) for name, (error,) in errors.items()}
    assert all(words.count("--out") == 1 for words in commands.values())
    assert all(words[-2:] == ["--absent", "cedar"] for words in commands.values())
    resumed = [
        jobs.Job(jobs.on_ranks(None, "-m", "destress_mpi", *words), cwd=tmp_path / name)
        for name, words in commands.items()
    ]
    assert all("resuming after outer loop" in jobs.finish(job).output for job in resumed)
    assert jobs.summary(folder(sites, "birch"))["absent"] == [2]


def test_ctrl_c_at_one_site_stops_all_and_resume_finds_the_folder(tmp_path):
    sites = Sites(tmp_path, 2)
    sites.write_tables()
    with sites.train("ash", *OPTIONS) as ash:
        jobs.eventually(lambda: "waiting for birch" in ash.output)
        with sites.train("birch", *OPTIONS) as birch:
            jobs.eventually(lambda: len(jobs.metric_rows(folder(sites, "birch"))) > 3)
            birch.process.send_signal(signal.SIGINT)
            assert [job.wait(30).code for job in (ash, birch)] == [75, 75]
    for job in [sites.train(name, *OPTIONS, "--resume") for name in sites.names]:
        assert "completed after 150" in jobs.finish(job).output


def test_ctrl_c_ends_a_wait(tmp_path):
    sites = Sites(tmp_path, 2)
    sites.write_tables()
    with sites.train("birch") as birch:
        jobs.eventually(lambda: "waiting for ash" in birch.output)
        birch.process.send_signal(signal.SIGINT)
        assert birch.wait(10).code == 75


FACTORIES = """
import torch

def rows(agent, agents):
    generator = torch.Generator().manual_seed(agent)
    inputs = torch.randn(30 + agent, 2, 3, generator=generator)
    return torch.utils.data.TensorDataset(inputs, (inputs.sum((1, 2)) > 0).long())

def network(features, classes):
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(6, 4), torch.nn.ReLU(), torch.nn.Linear(4, classes))
"""


def test_a_torch_dataset_with_workers(tmp_path):
    pytest.importorskip("torch", reason="the torch extra is not installed")
    sites = Sites(tmp_path, 2)
    for place in (tmp_path, *(tmp_path / name for name in sites.names)):
        (place / "own.py").write_text(FACTORIES)
    words = ["--data=own:rows", "--model=own:network", "--tune", "--outer-loops=3", "--out=run"]
    started = [sites.start("ash", *words), sites.start("birch", *words, "--workers=1")]
    alone = [sys.executable, "-m", "destress_mpi", *words, "--agents=2", "--topology=hubs:0"]
    for job in [*started, jobs.Job(alone, cwd=tmp_path)]:
        jobs.finish(job)
    assert jobs.summary(tmp_path / "birch/run")["loss"] == pytest.approx(
        jobs.summary(tmp_path / "run")["loss"], rel=1e-5
    )
