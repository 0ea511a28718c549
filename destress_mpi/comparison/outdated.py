"""Stored runs whose options mean something else today, and which therefore must not stand in a table."""

from pathlib import Path

from ..models.catalogue import LINEAR
from ..network.cycles import build_cycle
from ..options import Options
from ..storage.folder import NETWORK, RECORD, read_versioned, whole_network
from ..storage.record import RunRecord

STEERING_CORRECTED = 3  # the format version from which --tune chooses and steers as it does today


def why_outdated(folder: Path) -> str | None:
    """Why the run in this folder cannot stand for its options today; None if it can, or if there is none.

    This goes by what the run does and not by its format version, which a resume raises.
    """
    if not (folder / RECORD).exists():
        return None
    record = RunRecord.read(folder / RECORD)
    if record.asked.algorithm == "dsgt" and record.resolved.algorithm == "diging":
        return "its dsgt is what is now called diging"
    if record.asked.tune and (record.first_format < STEERING_CORRECTED or _lacked_second_order_steps(record.resolved)):
        return "its --tune was an earlier release's"
    topology = record.resolved.topology or ""
    if topology.startswith("base:") and _has_another_cycle(folder, topology, record.agents):
        return f"its {topology} has an earlier release's cycle"
    return None


def _lacked_second_order_steps(resolved: Options) -> bool:
    """Since it has had Newton steps and fitted mixing to choose from, --tune also settles --standard-errors."""
    return resolved.standard_errors is None and (resolved.model in LINEAR or resolved.step_rule == "quasi-newton")


def _has_another_cycle(folder: Path, topology: str, agents: int) -> bool:
    """Whether the stored edges of each round differ from those that the topology has today."""
    if not (folder / NETWORK).exists():
        return False
    network = whole_network(read_versioned(folder / NETWORK))
    stored_rounds = network.get("rounds", [network])  # A cycle of one round is stored as a fixed graph.
    stored = [part["edges"] for part in stored_rounds]
    current = [weights.graph.edges.tolist() for weights in build_cycle(topology, agents) or []]
    return stored != current
