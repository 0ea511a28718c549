"""Strangers, onlookers, cut links, and members that send wrong messages."""

import json
import sys
from contextlib import ExitStack

import grpc
import numpy as np
import pytest

from destress_mpi import Options, RunError, train
from destress_mpi.data.scaling import Moments
from destress_mpi.runtime import team
from destress_mpi.sites import mesh, transport
from destress_mpi.sites.cards import TLS_NAME, make_key
from destress_mpi.sites.frames import MOST_FRAME_BYTES, Hello, pack
from tests.support import jobs
from tests.support.problems import shards
from tests.support.sites import Sites, behind_relays

DATA = shards([20, 31, 12, 25], classes=3)
COMMON = {"hidden": 3, "outer_loops": 4, "inner_steps": 3, "timeout": 15}
pytestmark = pytest.mark.timeout(90)


@pytest.fixture(autouse=True)
def short_farewells(monkeypatch):
    monkeypatch.setattr(mesh, "FAREWELL_SECONDS", 2.0)


def fit(sites, at_loop=None, **options):
    """`at_loop` is called at the first site after each outer loop."""

    def work(number, name):
        callback = at_loop if number == 0 else None
        return train(*DATA[number], Options(**sites.access(name), **COMMON | options), callback=callback)

    return sites.each(work)


def test_an_onlooker_sees_no_name_and_no_value(tmp_path):
    with ExitStack() as cleanup:
        sites, relays = behind_relays(tmp_path, cleanup)
        sites.write_tables()

        def work(_, name):
            return train(options=Options(**sites.access(name), **COMMON, data=tmp_path / name / f"secret-{name}.csv"))

        runs = sites.each(work)
    capture = b"".join(passed for relay in relays for passed in relay.capture)
    weight = runs[0].x[:1].tobytes()
    assert len(capture) > 20_000
    assert not any(word in capture for word in (b"measurement", b"north", b"dogwood", b"--hidden", weight))


def test_cut_links_change_no_bit(tmp_path):
    with ExitStack() as cleanup:
        sites, relays = behind_relays(tmp_path, cleanup)
        whole = fit(sites)
        cut = fit(sites, lambda progress: relays[progress.outer % 2].cut())
    assert all(np.array_equal(run.x, whole[0].x) for run in cut)


def test_long_messages_go_in_pieces_and_hold_the_sender_back(tmp_path, monkeypatch):
    whole = fit(Sites(tmp_path / "whole"), outer_loops=1)
    monkeypatch.setattr("destress_mpi.sites.line.PIECE_BYTES", 100)
    monkeypatch.setattr("destress_mpi.sites.line.MOST_UNREAD_PIECES", 2)
    assert all(np.array_equal(run.x, whole[0].x) for run in fit(Sites(tmp_path / "pieces"), outer_loops=1))


def test_strangers_are_refused_and_the_run_goes_on(tmp_path):
    sites = Sites(tmp_path)
    ash, birch, cedar, _ = sites.keys.values()
    stranger = make_key("cedar", None, None)
    settings = [("grpc.ssl_target_name_override", TLS_NAME), ("grpc.enable_http_proxy", 0)]
    pairs = [(None, None), (stranger.private_pem, stranger.card.pem), (birch.private_pem, cedar.card.pem)]
    refusals = []

    def call(progress):
        if progress.outer != 1:
            return
        channels = [grpc.insecure_channel(ash.card.address, settings)]
        for private, card in pairs:
            credentials = grpc.ssl_channel_credentials(ash.card.pem, private, card)
            channels.append(grpc.secure_channel(ash.card.address, credentials, settings))
        for channel in channels:
            with channel, pytest.raises(grpc.RpcError) as caught:
                next(channel.stream_stream(transport.LINK)(iter([pack(Hello("x", None, 9, 0, {}))]), timeout=5))
            refusals.append(caught.value.code())

    runs = fit(sites, call)
    assert len(refusals) == 4 and grpc.StatusCode.DEADLINE_EXCEEDED not in refusals
    assert [run.status for run in runs] == ["completed"] * 4


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("round", lambda kind, message: (kind, message + b"12345678"), "its round has"),
        ("sum", lambda kind, message: ("round", message), "came in place of a 'sum'"),
        ("gather", lambda kind, message: (kind, b"\xc1"), "wrong message"),
    ],
    ids=["size", "kind", "type"],
)
def test_a_wrong_message_ends_the_run_and_names_its_sender(tmp_path, monkeypatch, kind, change, message):
    def send(self, site, sent_kind, content, original=mesh.Mesh.send):
        is_changed = (self.name, sent_kind) == ("cedar", kind)
        original(self, site, *(change(sent_kind, content) if is_changed else (sent_kind, content)))

    monkeypatch.setattr(mesh.Mesh, "send", send)
    for error in fit(Sites(tmp_path)):
        assert isinstance(error, RunError) and str(error).startswith("cedar sent") and message in str(error)


def test_so_does_an_array_of_the_wrong_shape(tmp_path, monkeypatch):
    def gather(self, value, kind, doing, original=team.Team.gather):
        if self.rank == 2 and kind == list[Moments]:
            value = [Moments.empty(1)]
        return original(self, value, kind, doing)

    monkeypatch.setattr(team.Team, "gather", gather)
    assert all("cedar sent a wrong message while loading" in str(error) for error in fit(Sites(tmp_path), scale="max"))


@pytest.mark.parametrize("sender", ["ash", "birch"])  # the called end, and the calling one
def test_and_a_frame_past_the_limit(tmp_path, monkeypatch, sender):
    def outgoing(self, connection, original=mesh.Mesh.outgoing):
        if self.name == sender:
            yield bytes(MOST_FRAME_BYTES + 1)
        yield from original(self, connection)

    monkeypatch.setattr(mesh.Mesh, "outgoing", outgoing)
    errors = dict(zip(("ash", "birch"), fit(Sites(tmp_path, 2), timeout=3), strict=True))
    del errors[sender]
    assert all(f"{sender} sent" in str(error) and "a wrong message" in str(error) for error in errors.values())


@pytest.mark.lengthy
def test_the_reader_bears_broken_and_oversized_input():
    job = jobs.finish(jobs.Job([sys.executable, "-m", "tests.support.broken_messages"], cwd=jobs.ROOT), timeout=80)
    outcomes = json.loads(job.output)
    assert outcomes["refused"] > 10_000 and outcomes["read"] > 500 and outcomes["imported"] == []


@pytest.mark.lengthy
def test_a_job_without_sites_or_epsilon_imports_none_of_them(tmp_path):
    job = jobs.run(2, "--outer-loops=1", cwd=tmp_path, env={"PYTHONPROFILEIMPORTTIME": "1"})
    imported = [line.rpartition("|")[2].strip() for line in job.output.splitlines()]
    assert "destress_mpi.job.pipeline" in imported
    extras = ("grpc", "cryptography", "dp_accounting", "destress_mpi.sites", "destress_mpi.privacy")
    assert not [name for name in imported if name.startswith(extras)]
