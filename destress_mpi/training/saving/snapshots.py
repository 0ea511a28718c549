"""The agents' memory as named arrays, for going back to an earlier loop and for checkpoints."""

import numpy as np

from ...arrays import Array
from ...storage.checkpoints import Checkpoint, Snapshot, prefixed, with_prefix
from ..agents import Agents
from ..channels import Channels
from ..contract import State


def model_of(snapshot: Snapshot) -> Snapshot:
    """The part of a snapshot that makes a model: the iterates `x`, and the `statistics` if there are any."""
    model = {"x": snapshot["state.x"]}
    if "statistics" in snapshot:
        model["statistics"] = snapshot["statistics"]
    return model


class Snapshots:
    """A snapshot has these arrays. None is copied, since none is ever changed in place.

        state.NAME, number.NAME    the arrays and the plain numbers of the method's state
        rule.NAME                  the step rule's memory
        sent.NAME                  what compression knows the neighbours to have
        notes.NAME                 steering's arrays
        statistics                 the model's own, such as those of batch normalisation
        drawn, visits              the draw of --output uniform

    Counters and random streams are not in it: a run that goes back has still spent its rounds, and draws new batches.
    A checkpoint holds those too.
    """

    def __init__(self, agents: Agents, spares_memory: bool) -> None:
        self._agents = agents
        self.spares_memory = spares_memory
        self.notes: Snapshot = {}

    def take(self, state: State) -> Snapshot:
        agents = self._agents
        arrays = with_prefix("rule.", agents.rule_memory) | with_prefix("notes.", self.notes)
        for name, value in state._asdict().items():
            if isinstance(value, np.ndarray | np.generic):
                arrays[f"state.{name}"] = np.asarray(value)
            elif value is not None:
                arrays[f"number.{name}"] = np.asarray(value)
        if agents.draws_output:
            arrays["drawn"] = agents.uniform_draw.x
            arrays["visits"] = np.asarray(agents.uniform_draw.visits)
        if agents.loss.model.statistics is not None:
            arrays["statistics"] = np.array(agents.loss.statistics)
        if agents.mixer.compressor:
            arrays |= with_prefix("sent.", agents.mixer.compressor.memory)
        return arrays

    def to_go_back_to(self, state: State) -> Snapshot:
        """What steering keeps of a loop. To spare memory that is just the model, from which the method starts anew."""
        arrays = self.take(state)
        if self.spares_memory:
            return {name: arrays[name] for name in ("state.x", "statistics") if name in arrays}
        return arrays

    def forget_all_but(self, arrays: Snapshot) -> Array:
        """Go back to a snapshot that is just a model, and give its iterates."""
        self._agents.rule_memory = {}
        self.notes = {}
        if "statistics" in arrays:
            self._agents.loss.statistics = list(arrays["statistics"])
        return arrays["state.x"]

    def return_to(self, arrays: Snapshot, like: State) -> State:
        """Put the agents' memory back, and give the method's state, which has the type of `like`."""
        agents = self._agents
        agents.rule_memory = prefixed("rule.", arrays)
        self.notes = prefixed("notes.", arrays)
        if agents.draws_output:
            agents.uniform_draw.x = arrays["drawn"]
            agents.uniform_draw.visits = int(arrays["visits"])
        if "statistics" in arrays:
            agents.loss.statistics = list(arrays["statistics"])
        if agents.mixer.compressor:
            agents.mixer.compressor.memory = prefixed("sent.", arrays)
        values = {}
        for name, array in prefixed("state.", arrays).items():
            values[name] = array if array.ndim else array[()]  # a numpy scalar again
        for name, array in prefixed("number.", arrays).items():
            values[name] = array.item()
        return like._make(values.get(name) for name in like._fields)

    def save(self, checkpoint: Checkpoint) -> None:
        """What a checkpoint holds of the agents besides a snapshot."""
        agents = self._agents
        for counts, stream in zip(agents.ledger.own(), agents.sampler.states(), strict=True):
            checkpoint.own.append(counts | {"stream": stream})
        checkpoint.shared.update(
            agents.ledger.shared(),
            output_stream=agents.uniform_draw.rng.bit_generator.state,
            coins=agents.sampler.coins,
            channels=agents.channels.numbers,
            phases=agents.mixer.phases,
            learns_statistics=agents.loss.model.learns_statistics,
        )
        compressor = agents.mixer.compressor
        if compressor and compressor.start is not None and compressor.start is not agents.start:
            checkpoint.arrays["common_point"] = compressor.start  # a job builds the start again, but no other

    def restore(self, checkpoint: Checkpoint) -> None:
        agents = self._agents
        arrays, own, shared = checkpoint
        agents.ledger.restore(own, shared)
        agents.sampler.restore([values["stream"] for values in own], shared["coins"])
        agents.uniform_draw.rng.bit_generator.state = shared["output_stream"]
        agents.channels = Channels(shared["channels"])
        agents.mixer.phases = shared["phases"]
        agents.loss.model.learns_statistics = shared["learns_statistics"]
        if agents.mixer.compressor and "common_point" in arrays:
            agents.mixer.compressor.start = arrays["common_point"]
