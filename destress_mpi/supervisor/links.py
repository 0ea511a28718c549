"""Whether one host reaches another. Keepers run this, since the supervisor may well reach both."""

import os
import socket
from concurrent.futures import ThreadPoolExecutor

SSH_PORT = 22
TIMEOUT = 2.5  # seconds; TCP repeats a lost first packet after 1 s
AT_ONCE = 192  # far below the usual limit of 1,024 open files


def own_addresses() -> tuple[list[str], int]:
    """What others might reach this host by, and a port that they may try. Its name in the list may be ssh's alone."""
    login = os.environ.get("SSH_CONNECTION", "").split()
    if not login:
        return [socket.gethostname()], SSH_PORT
    *_client, address, port = login
    return [socket.gethostname(), address], int(port)


def which_answer(targets: list[tuple[str, int]]) -> list[bool]:
    """For each address and port, whether packets come back."""
    with ThreadPoolExecutor(AT_ONCE) as pool:
        return list(pool.map(_answers, targets))


def _answers(target: tuple[str, int]) -> bool:
    """A refusal is an answer too."""
    address, port = target
    try:
        socket.create_connection((address, port), TIMEOUT).close()
    except (OSError, UnicodeError) as error:  # the latter for a name that DNS could not hold
        return isinstance(error, ConnectionError)
    return True
