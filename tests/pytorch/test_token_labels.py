"""Labels for each token or pixel. The reference is torch's loss on all rows as one batch."""

import h5py
import numpy as np
import pytest

import destress_mpi
from destress_mpi import InputError, Options, load_run, train

torch = pytest.importorskip("torch", reason="the torch extra is not installed")
nn = torch.nn
cross_entropy = nn.functional.cross_entropy
TorchModel = destress_mpi.TorchModel
SHORT = {"agents": 3, "outer_loops": 2, "inner_steps": 2, "step_size": 0.3, "partition": "contiguous"}
VOCABULARY = 7


def padded(ignored, rows=30, length=5):
    """Later rows are longer, so that chunks and agents differ in their numbers of labels. The first have none."""
    tokens = np.random.default_rng(0).integers(1, VOCABULARY, (rows, length))
    lengths = np.arange(rows) * (length + 1) // rows
    return tokens, np.where(np.arange(length) < lengths[:, None], tokens % (VOCABULARY - 1) + 1, ignored)


class Tagger(nn.Module):
    """`arrange` gets scores by row, token and class."""

    def __init__(self, arrange=lambda scores: scores):
        super().__init__()
        torch.manual_seed(0)
        self.table = nn.Embedding(VOCABULARY, VOCABULARY, dtype=torch.float64)
        self.arrange = arrange

    def forward(self, tokens):
        return self.arrange(self.table(tokens))


@pytest.mark.parametrize(
    ("ignored", "arrange"),
    [
        (-100, lambda scores: scores),
        (0, lambda scores: scores.transpose(1, 2)),
        (255, lambda scores: scores.flatten(0, 1)),
    ],
)
def test_losses_gradients_and_accuracies_are_means_over_the_labels_that_count(tmp_path, ignored, arrange):
    tokens, labels = padded(ignored)
    model = TorchModel(Tagger(arrange), nn.CrossEntropyLoss(ignore_index=ignored))
    model.chunk_rows = 4
    run = train(tokens, labels, Options(**SHORT, out=tmp_path), model=model, test=(tokens[:20], labels[:20]))

    table = model.load(run).table
    scores = table(torch.tensor(tokens))
    targets = torch.tensor(labels)
    loss = cross_entropy(scores.transpose(1, 2), targets, ignore_index=ignored)
    loss.backward()
    hits = (scores.argmax(2) == targets).numpy()
    counts = labels != ignored

    def loss_on(rows):
        return cross_entropy(scores[rows].transpose(1, 2), targets[rows], ignore_index=ignored).item()

    expected = {
        "loss": loss.item(),
        "grad_norm_sq": table.weight.grad.square().sum().item(),
        "train_accuracy": hits[counts].mean(),
        "test_loss": loss_on(slice(20)),
        "test_accuracy": hits[:20][counts[:20]].mean(),
    }
    assert {name: run.summary[name] for name in expected} == pytest.approx(expected)
    assert run.summary["agent_test_scores"][1]["test_loss"] == pytest.approx(loss_on(slice(7, 14)))
    assert not run.summary["notes"]
    loaded = load_run(tmp_path, Tagger(arrange))
    np.testing.assert_array_equal(loaded.predict(tokens[:1]), scores[:1].argmax(2))
    np.testing.assert_allclose(loaded.probabilities(tokens), scores.softmax(2).detach(), atol=1e-12)


def test_collate_pads_rows_of_any_length():
    def pad(items):
        tokens, labels = zip(*items, strict=True)
        pad_sequence = nn.utils.rnn.pad_sequence
        return pad_sequence(tokens, batch_first=True), pad_sequence(labels, batch_first=True, padding_value=-100)

    tokens, labels = (part[5:] for part in padded(-100))
    items = [
        (torch.tensor(row[own >= 0]), torch.tensor(own[own >= 0])) for row, own in zip(tokens, labels, strict=True)
    ]
    with pytest.raises(InputError, match="`collate`"):
        train(items[4:], options=Options(**SHORT), model=Tagger())
    options = Options(**SHORT, validation_fraction=0.3)
    ragged = train(items, options=options, model=TorchModel(Tagger(), collate=pad))
    square = train(tokens, labels, options, model=Tagger())
    np.testing.assert_allclose(ragged.x, square.x, atol=1e-12)
    assert ragged.summary["validation_loss"] == pytest.approx(square.summary["validation_loss"])


def test_token_labels_from_a_data_file(tmp_path):
    tokens, labels = padded(-100)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["train/X"] = tokens
        file["train/y"] = labels
    from_file = train(options=Options(**SHORT, data=tmp_path / "data.h5"), model=Tagger())
    from_arrays = train(tokens, labels, Options(**SHORT), model=Tagger())
    np.testing.assert_array_equal(from_file.x, from_arrays.x)
    np.testing.assert_array_equal(from_file.predict(tokens), from_arrays.predict(tokens))
    assert not from_file.summary["notes"]


IMAGES = np.random.default_rng(0).standard_normal((12, 2, 4, 5))
CLASSES = (IMAGES > 0).sum(axis=1)
SHARES = torch.tensor(IMAGES[:, [0, 1, 0]]).softmax(1).numpy()


@pytest.mark.parametrize(
    ("loss", "channels", "labels"),
    [
        (nn.CrossEntropyLoss(), 3, CLASSES),
        (nn.CrossEntropyLoss(), 3, SHARES),
        (nn.BCEWithLogitsLoss(), 1, (IMAGES[:, :1] > 0).astype(float)),
        (nn.MSELoss(), 2, IMAGES),
        (lambda outputs, labels: cross_entropy(outputs, labels), 3, CLASSES),
    ],
)
def test_labels_for_each_pixel(loss, channels, labels):
    model = TorchModel(nn.Conv2d(2, channels, 1).double(), loss)
    run = train(IMAGES, labels, Options(**SHORT), model=model, test=(IMAGES, labels))
    expected = loss(model.load(run)(torch.tensor(IMAGES)), torch.tensor(labels)).item()
    assert (run.summary["loss"], run.summary["test_loss"]) == pytest.approx((expected, expected))
    assert expected < run.metrics["loss"][0]


def test_an_unclear_axis_of_classes_is_noted_and_wrong_labels_are_refused():
    run = train(*padded(-100, length=VOCABULARY), Options(**SHORT), model=Tagger())
    assert "its first axis was taken for the classes" in run.summary["notes"][0]
    tokens, labels = padded(-1)
    for wrong, message in [
        (labels, "the label -1.*ignore_index"),
        (tokens[:, :3], "an axis of classes"),
        (np.full_like(labels, -100), "every training label is -100"),
    ]:
        with pytest.raises(InputError, match=message):
            train(tokens, wrong, Options(**SHORT), model=Tagger())


def test_a_module_without_an_embedding_is_told_how_to_get_whole_numbers():
    class OneHot(nn.Linear):
        def forward(self, tokens):
            return super().forward(nn.functional.one_hot(tokens, VOCABULARY).float())

    tokens, labels = padded(-100)
    module = OneHot(VOCABULARY, VOCABULARY)
    with pytest.raises(InputError, match="a TensorDataset keeps whole numbers"):
        train(tokens, labels, Options(**SHORT), model=module)
    dataset = torch.utils.data.TensorDataset(torch.tensor(tokens), torch.tensor(labels))
    assert train(dataset, options=Options(**SHORT), model=module).predict(dataset).shape == labels.shape
