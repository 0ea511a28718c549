"""Datasets that number their classes differently. The reference has the names as its labels."""

import numpy as np
import pytest

import destress_mpi
from destress_mpi import InputError, Options, train

torch = pytest.importorskip("torch", reason="the torch extra is not installed")

from torch.utils.data import ConcatDataset, Dataset, Subset, TensorDataset, default_collate  # noqa: E402

NAMES = ["bird", "cat", "dog"]
CENTRES = dict(zip(NAMES, 3 * torch.eye(3), strict=True))
SHORT = {"agents": 2, "outer_loops": 1, "inner_steps": 3, "step_size": 0.5}


class Folders(Dataset):
    """It numbers the classes that it has, and has two rows of each."""

    def __init__(self, *names, attribute="class_to_idx"):
        self.names = names
        numbers = {name: number for number, name in enumerate(names)}
        setattr(self, attribute, numbers if attribute == "class_to_idx" else list(names))

    def __len__(self):
        return 2 * len(self.names)

    def __getitem__(self, row):
        return CENTRES[self.names[row // 2]], row // 2


class Wrapped(Dataset):
    def __init__(self, inner):
        self.inner = inner

    def __len__(self):
        return len(self.inner)

    def __getitem__(self, row):
        return self.inner[row]


def by_name(*names):
    return Wrapped([(CENTRES[name], name) for name in names for _ in range(2)])


def fit(sites, test=None, collate=None, module=None, **options):
    torch.manual_seed(0)
    model = destress_mpi.TorchModel(module or torch.nn.Linear(3, 3), collate=collate)
    return train(sites, options=Options(**SHORT | options), model=model, test=test)


@pytest.fixture(scope="module")
def named():
    return fit([by_name(*NAMES), by_name("cat", "dog")])


@pytest.mark.parametrize(
    "second",
    [
        Folders("cat", "dog"),
        Folders("cat", "dog", attribute="classes"),
        Subset(ConcatDataset([Folders("dog"), Folders("cat")]), [2, 3, 0, 1]),
    ],
)
def test_classes_are_matched_by_name(named, second):
    test = Folders("dog", "bird")
    run = fit([Folders(*NAMES), second], test)
    np.testing.assert_array_equal(run.x, named.x)
    assert run.summary["test_accuracy"] == 1
    assert run.predict(test).tolist() == ["dog", "dog", "bird", "bird"]
    assert "agent 0's Dataset has bird=0, cat=1, dog=2" in run.summary["notes"][0]


def test_numbers_that_agree_stay_and_a_test_dataset_is_compared_too():
    sites = [Folders(*NAMES), Folders("bird", "cat")]
    run = fit(sites)
    assert run.classes.tolist() == [0, 1, 2] and not run.summary["notes"]
    assert fit(sites, Folders("cat", "dog")).summary["test_accuracy"] == 1
    with pytest.raises(InputError, match="cannot predict for this NoneType"):
        run.predict(None)


def test_the_names_outlast_the_site_that_differed(tmp_path):
    sites = [Folders(*NAMES), Folders(*NAMES), Folders("cat", "dog")]
    fit(sites, agents=3, out=tmp_path)
    run = fit(sites, agents=3, out=tmp_path, resume=True, absent="2", outer_loops=2)
    assert run.predict(sites[2]).tolist() == ["cat", "cat", "dog", "dog"]


def test_what_cannot_be_matched_is_named():
    sites = [Folders(*NAMES), Folders("cat", "dog")]
    with pytest.raises(InputError, match=r"cat=0, dog=1, while rank 0's test Dataset does not name its classes"):
        fit(sites, TensorDataset(torch.eye(3), torch.arange(3)))
    with pytest.raises(InputError, match=r"cat=0, dog=1\. batch_loss and collate get the numbers"):
        fit(sites, collate=default_collate)
    run = fit([sites[0], Wrapped(sites[1])])  # It might have put the labels right.
    assert "cat=0, dog=1. Their labels are taken as they come" in run.summary["notes"][0]


class IsDog(Folders):
    def __getitem__(self, row):
        centre, number = super().__getitem__(row)
        return centre, int(self.names[number] == "dog")


class Doubled(Folders):
    def __getitem__(self, row):
        centre, number = super().__getitem__(row)
        return 2 * centre, number


def with_targets(dataset):
    dataset.targets = [row // 2 for row in range(len(dataset))]
    return dataset


@pytest.mark.parametrize("finish", [with_targets, lambda dataset: dataset])
def test_a_subclass_that_changes_the_labels_keeps_them(finish):
    sites = [finish(IsDog(*NAMES)), finish(IsDog("cat", "dog"))]
    run = fit(sites, module=torch.nn.Linear(3, 2))
    assert run.predict(sites[0]).tolist() == [0, 0, 0, 0, 1, 1]
    assert "taken as they come" in run.summary["notes"][0]


def test_a_subclass_whose_labels_are_its_targets_is_matched_by_name():
    sites = [with_targets(Doubled(*NAMES)), with_targets(Doubled("cat", "dog"))]
    assert fit(sites).predict(sites[1]).tolist() == ["cat", "cat", "dog", "dog"]


@pytest.mark.parametrize(("second", "test"), [(("dog", "bird", "cat"), ("dog", "cat")), (("bird", "cat"), None)])
def test_the_outputs_keep_the_order_of_a_training_dataset_that_has_all_classes(second, test):
    head = torch.nn.Linear(3, 3, bias=False)
    head.weight.data = torch.stack([CENTRES[name] for name in ("dog", "bird", "cat")])
    sites = [Folders("dog", "bird", "cat"), Folders(*second)]
    run = fit(sites, test and Folders(*test), module=head, step_size=1e-6)
    assert run.classes.tolist() == ["dog", "bird", "cat"]
    assert run.summary["train_accuracy"] == 1


def test_a_saved_model_s_classes_are_compared_by_name(tmp_path):
    fit([Folders("bird", "dog"), Folders("cat", "dog")], out=tmp_path / "named")
    whole = [Folders(*NAMES)] * 2
    run = fit(whole, init=tmp_path / "named", step_size=1e-6, out=tmp_path / "numbered")
    assert run.summary["train_accuracy"] == 1
    assert "other classes" not in " ".join(run.summary["notes"])
    turned = fit([Folders("dog", "bird", "cat")] * 2, init=tmp_path / "numbered")
    assert "0 was 'bird' and is 'dog'" in " ".join(turned.summary["notes"])


@pytest.mark.mpi(min_size=2)
def test_ranks_match_their_classes(comm):
    own = Folders("cat", "dog") if comm.rank % 2 else Folders(*NAMES)
    assert fit(own, own, agents=comm.size).predict(Folders(*NAMES)).tolist()[::2] == NAMES
