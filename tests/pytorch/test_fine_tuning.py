"""A run takes a module as it is, and its frozen parts stay as they are."""

import copy

import numpy as np
import pytest

import destress_mpi
from destress_mpi import InputError, Options, load_run, train
from tests.support.problems import classification

torch = pytest.importorskip("torch", reason="the torch extra is not installed")
nn = torch.nn
TorchModel = destress_mpi.TorchModel
X, Y = classification(60, classes=3)
SHORT = {"agents": 2, "outer_loops": 2, "inner_steps": 2, "step_size": 0.1}


def pretrained(seed=0):
    torch.manual_seed(seed)
    backbone = nn.Sequential(nn.Linear(5, 6), nn.BatchNorm1d(6), nn.Dropout(0.5))
    module = nn.Sequential(backbone, nn.Linear(6, 3)).double()
    module(torch.tensor(3 * X + 1))  # so that the statistics are not the initial ones
    backbone.requires_grad_(False).eval()
    return module


def probabilities(module):
    return copy.deepcopy(module).eval()(torch.tensor(X)).softmax(1).detach().numpy()


@pytest.mark.parametrize("all_in_eval", [False, True])
def test_a_frozen_backbone_in_eval_is_a_fixed_function(all_in_eval):
    module = pretrained().eval() if all_in_eval else pretrained()
    run = train(X, Y, Options(**SHORT), model=module)
    head_alone = train(module[0](torch.tensor(X)).numpy(), Y, Options(**SHORT), model=copy.deepcopy(module[1]).train())
    np.testing.assert_allclose(run.x, head_alone.x, atol=1e-12)
    assert run.statistics is None
    assert any("eval() as a whole" in note for note in run.summary["notes"]) == all_in_eval


def test_a_module_in_eval_as_a_whole_trains_as_in_training_mode():
    module = pretrained().requires_grad_(True).train()
    in_training = train(X, Y, Options(**SHORT), model=module)
    in_eval = train(X, Y, Options(**SHORT), model=module.eval())
    np.testing.assert_array_equal([*in_eval.x, *in_eval.statistics], [*in_training.x, *in_training.statistics])
    assert not module.training


def test_a_trainable_part_that_the_user_put_in_eval_stays_so_with_a_note():
    run = train(X, Y, Options(**SHORT), model=pretrained().requires_grad_(True))
    assert run.statistics is None
    assert "'0' has parameters to train but is in eval()" in run.summary["notes"][0]


def test_the_module_is_taken_when_train_is_called_and_a_run_never_changes():
    module = pretrained().requires_grad_(True)
    model = TorchModel(module)
    module.load_state_dict(pretrained(seed=1).state_dict())
    module[0].requires_grad_(False)
    first = train(X, Y, Options(**SHORT), model=model)
    assert len(first.x) == 6 * 3 + 3
    expected = probabilities(model.load(first))

    module.requires_grad_(True).train()
    model.load(train(X, np.minimum(Y, 1), Options(**SHORT), model=model))
    np.testing.assert_allclose(first.probabilities(X), expected, atol=1e-12)
    with pytest.raises(InputError, match="frozen weights or buffers differ"):
        model.load(first)


def test_frozen_weights_and_buffers_are_checked_on_loading_resuming_and_init(tmp_path):
    run = train(X, Y, Options(**SHORT, out=tmp_path / "run"), model=pretrained())
    unfrozen = pretrained().requires_grad_(True).train().float()  # the run knows what was frozen and in eval()
    loaded = load_run(run.folder, unfrozen)
    nn.init.zeros_(unfrozen[0][0].weight)
    np.testing.assert_allclose(loaded.probabilities(X), run.probabilities(X), atol=1e-6)

    other_buffer = pretrained()
    other_buffer[0][1].running_var[2] *= 1.01
    for module, name in ((pretrained(seed=1), "0.0.weight"), (other_buffer, "0.1.running_var")):
        with pytest.raises(InputError, match=name):
            load_run(run.folder, module)
        with pytest.raises(InputError, match=name):
            train(X, Y, Options(out=run.folder, resume=True, outer_loops=3), model=module)
        with pytest.raises(InputError, match=name):
            train(X, Y, Options(**SHORT, init=run.folder), model=module)


def wide_head():
    torch.manual_seed(0)
    return nn.Linear(5, 10).double()


@pytest.mark.parametrize("labels", [np.array([3, 5, 8])[Y], np.full(60, 7), np.array([3, -100, 8])[Y]])
def test_whole_numbers_keep_their_places_under_a_wider_head(tmp_path, labels):
    model = TorchModel(wide_head())
    run = train(X, labels, Options(**SHORT, out=tmp_path), model=model, test=(X, labels))
    scores = model.load(run)(torch.tensor(X)).detach()
    counts = labels != -100
    assert run.classes.tolist() == list(range(10))
    np.testing.assert_array_equal(load_run(tmp_path, wide_head()).predict(X), scores.argmax(1))
    assert run.summary["test_accuracy"] == pytest.approx((scores.argmax(1).numpy() == labels)[counts].mean())
    expected = nn.functional.cross_entropy(scores, torch.tensor(labels)).item()
    assert (run.summary["loss"], run.summary["test_loss"]) == pytest.approx((expected, expected))


def test_many_rare_classes_are_still_classes():
    labels = 3 * np.arange(60)
    assert len(train(X, labels, Options(**SHORT), model=nn.Linear(5, 200)).classes) == 200
    with pytest.raises(InputError, match=r"from 0 to 99.*the label 1\d\d"):
        train(X, labels, Options(**SHORT, task="regression"), model=nn.Linear(5, 100))


@pytest.mark.parametrize("names", [["a", "b", "c"], [3, 5, 18], [0, 1, 2]])
def test_other_labels_use_the_first_outputs_with_a_note(names):
    run = train(X, np.array(names)[Y], Options(**SHORT), model=wide_head())
    assert run.classes.tolist() == names
    assert "the first 3 of the module's 10 outputs" in run.summary["notes"][0]


@pytest.mark.mpi(min_size=2)
def test_ranks_whose_frozen_weights_differ_are_refused(comm):
    with pytest.raises(InputError, match=r"ranks 0 and 1 differ in the module's frozen weights.*manual_seed"):
        train(X, Y, Options(outer_loops=1), model=pretrained(seed=comm.rank))
