"""gRPC with mutual TLS. A site's server trusts only the cards, and a dialer only the card of the site that it calls."""

import errno
import queue
import socket
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

import grpc

from ..errors import InputError, printable
from .cards import TLS_NAME, Card, Key
from .frames import MOST_FRAME_BYTES, pack
from .mesh import Connection, Mesh

SERVICE = "destress.Site"
LINK = f"/{SERVICE}/Link"
PROBE = f"/{SERVICE}/Probe"
REDIAL_SECONDS = (0.05, 1.0)  # the first pause, and the longest
CLOSING_SECONDS = 1.0
THREADS_FOR_EACH_SITE = 3  # its stream, one that has yet to be found dead, and a probe
SETTINGS = (
    # Beyond this gRPC drops the connection, and does not tell a server why. Up to it, the frame's sender can be named.
    ("grpc.max_receive_message_length", 16 * MOST_FRAME_BYTES),
    # Pings find a dead connection, and keep a firewall from cutting an idle one.
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 20_000),
    ("grpc.http2.ping_timeout_ms", 20_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
    ("grpc.http2.lookahead_bytes", 2**23),  # or a long message would wait for the window to grow, trip by trip
    ("grpc.so_reuseport", 0),  # or two processes would share a port without a word
    ("grpc.enable_http_proxy", 0),
    ("grpc.use_local_subchannel_pool", 1),  # so that a new channel dials at once, whatever the last one met
    ("grpc.enable_retries", 0),
)
CLOSED = "nothing listens at {address}: its command has not started, or the port is closed"
# By a word of gRPC's message, in lower case.
CAUSES = {
    "connection refused": CLOSED,
    "larger than max": "{address} has sent a frame that is far too long",
    "dns": "the name in {address} cannot be looked up",
    "resolv": "the name in {address} cannot be looked up",
    "verify": "{address} has another key than the card that this site has of it",
    "no route": "{address} cannot be reached",
    "unreachable": "{address} cannot be reached",
    "ping": "{address} has stopped answering",
    "keepalive": "{address} has stopped answering",
    "time": "{address} does not answer: a firewall may have closed the port",
    "deadline": "{address} does not answer: a firewall may have closed the port",
    "wrong_version": "another program listens at {address}",
}
HUNG_UP = "{address} hung up: it has just ended, or does not have this site's card, or its clock is wrong"

Handler = Callable[..., Any]  # it gets the caller's name first


def cause_of(error: grpc.RpcError, address: str | None) -> str:
    """Why a call failed, in words."""
    details = printable(str(error.details())).lower().replace(str(address).lower(), "")
    words = next((words for sign, words in CAUSES.items() if sign in details), HUNG_UP)
    return words.format(address=address)


def dials(caller: Card, called: Card) -> bool:
    """Of two neighbours, which one opens the connection."""
    return bool(called.address) and (not caller.address or caller.name > called.name)


def open_channel(key: Key, called: Card) -> grpc.Channel:
    credentials = grpc.ssl_channel_credentials(called.pem, key.private_pem, key.card.pem)
    settings = [*SETTINGS, ("grpc.ssl_target_name_override", TLS_NAME)]
    return grpc.secure_channel(f"dns:///{called.address}", credentials, settings)


@contextmanager
def serving(key: Key, cards: list[Card], probe: Handler, link: Handler | None = None) -> Iterator[None]:
    """Listen meanwhile, if the site has an address."""
    if not (key.card.address and key.listen):
        yield
        return
    others = [card for card in cards if card != key.card]

    def for_members(handler: Handler) -> Handler:
        def call(request: Any, context: grpc.ServicerContext) -> Any:
            shown = [pem.strip() for pem in context.auth_context().get("x509_pem_cert", ())]
            for card in others:
                if shown == [card.pem.strip()]:
                    return handler(card.name, request)
            context.abort(grpc.StatusCode.UNAUTHENTICATED, "no such card")

        return call

    methods: dict[str, Any] = {"Probe": grpc.unary_unary_rpc_method_handler(for_members(probe))}
    if link:
        methods["Link"] = grpc.stream_stream_rpc_method_handler(for_members(link))
    handlers = [grpc.method_handlers_generic_handler(SERVICE, methods)]
    calls = THREADS_FOR_EACH_SITE * len(cards)
    threads = ThreadPoolExecutor(calls)
    server = grpc.server(threads, handlers, options=SETTINGS, maximum_concurrent_rpcs=calls)
    roots = b"".join(card.pem for card in others)
    credentials = grpc.ssl_server_credentials([(key.private_pem, key.card.pem)], roots, require_client_auth=True)
    try:
        server.add_secure_port(key.listen, credentials)
    except RuntimeError as error:
        raise InputError(f"cannot listen at {key.listen}: {_why_not_bound(key.listen)}.") from error
    server.start()
    try:
        yield
    finally:
        server.stop(CLOSING_SECONDS).wait()
        threads.shutdown(wait=False)


def _why_not_bound(listen: str) -> str:
    """gRPC does not say."""
    host, _, port = listen.rpartition(":")
    try:
        socket.create_server(("" if host == "[::]" else host.strip("[]"), int(port))).close()
    except OSError as error:
        if error.errno == errno.EACCES:
            return "only root may use a port below 1024"
        if error.errno != errno.EADDRINUSE:
            return "this machine has no such address. Correct `listen` in the key's file"
    return "the port is busy. End the program that has it, which may be this site's own earlier command"


@contextmanager
def connecting(mesh: Mesh, key: Key, cards: list[Card], neighbours: list[Card], probe: Handler) -> Iterator[None]:
    """Keep the mesh's lines connected meanwhile."""
    dialers = [_Dialer(mesh, key, card) for card in neighbours if dials(key.card, card)]
    with serving(key, cards, probe, lambda site, messages: _answer(mesh, site, messages)):
        for dialer in dialers:
            dialer.start()
        try:
            yield
        finally:
            for dialer in dialers:
                dialer.end()


def _answer(mesh: Mesh, site: str, messages: Iterator[bytes]) -> Iterator[bytes]:
    first = next(messages, None)
    if first is None:
        return
    connection, hello = mesh.greet(site, first)

    def take_in(connection: Connection) -> None:
        with suppress(grpc.RpcError):
            mesh.take_in(connection, messages)

    if connection:
        threading.Thread(target=take_in, args=(connection,), daemon=True).start()
    yield pack(hello)
    if connection:
        yield from mesh.outgoing(connection)


class _Dialer(threading.Thread):
    """Calls one neighbour, again and again."""

    def __init__(self, mesh: Mesh, key: Key, called: Card) -> None:
        super().__init__(daemon=True)
        self._mesh = mesh
        self._key = key
        self._called = called
        self._ended = threading.Event()
        self._call: Any = None

    def run(self) -> None:
        site = self._called.name
        shortest, longest = REDIAL_SECONDS
        pause = shortest
        while self._mesh.wants_call(site) and not self._ended.is_set():
            with open_channel(self._key, self._called) as channel:
                try:
                    if self._talk(channel):
                        pause = shortest
                except grpc.RpcError as error:
                    self._failed(error)
            self._ended.wait(pause)
            pause = min(2 * pause, longest)

    def _talk(self, channel: grpc.Channel) -> bool:
        """Whether the call was taken."""
        site = self._called.name
        greeted: queue.SimpleQueue[Connection | None] = queue.SimpleQueue()

        def outgoing() -> Iterator[bytes]:
            yield pack(self._mesh.hello(site))
            connection = greeted.get()
            if connection:
                yield from self._mesh.outgoing(connection)

        connection = None
        try:
            self._call = channel.stream_stream(LINK)(outgoing())
            first = None if self._ended.is_set() else next(self._call, None)
            if first is not None:
                connection, _ = self._mesh.greet(site, first)
        finally:
            greeted.put(connection)
        if connection:
            self._mesh.take_in(connection, self._call)
        return connection is not None

    def _failed(self, error: grpc.RpcError) -> None:
        site = self._called.name
        if error.code() == grpc.StatusCode.UNIMPLEMENTED:
            self._mesh.note_trouble(site, "it is running `doctor`")
        else:
            self._mesh.note_trouble(site, cause_of(error, self._called.address))

    def end(self) -> None:
        self._ended.set()
        if self._call:
            self._call.cancel()
        self.join(CLOSING_SECONDS)
