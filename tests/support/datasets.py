"""Datasets and modules for tests, also as factories for the command line."""

import random

import numpy as np
import torch
from torch import nn
from torch.utils.data import Dataset, Subset


def images(count, seed=0):
    """Of the shape (1, 3, 4). The class is the row with the largest sum."""
    inputs = np.random.default_rng(seed).standard_normal((count, 1, 3, 4)).astype(np.float32)
    return inputs, inputs.sum(axis=(1, 3)).argmax(axis=1)


class Plain(Dataset):
    """It notes which rows are read."""

    def __init__(self, inputs, labels):
        self.inputs = inputs
        self.labels = labels
        self.reads = []

    def __len__(self):
        return len(self.labels)

    def __getitem__(self, row):
        self.reads.append(row)
        return torch.tensor(self.inputs[row]), self.labels[row]


class Augmented(Plain):
    """With noise from all three global generators."""

    def __getitem__(self, row):
        image, label = super().__getitem__(row)
        noise = torch.randn(image.shape) + np.random.normal() + random.gauss(0, 1)  # noqa: NPY002
        return image + 0.05 * noise, label


def network(features=12, classes=3):
    torch.manual_seed(0)
    return nn.Sequential(nn.Flatten(), nn.Linear(features, 8), nn.Tanh(), nn.Dropout(0.1), nn.Linear(8, classes))


def shares(agent, agents):
    """The shuffle is the same for all agents only if the job seeds it."""
    order = torch.randperm(120).tolist()
    return Subset(Augmented(*images(120)), order[agent::agents]), Plain(*images(10, seed=1 + agent))
