"""What --tune reaches with only a budget. Nothing here is timed, so the runs share the cores."""

import sys
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from statistics import median
from typing import Any

import numpy as np

from destress_mpi import Options, train

from .jobs import ROOT, Row, Settings, side_by_side
from .rows import costs

MNIST_BUDGETS = {"--max-rounds 100": {"max_rounds": 100}, "--max-rounds 300": {"max_rounds": 300}}
MNIST_BUDGETS |= {"--max-bytes 40MB": {"max_bytes": 40_000_000}, "none": {}}
LINEAR: dict[str, dict[str, Any]] = {
    "a9a": {"data": "libsvm/a9a_01labels"},
    "spambase": {"data": "tables/spambase.data"},
    "wine quality, least squares": {"data": "tables/winequality-red.csv", "model": "least-squares"},
    "w8a, with 301 parameters": {"data": "libsvm/w8a"},
}
GRAPHS: dict[str, dict[str, Any]] = {
    "Erdős-Rényi": {},
    "the same, `--compress 8`": {"compress": 8},
    "the same, `--compress top:0.05`": {"compress": "top:0.05"},
    "the same, `--link-failure 0.2`": {"link_failure": 0.2},
    "the same, `--overlap`": {"overlap": True},
    "`one-peer`": {"topology": "one-peer"},
    "`base:1`": {"topology": "base:1"},
    "`grid`, 600 rounds": {"topology": "grid", "max_rounds": 600},
    "`path`, 2,000 rounds": {"topology": "path", "max_rounds": 2000},
}
TORCH_AGENTS = 4
RESIDUAL_GRADIENTS = 120_000
TRANSFORMER_GRADIENTS = 25_000
ADAM_BATCH = 64
ADAM_RATES = (0.001, 0.003, 0.01)
EXAMPLES = str(ROOT / "docs/examples")


def summary_of(options: dict[str, Any]) -> dict[str, Any]:
    return train(options=Options(**options)).summary


def _tuned(seeds: int, **options: Any) -> list[dict[str, Any]]:
    return side_by_side([partial(summary_of, options | {"tune": True, "seed": seed}) for seed in range(seeds)])


def _on_mnist(settings: Settings) -> dict[str, Any]:
    return {"data": settings.data, "agents": 20, "dtype": "float32", "partition": "label", "monitor": "off"}


def _accuracy(runs: list[dict[str, Any]]) -> str:
    return f"{median(run['test_accuracy'] for run in runs):.1%}"


def budgets(settings: Settings) -> Iterator[Row]:
    for name, budget in MNIST_BUDGETS.items():
        unlike = _tuned(settings.seeds, **_on_mnist(settings) | budget)
        like = _tuned(settings.seeds, **_on_mnist(settings) | budget | {"partition": "random"})
        yield {"budget": f"`{name}`" if budget else name, "like": _accuracy(like), "unlike": _accuracy(unlike)} | costs(
            unlike
        )


def linear(settings: Settings) -> Iterator[Row]:
    common = {"model": "logistic", "l2": 1e-4, "tol": 1e-10, "max_rounds": 10_000, "partition": "label"}
    for name, options in LINEAR.items():
        for agents in (8, 20):
            runs = _tuned(
                settings.seeds, **common | options | {"data": str(settings.public / options["data"])}, agents=agents
            )
            yield {"table": name, "agents": str(agents), "steps": runs[0]["options"]["step_rule"]} | costs(runs)


def graphs(settings: Settings) -> Iterator[Row]:
    common = _on_mnist(settings) | {"tune": True, "max_rounds": 300}
    runs = side_by_side([partial(summary_of, common | options) for options in GRAPHS.values()])
    for name, run in zip(GRAPHS, runs, strict=True):
        yield {"network": name, "test accuracy": _accuracy([run])} | costs([run])


def _residual(data: str, partition: str) -> dict[str, Any]:
    sys.path.append(EXAMPLES)
    options = {"data": data, "model": "residual:network", "partition": partition, "dtype": "float32", "monitor": "off"}
    return summary_of(options | {"agents": TORCH_AGENTS, "tune": True, "max_gradients": RESIDUAL_GRADIENTS})


def transformer(text: str, adam_rate: float | None = None) -> dict[str, Any]:
    """With --tune; or with Adam at this rate on the pooled rows, and as many of them in all."""
    sys.path.append(EXAMPLES)
    import torch
    from torch.utils.data import DataLoader, RandomSampler

    example = import_module("transformer")
    alphabet, indices = np.unique(list(text), return_inverse=True)
    training, test = (example.Windows(torch.tensor(part)) for part in np.split(indices, [int(0.9 * len(indices))]))
    torch.manual_seed(0)
    module = example.Transformer(len(alphabet))
    if not adam_rate:
        options = Options(agents=TORCH_AGENTS, tune=True, max_gradients=TRANSFORMER_GRADIENTS, monitor="off")
        return train(training, options=options, model=module, test=test).summary

    optimiser = torch.optim.Adam(module.parameters(), adam_rate)
    draws = RandomSampler(training, num_samples=TORCH_AGENTS * TRANSFORMER_GRADIENTS)
    for inputs, labels in DataLoader(training, ADAM_BATCH, sampler=draws):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(module(inputs), labels).backward()
        optimiser.step()
    inputs, labels = next(iter(DataLoader(test, len(test))))
    with torch.no_grad():
        return {"test_loss": float(torch.nn.functional.cross_entropy(module.eval()(inputs), labels))}


def torch_examples(settings: Settings) -> Iterator[Row]:
    text = (settings.public / "text/shakespeare.txt").read_text()
    work = [partial(_residual, settings.data, partition) for partition in ("random", "label")]
    work += [partial(transformer, text, rate) for rate in (None, *ADAM_RATES)]
    like, unlike, ours, *adam = side_by_side(work)
    residual = "[a residual network with batch normalisation](examples/residual.py) on MNIST, like shards"
    yield {"model": residual, "test": _accuracy([like])} | costs([like])
    yield {"model": "the same, unlike shards", "test": _accuracy([unlike])} | costs([unlike])
    name = "[a character transformer](examples/transformer.py) on Tiny Shakespeare"
    yield {"model": name, "test": f"a loss of {ours['test_loss']:.2f}"} | costs([ours])
    yield {
        "model": f"the same with Adam on the pooled rows, batches of {ADAM_BATCH} and the best of three rates",
        "test": f"a loss of {min(run['test_loss'] for run in adam):.2f}",
        "gradients": f"{TORCH_AGENTS * TRANSFORMER_GRADIENTS:,}",
    }
