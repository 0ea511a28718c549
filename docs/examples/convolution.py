"""A small torch network for square images. From this folder:

mpirun -n 4 python -m destress_mpi --data ../../data/mnist.h5 --model convolution:network --dtype float32 --tune
"""

import math

from torch import nn


def network(features, classes):
    """Rows arrive flat, so the first layer makes images of them. Two strides of 2 then leave a quarter of the side."""
    side = math.isqrt(features)
    return nn.Sequential(
        nn.Unflatten(1, (1, side, side)),
        nn.Conv2d(1, 8, 5, stride=2, padding=2),
        nn.GELU(),
        nn.Conv2d(8, 16, 5, stride=2, padding=2),
        nn.GELU(),
        nn.Flatten(),
        nn.Dropout(0.05),
        nn.Linear(16 * math.ceil(side / 4) ** 2, classes),
    )
