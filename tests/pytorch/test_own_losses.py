"""A loss of the user's gets the shapes that it is written for. The reference is its value in plain torch."""

import json

import numpy as np
import pytest

import destress_mpi
from destress_mpi import InputError, Options, check_gradient, train

torch = pytest.importorskip("torch", reason="the torch extra is not installed")
nn = torch.nn
functional = nn.functional
TorchModel = destress_mpi.TorchModel
X = np.random.default_rng(0).standard_normal((12, 3))
Y = X @ [2.0, -1.0, 0.5]
IS_HIGH = (Y > 0).astype(int)
STEP = 0.1


def linear(outputs=1):
    torch.manual_seed(0)
    return nn.Linear(3, outputs).double()


def fit(model, labels, **options):
    """One step on all rows."""
    options = {"outer_loops": 1, "inner_steps": 1, "step_size": STEP} | options
    return train(X, labels, Options(**options), model=model)


def after_a_step(loss, labels, flat, outputs=1):
    module = linear(outputs)
    scores = module(torch.tensor(X))
    loss(scores[:, 0] if flat else scores, torch.tensor(labels)).backward()
    return torch.cat([(weights - STEP * weights.grad).flatten() for weights in module.parameters()]).detach()


def squares(outputs, labels):
    return ((outputs - labels) ** 2).mean()


class OwnSquares(nn.MSELoss):
    pass


@pytest.mark.parametrize(
    ("loss", "labels", "flat"),
    [
        (lambda out, y: squares(out, y.unsqueeze(1)), Y, False),
        (lambda out, y: squares(out[:, 0], y), Y, False),
        (lambda out, y: (y[:, 1:] * (out - y[:, :1]) ** 2).mean(), np.column_stack([Y, IS_HIGH]), False),
        (lambda out, y: ((out - y) ** 2).sum(-1).mean(), Y[:, None], False),
        (lambda out, y: functional.binary_cross_entropy_with_logits(out.squeeze(), y.double()), IS_HIGH, False),
        (lambda out, y: ((out - y) ** 2).mean(-1).sqrt().mean(), Y[:, None], False),
        (squares, Y, True),
        (OwnSquares(), Y, True),
        (lambda out, y: functional.softplus((1 - 2 * y) * out).mean(), IS_HIGH, True),
    ],
)
def test_a_loss_for_a_column_or_for_flat_outputs_has_its_own_gradient(loss, labels, flat):
    run = fit(TorchModel(linear(), loss, classifies=labels is IS_HIGH), labels)
    np.testing.assert_allclose(run.x, after_a_step(loss, labels, flat), atol=1e-12)
    assert not [note for note in run.summary["notes"] if "the loss" in note]


def test_a_loss_that_leaves_most_rows_out_is_tried_on_one_that_counts():
    def masked(outputs, labels):
        counts = labels[:, 1] > 0
        return squares(outputs[counts], labels[counts, 0])

    labels = np.column_stack([Y, np.isin(np.arange(12), [2, 5])])
    run = fit(TorchModel(linear(), masked), labels)
    np.testing.assert_allclose(run.x, after_a_step(masked, labels, flat=True), atol=1e-12)


def test_a_term_without_a_gradient_does_not_broadcast_either():
    def huber(outputs, labels):
        largest_error = (outputs.detach() - labels).abs().max()
        return functional.huber_loss(outputs.view(-1), labels, delta=float(largest_error) / 2)

    run = fit(TorchModel(linear(), huber), Y)
    np.testing.assert_allclose(run.x, after_a_step(huber, Y, flat=True), atol=1e-12)


def test_a_dataset_s_column_of_labels_stays_one():
    def distance(outputs, labels):
        return (outputs - labels).abs().amax(-1).mean()

    items = [(torch.tensor(row), torch.tensor([label])) for row, label in zip(X, Y, strict=True)]
    run = train(
        items, options=Options(outer_loops=1, inner_steps=1, step_size=STEP), model=TorchModel(linear(), distance)
    )
    np.testing.assert_allclose(run.x, after_a_step(distance, Y[:, None], flat=False), atol=1e-12)


def test_a_column_of_labels_that_meets_one_of_several_outputs_gets_no_note():
    def cross_entropy(outputs, labels):
        return -outputs.log_softmax(1).gather(1, labels).mean()

    def gaussian(outputs, labels):
        return ((outputs[:, :1] - labels) ** 2 * (-outputs[:, 1:]).exp() + outputs[:, 1:]).mean()

    for loss, labels in ((cross_entropy, IS_HIGH[:, None]), (gaussian, Y[:, None])):
        run = fit(TorchModel(linear(2), loss, classifies=loss is cross_entropy), labels)
        np.testing.assert_allclose(run.x, after_a_step(loss, labels, flat=False, outputs=2), atol=1e-12)
        assert not [note for note in run.summary["notes"] if "the loss" in note]


def test_batches_of_one_row_keep_their_axis():
    def loss(outputs, labels):
        return functional.binary_cross_entropy_with_logits(outputs.squeeze(), labels.double())

    model = TorchModel(linear(), loss, classifies=True)
    model.chunk_rows = 1
    np.testing.assert_allclose(fit(model, IS_HIGH).x, after_a_step(loss, IS_HIGH, flat=False), atol=1e-12)
    assert check_gradient(TorchModel(linear(), lambda out, y: squares(out[:, 0], y)), X, Y) < 1e-6


def test_a_loss_that_means_to_compare_rows_keeps_its_column():
    def ranking(outputs, labels):
        return functional.softplus((outputs.t() - outputs) * (labels - labels.t())).mean()

    run = fit(TorchModel(linear(), ranking), Y[:, None])
    np.testing.assert_allclose(run.x, after_a_step(ranking, Y[:, None], flat=False), atol=1e-12)
    assert "compares each row with all others" in run.summary["notes"][0]


@pytest.mark.parametrize(
    ("gaps", "flat"),
    [
        (lambda out: out - out.t(), False),
        (lambda out: out.tanh().sub(out.tanh().view(1, -1)), False),
        (lambda out: out - out.view(1, -1), False),
        (lambda out: out[:, None] - out[None, :], True),
    ],
)
def test_a_term_that_compares_rows_is_not_lost_beside_one_that_does_not(gaps, flat):
    def ranking(outputs, labels):
        order = (labels.view(-1, 1) - labels.view(1, -1)).sign()
        return squares(outputs.view(-1), labels) + functional.softplus(-order * gaps(outputs)).mean()

    run = fit(TorchModel(linear(), ranking), Y)
    np.testing.assert_allclose(run.x, after_a_step(ranking, Y, flat), atol=1e-12)
    assert any("in the shape (n,)" in note for note in run.summary["notes"]) == flat


def test_what_no_shape_mends_is_named():
    run = fit(TorchModel(linear(), lambda out, y: squares(out.view(-1, 1), y.view(-1))), Y)
    assert "it broadcasts" in run.summary["notes"][0]
    assert "is a sum" in fit(TorchModel(linear(), OwnSquares(reduction="sum")), Y).summary["notes"][0]
    for outputs, labels in ((2, Y), (1, X)):
        assert "differ in number" in fit(TorchModel(linear(outputs), squares), labels).summary["notes"][0]
    with pytest.raises(InputError, match="must match the size"):  # Two rows would have fitted the two outputs.
        fit(TorchModel(linear(2), lambda out, y: squares(out, y.view(-1))), Y)


def test_a_resumed_run_keeps_its_shapes_and_says_if_they_broadcast(tmp_path):
    model = TorchModel(linear(), lambda out, y: squares(out, y.unsqueeze(1)))
    fit(model, Y, out=tmp_path)
    resumed = fit(model, Y, out=tmp_path, resume=True, outer_loops=2)
    np.testing.assert_array_equal(resumed.x, fit(model, Y, outer_loops=2).x)

    record = json.loads((tmp_path / "run.json").read_text())
    del record["module"]["shapes"]  # as in a run from when all such outputs were flat
    (tmp_path / "run.json").write_text(json.dumps(record))
    assert "it broadcasts" in " ".join(fit(model, Y, out=tmp_path, resume=True, outer_loops=3).summary["notes"])


def test_labels_that_are_declared_numbers_get_no_accuracy():
    run = fit(TorchModel(linear(), squares, classifies=False), IS_HIGH)
    assert run.summary["train_accuracy"] is None and run.classes is None
    np.testing.assert_allclose(run.x, after_a_step(squares, IS_HIGH, flat=True))
