"""The rows and the modules of the torch runs in fixtures/. Changing any of them would make those runs others."""

import numpy as np
import torch
from torch import nn
from torch.utils.data import TensorDataset

from destress_mpi import TorchModel


def rows_and_labels(classes):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((90, 4))
    return rows, np.array(classes)[rows[:, :3].argmax(axis=1)]


def _with_fixed_weights(module):
    """From numpy's generator, so that they do not depend on how a release of torch starts its layers."""
    rng = np.random.default_rng(1)
    with torch.no_grad():
        for parameter in module.parameters():
            parameter.copy_(torch.tensor(rng.uniform(-0.5, 0.5, parameter.shape)))
    return module


def with_dropout():
    return _with_fixed_weights(nn.Sequential(nn.Linear(4, 5), nn.Dropout(0.2), nn.Tanh(), nn.Linear(5, 3)))


def with_normalisation():
    return _with_fixed_weights(nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5), nn.Tanh(), nn.Linear(5, 3)))


def with_frozen_layers():
    module = with_normalisation()
    module[:2].requires_grad_(False)
    module[1].eval()
    return module


def with_wide_head():
    return _with_fixed_weights(nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 10)))


# For each run, its module and its classes.
RUNS = {
    "dropout": (with_dropout, [0, 1, 2]),
    "dropout-tuned": (with_dropout, [0, 1, 2]),
    "normalised": (with_normalisation, [0, 1, 2]),
    "normalised-tuned": (with_normalisation, [0, 1, 2]),
    "frozen": (with_frozen_layers, [0, 1, 2]),
    "subset": (with_wide_head, [3, 5, 8]),
}


def with_one_output():
    return _with_fixed_weights(nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 1)))


def with_softmax():
    return _with_fixed_weights(nn.Sequential(nn.Linear(4, 3), nn.Softmax(1)))


def squeezed_error(outputs, labels):
    return ((outputs - labels) ** 2).mean()


def dataset_runs():
    """For each run on a Dataset, its items and its model."""
    rows, labels = map(torch.tensor, rows_and_labels([0, 1, 2]))
    classes = TensorDataset(rows, labels)
    numbers = TensorDataset(rows, rows[:, 0] - rows[:, 3])

    def batch_loss(module, batch):
        return nn.functional.cross_entropy(module(batch[0]), batch[1])

    return {
        "items": (classes, TorchModel(with_normalisation().double())),
        "softmax": (classes, TorchModel(with_softmax().double())),
        "batch-loss": (classes, TorchModel(with_dropout().double(), batch_loss=batch_loss)),
        "own-loss": (numbers, TorchModel(with_one_output().double(), squeezed_error)),
    }
