"""The transformer example under --tune, against Adam on the pooled rows."""

import numpy as np
import pytest

from destress_mpi import Options, train
from tests.support import jobs
from tests.support.sampling import FULL

pytestmark = pytest.mark.slow
torch = pytest.importorskip("torch", reason="the torch extra is not installed")
AGENTS = 4
ROWS = 25_000  # sample gradients of each agent
ADAM_BATCH = 64
ADAM_RATES = (0.001, 0.003, 0.01) if FULL else (0.01,)  # the last is the best


def pooled_adam(module, training, test, rate):
    """The test loss after as many rows as the agents have in all."""
    optimiser = torch.optim.Adam(module.parameters(), rate)
    draws = torch.utils.data.RandomSampler(training, num_samples=AGENTS * ROWS)
    for inputs, labels in torch.utils.data.DataLoader(training, ADAM_BATCH, sampler=draws):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(module(inputs), labels).backward()
        optimiser.step()
    inputs, labels = next(iter(torch.utils.data.DataLoader(test, len(test))))
    with torch.no_grad():
        return float(torch.nn.functional.cross_entropy(module.eval()(inputs), labels))


def test_it_ends_near_pooled_adam(public_data, monkeypatch):
    monkeypatch.syspath_prepend(jobs.ROOT / "docs/examples")
    import transformer

    text = (public_data / "text/shakespeare.txt").read_text()
    alphabet, indices = np.unique(list(text), return_inverse=True)
    cut = int(0.9 * len(indices))
    training, test = (transformer.Windows(torch.tensor(part)) for part in (indices[:cut], indices[cut:]))

    def module():
        torch.manual_seed(0)
        return transformer.Transformer(len(alphabet))

    options = Options(agents=AGENTS, tune=True, max_gradients=ROWS, monitor="off")
    ours = train(training, options=options, model=module(), test=test).summary["test_loss"]
    adam = {rate: pooled_adam(module(), training, test, rate) for rate in ADAM_RATES}
    print("test loss", ours, "against Adam's", adam)
    assert ours <= min(adam.values()) + 0.15
