"""PyTorch's DistributedDataParallel with gloo and Adam, on the same network and shards. mpirun only starts it."""

import time
from datetime import timedelta
from pathlib import Path

import torch
from torch import distributed, nn

from destress_mpi import Options
from destress_mpi.data.shard import load_shard
from destress_mpi.data.store import Part
from destress_mpi.formats.hdf5 import reading
from destress_mpi.runtime.launcher import launch

from .jobs import answer
from .pooled import Samples, batches

STEP_ROWS = 2000  # over all processes, so that a rate suits any number of them
MOST_STEPS = 1500  # A run that needs more is stopped there.
CHECK_EVERY = 10  # steps; checking more often would end a run a little sooner, but slow the benchmark down


def to_accuracy(
    data: str, rates: list[float], seeds: list[int], target: float, rendezvous_file: str
) -> list[dict[str, float]]:
    """For each rate and seed, the loop's seconds and steps until the test accuracy is reached."""
    job = launch()
    torch.set_num_threads(1)
    distributed.init_process_group(
        "gloo",
        init_method=Path(rendezvous_file).absolute().as_uri(),
        timeout=timedelta(minutes=10),
        world_size=job.size,
        rank=job.rank,
    )
    shard = load_shard(data, Options(partition="label", dtype="float32"), [job.rank], job.size).train
    train = Samples(torch.tensor(shard.rows), torch.tensor(shard.labels).long())
    test = _test_samples(data, job.rank)
    results = [_train(train, test, rate, seed, target) for rate in rates for seed in seeds]
    distributed.destroy_process_group()
    return results


def _test_samples(data: str, rank: int) -> Samples:
    """Rank 0 gets them all, and the others none."""
    chosen = slice(None) if rank == 0 else slice(0)
    with reading(data) as file:
        test = Part(data, file["test"])
        return Samples(torch.tensor(test.rows(chosen, "float32")), torch.tensor(test.labels(chosen)))


def _train(train: Samples, test: Samples, rate: float, seed: int, target: float) -> dict[str, float]:
    """One run. Measuring the accuracy is not timed."""
    torch.manual_seed(seed)
    features = train.inputs.shape[1]
    network = nn.Sequential(nn.Linear(features, 64), nn.Sigmoid(), nn.Linear(64, 10))
    model = nn.parallel.DistributedDataParallel(network)
    optimiser = torch.optim.Adam(model.parameters(), rate, fused=True)
    stream = batches(len(train.inputs), STEP_ROWS // distributed.get_world_size())

    seconds = 0.0
    steps = 0
    reached = False
    while steps < MOST_STEPS and not reached:
        started = time.perf_counter()
        for _ in range(CHECK_EVERY):
            batch = next(stream)
            optimiser.zero_grad()
            loss = nn.functional.cross_entropy(model(train.inputs[batch]), train.classes[batch])
            loss.backward()
            optimiser.step()
        seconds += time.perf_counter() - started
        steps += CHECK_EVERY
        reached = _has_accuracy(network, test, target)
    gradients = steps * STEP_ROWS // distributed.get_world_size()
    return {"rate": rate, "seed": seed, "seconds": seconds, "steps": steps, "gradients": gradients}


def _has_accuracy(network: nn.Module, test: Samples, target: float) -> bool:
    """Rank 0's answer, on every rank."""
    with torch.no_grad():
        predictions = network(test.inputs).argmax(1)
    accuracy = (predictions == test.classes).float().mean()
    distributed.broadcast(accuracy, 0)
    return bool(accuracy >= target)


if __name__ == "__main__":
    answer(globals())
