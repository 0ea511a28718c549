"""A small residual network with batch normalisation, for square images. From this folder:

mpirun -n 4 python -m destress_mpi --data ../../data/mnist.h5 --model residual:network --dtype float32 --tune
"""

import math

from torch import nn


def convolution(inputs, outputs, size, stride):
    """A convolution followed by batch normalisation, whose shift takes the place of a bias."""
    return nn.Sequential(nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False), nn.BatchNorm2d(outputs))


class Residual(nn.Module):
    """Two convolutions, whose result is added to their input."""

    def __init__(self, channels):
        super().__init__()
        self.inner = nn.Sequential(
            convolution(channels, channels, 3, 1), nn.ReLU(), convolution(channels, channels, 3, 1)
        )

    def forward(self, images):
        return (images + self.inner(images)).relu()


def network(features, classes):
    """Rows arrive flat, so the first layer makes images of them. Two strides of 2 then leave a quarter of the side."""
    side = math.isqrt(features)
    return nn.Sequential(
        nn.Unflatten(1, (1, side, side)),
        convolution(1, 8, 5, 2),
        nn.ReLU(),
        convolution(8, 16, 3, 2),
        nn.ReLU(),
        Residual(16),
        nn.Flatten(),
        nn.Linear(16 * math.ceil(side / 4) ** 2, classes),
    )
