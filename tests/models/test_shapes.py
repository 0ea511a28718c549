"""The attribute `shapes` of a user's Model."""

import numpy as np
import pytest

from destress_mpi import InputError
from destress_mpi.models.base import Layer
from destress_mpi.models.custom import Custom


class SixNumbers:
    def __init__(self, shapes):
        self.shapes = shapes

    def initial(self, rng):
        return np.zeros(6)

    def loss_and_gradient(self, x, rows, labels):
        return x @ x, 2 * x


@pytest.mark.parametrize(
    "shapes",
    [[(2, "a")], [(2, "3")], [(2, None)], [(-2, -3)], [(4, 1.5)], [(2, np.inf)], [(2, [3])], (2, 3), "ab", 6],
    ids=str,
)
def test_anything_but_lengths_is_refused(shapes):
    with pytest.raises(InputError, match=r"SixNumbers\.shapes must be a list of tuples"):
        Custom(SixNumbers(shapes)).initial(None)


@pytest.mark.parametrize("shapes", [[(2, 2), (2,)], [[2.0, 2], np.array([2])]], ids=str)
def test_whole_numbers_of_any_type_are_lengths(shapes):
    model = Custom(SixNumbers(shapes))
    model.initial(None)
    assert model.layers == [Layer(2, 2, bias=True)]
