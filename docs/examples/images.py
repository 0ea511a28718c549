"""A convolutional network on a Dataset of handwritten digits, with augmentation. From this folder, any of:

python images.py
mpirun -n 4 python images.py
mpirun -n 4 python -m destress_mpi --data images:digits --model images:network --tune --outer-loops 30 --workers 2
"""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import Dataset

from destress_mpi import Options, train

# isort: split
from mpi4py import MPI  # last, so that a job on one machine stays off the network

AGENTS = 4
TRAINING_ROWS = 1400  # of 1,797


class Digits(Dataset):
    """Images of 8 by 8 pixels. A Dataset of photographs would open its file in `__getitem__`."""

    def __init__(self, rows, augment):
        source = load_digits()
        self.images = torch.tensor(source.images[rows] / 16, dtype=torch.float32)
        self.labels = source.target[rows]
        self.augment = augment

    def __len__(self):
        return len(self.labels)

    def __getitem__(self, row):
        image = self.images[row]
        if self.augment:  # torch's global generator follows the run's seed
            sideways = int(torch.randint(-1, 2, ()))
            image = image.roll(sideways, dims=1) + 0.05 * torch.randn(image.shape)
        return image[None], self.labels[row]


def digits(share, shares):
    """The training and the test Dataset of one of several equal shares."""
    training = Digits(slice(share, TRAINING_ROWS, shares), augment=True)
    test = Digits(slice(TRAINING_ROWS + share, None, shares), augment=False)
    return training, test


def network(features=64, classes=10):
    return nn.Sequential(
        nn.Conv2d(1, 16, 3, padding=1),
        nn.GELU(),
        nn.Conv2d(16, 32, 3, stride=2, padding=1),
        nn.GELU(),
        nn.Flatten(),
        nn.Linear(32 * features // 4, classes),
    )


if __name__ == "__main__":
    world = MPI.COMM_WORLD
    training, test = digits(world.rank, world.size)  # A rank with several agents shares its rows out among them.
    torch.manual_seed(0)
    options = Options(agents=max(AGENTS, world.size), tune=True, outer_loops=30)
    run = train(training, options=options, model=network(), test=test)
    if world.rank == 0:
        print(f"test accuracy {run.summary['test_accuracy']:.1%}")
        print("predicted", run.predict(test)[:10], "for", test.labels[:10])
