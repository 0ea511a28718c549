"""Stored runs whose options mean something else today, and which therefore must not stand in a table."""

from pathlib import Path

from ..network.cycles import build_cycle
from ..storage.folder import NETWORK, RECORD, read_versioned
from ..storage.record import RunRecord


def why_outdated(folder: Path) -> str | None:
    """It goes by what the run does and not by its format version, which a resume raises."""
    if not (folder / RECORD).exists():
        return None
    record = RunRecord.read(folder / RECORD)
    if record.asked.algorithm == "dsgt" and record.resolved.algorithm == "diging":
        return "its dsgt is what is now called diging"
    topology = record.resolved.topology or ""
    if topology.startswith("base:") and (folder / NETWORK).exists():
        network = read_versioned(folder / NETWORK)
        stored = [part["edges"] for part in network.get("rounds", [network])]
        current = [weights.graph.edges.tolist() for weights in build_cycle(topology, record.agents) or []]
        if stored != current:
            return f"its {topology} has an earlier release's cycle"
    return None
