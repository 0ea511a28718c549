"""Private runs of torch modules."""

import numpy as np
import pytest

from destress_mpi import InputError, Options, train
from destress_mpi.privacy.releases import Releases
from tests.support.private import declared

torch = pytest.importorskip("torch", reason="the torch extra is not installed")
nn = torch.nn
pytestmark = pytest.mark.lengthy
RNG = np.random.default_rng(0)
IMAGES = RNG.normal(size=(40, 1, 5, 5))
LABELS = RNG.integers(3, size=40)


class Branching(nn.Linear):
    def forward(self, rows):
        rows = rows.flatten(1)
        return super().forward(rows if rows.sum() > 0 else -rows)


class Centring(nn.Linear):
    """It mixes the rows of a batch."""

    def forward(self, rows):
        rows = rows.flatten(1)
        return super().forward(rows - 0.5 * rows.mean(0))


def masked():
    module = nn.Sequential(nn.Flatten(), nn.Linear(25, 3))
    module[1].weight.register_hook(lambda gradient: gradient * (torch.arange(25) < 9))
    return module


def tied():
    shared = nn.Linear(25, 25)
    module = nn.Sequential(nn.Flatten(), shared, nn.Tanh(), shared, nn.Linear(25, 3), nn.LogSoftmax(1))
    module[4].bias.requires_grad_(False)
    return module


MODULES = {
    "convolution": (
        lambda: nn.Sequential(nn.Conv2d(1, 4, 3), nn.GroupNorm(2, 4), nn.Flatten(), nn.Linear(36, 3)),
        False,
    ),
    "tied": (tied, False),
    "centring": (lambda: Centring(25, 3), False),
    "branching": (lambda: Branching(25, 3), True),
    "masked": (masked, True),
}


@pytest.mark.parametrize("name", MODULES)
def test_a_release_is_the_sum_of_what_each_row_alone_gives(tmp_path, monkeypatch, name):
    sums = []

    def noisy(self, own_sums, *more, original=Releases._noisy):
        sums.append(own_sums[0])
        return original(self, own_sums, *more)

    monkeypatch.setattr(Releases, "_noisy", noisy)
    torch.manual_seed(0)
    build, is_slow = MODULES[name]
    module = build().double()
    parameters = [parameter for parameter in module.parameters() if parameter.requires_grad]
    expected = 0
    for image, label in zip(torch.tensor(IMAGES), torch.tensor(LABELS), strict=True):
        loss = nn.functional.cross_entropy(module(image[None]), label[None])
        gradient = torch.cat([part.ravel() for part in torch.autograd.grad(loss, parameters)])
        expected += gradient * min(1, 2 / gradient.norm())

    options = Options(epsilon=1, clip=2, outer_loops=1, batch_size=10**6, columns=declared(tmp_path, "classes = 3"))
    run = train(IMAGES, LABELS, options, model=module, test=(IMAGES.copy(), LABELS))
    np.testing.assert_allclose(sums[1], expected, atol=1e-9)
    assert any("one by one" in note for note in run.summary["notes"]) == is_slow
    wrong = sum(run.predict(image[None])[0] != label for image, label in zip(IMAGES, LABELS, strict=True))
    assert sums[-1].tolist() == [wrong, 40 - wrong]


def test_labels_that_are_places_among_the_outputs_keep_them(tmp_path):
    rows = RNG.normal(size=(3000, 1, 2))
    labels = np.where(rows[:, 0, 0] > 0, 3, 1)
    module = nn.Sequential(nn.Flatten(), nn.Linear(2, 4))
    run = train(rows, labels, Options(epsilon=8, columns=declared(tmp_path, "classes = [1, 3]")), model=module)
    assert np.mean(run.predict(rows) == labels) > 0.95


def test_batch_normalisation_is_refused_by_name(tmp_path):
    module = nn.Sequential(nn.BatchNorm2d(1), nn.Flatten(), nn.Linear(25, 3))
    with pytest.raises(InputError, match="batch normalisation"):
        train(IMAGES, LABELS, Options(epsilon=1, columns=declared(tmp_path, "classes = 3")), model=module)


def test_a_dataset_that_lacks_a_class_is_read_by_the_names_or_refused(tmp_path):
    class Animals(torch.utils.data.Dataset):
        classes = ["dog", "fox"]  # noqa: RUF012

        def __len__(self):
            return 600

        def __getitem__(self, row):
            return torch.tensor([1.0 - 2 * (row % 2), 1]), row % 2

    def fit(text):
        return train(Animals(), options=Options(epsilon=8, columns=declared(tmp_path, text)), model=nn.Linear(2, 3))

    with pytest.raises(InputError, match="List their names"):
        fit("classes = 3")
    assert fit('classes = ["cat", "dog", "fox"]').predict(np.array([[1, 1], [-1, 1.0]])).tolist() == ["dog", "fox"]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_layer_that_keeps_state_carries_no_row_into_another(tmp_path, monkeypatch):
    sums = []

    def noisy(self, own_sums, bound, deviations):
        sums.append(own_sums)
        return np.full_like(own_sums, 50)

    monkeypatch.setattr(Releases, "_noisy", noisy)
    options = Options(epsilon=1, clip=1, outer_loops=1, batch_size=10**6, columns=declared(tmp_path, "classes = 3"))
    for first in (0, 1):
        torch.manual_seed(0)
        module = nn.Sequential(nn.Flatten(), torch.ao.quantization.FakeQuantize(), nn.Linear(25, 3))
        train(np.concatenate([1e6 * IMAGES[:1], IMAGES[1:]]).astype("f")[first:], LABELS[first:], options, model=module)
    assert np.linalg.norm(sums[1] - sums[5]) <= 1.001
