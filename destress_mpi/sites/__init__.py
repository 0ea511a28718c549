"""--sites: training between parties that do not trust each other, over gRPC with mutual TLS, and with no server.

    cards       who the sites are; their keys
    terms       what they must agree on before they share anything
    roster      from a site's options to its part in the run: who is present, and who is whose neighbour
    frames      all that can travel on a link
    line        the numbered frames to and from one neighbour, which outlast a dropped connection
    mesh        a site's lines: meeting, waiting, starting over and leaving
    transport   the gRPC server and dialers that keep the lines connected
    carrier     sums and gathers along a spanning tree, and rounds; `team` adds what stays at a site
    running     a job's attempts
    doctor      testing the links

Only a job with --sites imports any of it.
"""

import os
from importlib.util import find_spec

from ..errors import InputError

if not (find_spec("grpc") and find_spec("cryptography")):
    raise InputError("sites need the packages grpcio and cryptography. Install them, as with `pip install '.[sites]'`.")

# gRPC reads these as it loads. It would log each handshake that it refuses, and stall the forks of --workers.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
