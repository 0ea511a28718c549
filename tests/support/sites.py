"""Sites on the loopback address, with keys that are made for the test."""

import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import numpy as np

from destress_mpi.sites.cards import make_key, write_key
from tests.support import jobs
from tests.support.problems import classification, write_table

NAMES = ("ash", "birch", "cedar", "dogwood")


def free_addresses(count):
    with ExitStack() as cleanup:
        sockets = [cleanup.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{each.getsockname()[1]}" for each in sockets]


class Relay:
    """Stands between a site's address and the port that it listens at. It keeps what passes, and can cut it off."""

    def __init__(self, target):
        host, port = target.split(":")
        self._target = (host, int(port))
        self._server = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._server.getsockname()[1]}"
        self.capture = []
        self._sockets = []
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                caller, _ = self._server.accept()
                try:
                    called = socket.create_connection(self._target)
                except OSError:
                    caller.close()
                    continue
                self._sockets += [caller, called]
                for source, sink in ((caller, called), (called, caller)):
                    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pass_on, args=(source, sink, bytearray()), daemon=True).start()

    def _pass_on(self, source, sink, passed):
        self.capture.append(passed)
        with suppress(OSError):
            while chunk := source.recv(2**16):
                passed += chunk
                sink.sendall(chunk)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)

    def cut(self):
        sockets, self._sockets = self._sockets, []
        for each in sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def close(self):
        self._server.shutdown(socket.SHUT_RDWR)
        self.cut()


def behind_relays(home, cleanup):
    """Four sites, and the relays of the two that have an address."""
    listens = dict(zip(NAMES, free_addresses(2), strict=False))
    relays = [Relay(listen) for listen in listens.values()]
    for relay in relays:
        cleanup.callback(relay.close)
    addresses = {name: relay.address for name, relay in zip(listens, relays, strict=True)}
    return Sites(home, addresses=addresses, listens=listens), relays


class Sites:
    """Each has a folder of its own, with its key and all cards. By default the first two have an address."""

    def __init__(self, home, count=4, addresses=None, listens=None):
        self.home = home
        self.names = NAMES[:count]
        addresses = addresses or dict(zip(self.names, free_addresses(min(2, count - 1)), strict=False))
        self.keys = {name: make_key(name, addresses.get(name), (listens or {}).get(name)) for name in self.names}
        for name, key in self.keys.items():
            (home / name / "cards").mkdir(parents=True)
            write_key(key, home / name)
        for key in self.keys.values():
            self.hand_out(key.card)

    def hand_out(self, card, to=None):
        for name in to or self.names:
            (self.home / name / "cards" / f"{card.name}.card").write_bytes(card.pem)

    def access(self, name):
        """The two options."""
        return {"sites": self.home / name / "cards", "key": self.home / name / f"{name}.key"}

    def each(self, work, names=None):
        """Call it with each site's number and name, all at once. Gives the results, or the errors."""
        with ThreadPoolExecutor(len(self.names)) as threads:
            calls = [threads.submit(work, self.names.index(name), name) for name in names or self.names]
            return [call.exception() or call.result() for call in calls]

    def write_tables(self, rows=40):
        """At each site as secret-NAME.csv, and for a job of one process as RANK.csv."""
        features, labels = classification(rows * len(self.names), 3)
        for number, name in enumerate(self.names):
            own = slice(rows * number, rows * (number + 1))
            columns = {f"measurement_{place}": values for place, values in enumerate(features[own].T)}
            columns |= {"ward": np.resize(["east", "west", "north"], rows), "label": labels[own]}
            for path in (self.home / name / f"secret-{name}.csv", self.home / f"{number}.csv"):
                write_table(path, **columns)

    def command(self, name, *words):
        return jobs.on_ranks(None, "-m", "destress_mpi", *words, "--sites", "cards", "--key", f"{name}.key")

    def start(self, name, *words, before=()):
        """Its command line, in its folder and with no MPI. `before` is a command that runs it."""
        command = [*before, *self.command(name, *words)]
        return jobs.Job(command, cwd=self.home / name, env={"MPI4PY_LIBMPI": jobs.NO_MPI, "OMP_NUM_THREADS": "1"})

    def train(self, name, *words, **more):
        return self.start(name, "--data", f"secret-{name}.csv", *words, **more)
