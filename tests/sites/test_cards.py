"""Keys and cards, and `doctor`."""

import socket
from datetime import UTC, datetime, timedelta

import pytest

from destress_mpi import InputError
from destress_mpi.sites import doctor
from destress_mpi.sites.cards import make_key, read_cards, read_key, write_key
from destress_mpi.sites.frames import Probe, pack
from tests.support.sites import Sites

pytestmark = pytest.mark.timeout(60)


def test_the_key_is_its_owners_alone_and_is_never_written_over(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    output = cli("key", "ash", "--address", "ash.example:8443")
    key = read_key(tmp_path / "ash.key")
    assert (tmp_path / "ash.key").stat().st_mode & 0o777 == 0o600 and key.listen == "[::]:8443"
    assert key.card.fingerprint in output and "PRIVATE" not in (tmp_path / "ash.card").read_text() + repr(key)
    assert "exists" in cli("key", "ash", code=2)
    (tmp_path / "ash.key").chmod(0o640)
    with pytest.raises(InputError, match="chmod 600"):
        read_key(tmp_path / "ash.key")


@pytest.mark.parametrize(
    "words",
    [
        ["../ash"],
        ["none"],
        ["7"],
        ["ash", "--address", "ash"],
        ["ash", "--address", "a:99999"],
        ["ash", "--listen", "a:1"],
    ],
    ids=str,
)
def test_bad_names_and_addresses(tmp_path, monkeypatch, cli, words):
    monkeypatch.chdir(tmp_path)
    cli("key", *words, code=2)
    assert not list(tmp_path.iterdir())


def test_agents_follow_the_names_in_natural_order(tmp_path):
    keys = [make_key(name, None, None) for name in ("site10", "Site2", "alder")]
    for key in keys:
        write_key(key, tmp_path)
    assert [card.name for card in read_cards(tmp_path, keys[0])] == ["alder", "Site2", "site10"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda cards: (cards / "ash.card").unlink(), "lacks this site's own card"),
        (lambda cards: (cards / "birch.card").rename(cards / "elm.card"), "is the card of birch"),
        (lambda cards: (cards / "birch.card").write_text("birch"), "is damaged"),
        (
            lambda cards: (cards / "ash.card").write_bytes(make_key("ash", None, None).card.pem),
            "does not go with this key",
        ),
    ],
)
def test_a_wrong_folder_of_cards(tmp_path, change, message):
    sites = Sites(tmp_path)
    change(tmp_path / "ash/cards")
    with pytest.raises(InputError, match=message):
        read_cards(tmp_path / "ash/cards", sites.keys["ash"])


def findings(sites, names=None, seconds=1.5):
    """`seconds` may be a dict by the sites' names."""

    def work(_, name):
        own_seconds = seconds[name] if isinstance(seconds, dict) else seconds
        found = doctor.examine_links(*sites.access(name).values(), own_seconds)
        return "\n".join(" ".join(finding) for finding in found if finding.topic != "card" or finding.level != "ok")

    return [str(each) for each in sites.each(work, names)]


@pytest.fixture
def pair(tmp_path, monkeypatch):
    monkeypatch.setattr(doctor, "SPEED_SECONDS", 0.05)
    return Sites(tmp_path, 2)


def test_both_ends_hear_of_a_links_delay_and_speed(pair):
    at_ash, at_birch = findings(pair, seconds=20)
    assert "ok birch" in at_ash and "ok ash" in at_birch and "ms there and back" in at_ash and "MB/s" in at_birch


def test_a_closed_port_and_a_busy_one(pair):
    assert "or the port is closed" in findings(pair, ["birch"], seconds=0.1)[0]
    host, port = pair.keys["ash"].listen.split(":")
    with socket.create_server((host, int(port))):
        assert "the port is busy" in findings(pair, ["ash"])[0]


@pytest.mark.parametrize(
    ("name", "holder", "message"),
    [("ash", "birch", "has another key than the card"), ("birch", "ash", "this site's card")],
)
def test_a_wrong_card(pair, name, holder, message):
    pair.hand_out(make_key(name, pair.keys[name].card.address, None).card, to=[holder])
    at_ash, at_birch = findings(pair, seconds={"ash": 1.5, "birch": 0.7})  # ash outlasts the last call
    assert message in at_birch and "error birch it has not called" in at_ash


@pytest.mark.parametrize(("days", "message"), [(-800, "expired on"), (3, "Either this clock is wrong")])
def test_a_card_out_of_its_time(pair, days, message):
    pair.hand_out(make_key("birch", None, None, datetime.now(UTC) + timedelta(days=days)).card, to=["ash"])
    assert message in findings(pair, ["ash"])[0]


def test_a_wrong_clock(pair, monkeypatch):
    monkeypatch.setattr(doctor, "pack", lambda probe: pack(Probe(probe.clock + 1200, probe.terms, probe.verdict)))
    assert all("its clock is 20 minutes ahead" in found for found in findings(pair, seconds=20))
