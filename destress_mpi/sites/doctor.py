"""`doctor --sites`: testing each link that can exist. The end that dials measures, and tells the other."""

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import grpc

from ..errors import InputError, printable
from ..runtime.messages import MessageError
from .cards import Card, Key, read_cards, read_key
from .frames import PIECE_BYTES, Probe, Terms, pack, unpack
from .terms import common_terms, difference
from .transport import CLOSED, PROBE, cause_of, dials, open_channel, serving

PAUSE = 0.3  # seconds between calls
CALL_SECONDS = 5.0
TRIPS = 5  # the quickest counts as the delay
SPEED_SECONDS = 1.0  # for which pieces are sent, one after the other
WRONG_CLOCK = 300.0  # seconds
NO_CALL = "it has not called. Run `doctor` there at the same time, which says why if it cannot"


class Finding(NamedTuple):
    """One line of the report."""

    level: str
    topic: str
    text: str


def answer_probe(terms: Terms, site: str, message: bytes, heard: dict[str, Probe] | None = None) -> bytes:
    """A site that trains answers too. A caller's last probe goes into `heard`, with its clock as an offset."""
    with suppress(MessageError):
        probe = unpack(message)
        if heard is not None and isinstance(probe, Probe) and probe.verdict:
            probe.clock -= time.time()
            heard[site] = probe
    return pack(Probe(time.time(), terms))


def examine_links(folder: Path, key_path: Path, seconds: float) -> Iterator[Finding]:
    """The other sites have so many seconds to start their own `doctor`, or their training."""
    key = read_key(key_path)
    cards = read_cards(folder, key)
    for card in cards:
        try:
            card.check_dates()
            yield Finding("ok", "card", card.line())
        except InputError as error:
            yield Finding("error", "card", str(error))
            return
    others = [card for card in cards if card != key.card and (card.address or key.card.address)]
    if not others:
        raise InputError(
            "no site has an address. One needs a new card, from `destress-mpi key NAME --address HOST:PORT`."
        )

    terms = common_terms(cards)
    heard: dict[str, Probe] = {}
    deadline = time.monotonic() + seconds
    with serving(key, cards, partial(answer_probe, terms, heard=heard)), ThreadPoolExecutor(len(others)) as threads:
        if key.card.address:
            yield Finding("ok", "port", f"listening at {key.listen}")
        yield from threads.map(partial(_examine, key, terms, heard, deadline), others)


def _examine(key: Key, terms: Terms, heard: dict[str, Probe], deadline: float, other: Card) -> Finding:
    trouble = None
    while True:
        if dials(key.card, other):
            try:
                heard[other.name] = _measure(key, terms, other)
            except grpc.RpcError as error:
                cause = cause_of(error, other.address)
                has_just_ended = trouble and cause == CLOSED.format(address=other.address)
                trouble = trouble if has_just_ended else cause
            except MessageError as error:
                return Finding("error", other.name, f"it sent a wrong message: {error}")
        if other.name in heard:
            return _judge(key.card.name, terms, other.name, heard[other.name])
        if time.monotonic() > deadline:
            return Finding("error", other.name, trouble or NO_CALL)
        time.sleep(PAUSE)


def _judge(name: str, terms: Terms, other: str, probe: Probe) -> Finding:
    differs = difference(name, terms, other, probe.terms)
    if differs:
        return Finding("error", other, printable(differs))
    if not abs(probe.clock) <= WRONG_CLOCK:
        way = "ahead of" if probe.clock > 0 else "behind"
        return Finding(
            "error", other, f"its clock is {abs(probe.clock) / 60:,.0f} minutes {way} this one. Set both right"
        )
    return Finding("ok", other, printable(probe.verdict))


def _measure(key: Key, terms: Terms, other: Card) -> Probe:
    """The other site's answer, with its clock as an offset, and the verdict."""
    with open_channel(key, other) as channel:
        call: Callable[..., bytes] = channel.unary_unary(PROBE)

        def trip(padding: bytes = b"") -> float:
            started = time.perf_counter()
            call(pack(Probe(time.time(), {}, padding=padding)), timeout=CALL_SECONDS * (10 if padding else 1))
            return time.perf_counter() - started

        delay = min(trip() for _ in range(TRIPS))
        fastest = math.inf
        end = time.monotonic() + SPEED_SECONDS
        while time.monotonic() < end:
            fastest = min(fastest, trip(bytes(PIECE_BYTES)))
        speed = PIECE_BYTES / fastest  # with the delay in it, so that a stream of pieces does better
        verdict = f"{1e3 * delay:,.1f} ms there and back, at least {speed / 1e6:,.1f} MB/s"
        answer = unpack(call(pack(Probe(time.time(), terms, verdict)), timeout=CALL_SECONDS))
    if not isinstance(answer, Probe):
        raise MessageError(f"a {type(answer).__name__} came in place of a Probe")
    return Probe(answer.clock - time.time(), answer.terms, verdict)
