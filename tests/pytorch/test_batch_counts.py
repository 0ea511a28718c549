"""The weights of a batch_loss's rows. The reference is that loss on all rows as one batch."""

import pytest

import destress_mpi
from destress_mpi import InputError, Options, train

torch = pytest.importorskip("torch", reason="the torch extra is not installed")
nn = torch.nn
TorchModel = destress_mpi.TorchModel
SHORT = {"agents": 2, "partition": "contiguous", "outer_loops": 1, "inner_steps": 1, "step_size": 0.5}
TOKENS = torch.tensor([[1, 0, 0, 0, 0], [1, 1, 0, 0, 0], [1, 2, 1, 0, 0], [2, 2, 2, 2, 2], [2, 3, 2, 2, 3], [3] * 5])
ITEMS = [{"tokens": row, "labels": row.masked_fill(row == 0, -100)} for row in TOKENS]  # 0 is the padding


def next_token(module, batch):
    return nn.functional.cross_entropy(module(batch["tokens"])[:, :-1].mT, batch["labels"][:, 1:])


def same_token(module, batch):
    return nn.functional.cross_entropy(module(batch["tokens"]).mT, batch["labels"])


def without_twos(module, batch):
    return nn.functional.cross_entropy(module(batch["tokens"]).mT, batch["tokens"], ignore_index=2)


def counting(module, batch):
    return without_twos(module, batch), (batch["tokens"] != 2).sum()


def fit(batch_loss, items=ITEMS, **options):
    torch.manual_seed(0)
    model = TorchModel(nn.Embedding(4, 4).double(), batch_loss=batch_loss)
    model.chunk_rows = 2
    run = train(items, options=Options(**SHORT | options), model=model, test=items)
    return run, model.load(run)


def assert_pooled(run, module, loss):
    pooled = loss(module, torch.utils.data.default_collate(ITEMS))
    pooled.backward()
    expected = [pooled.item(), pooled.item(), module.weight.grad.square().sum().item()]
    assert [run.summary[name] for name in ("loss", "test_loss", "grad_norm_sq")] == pytest.approx(expected)
    assert "wrong weights" not in " ".join(run.summary["notes"])


@pytest.mark.parametrize(
    ("given", "mean"), [(next_token, next_token), (same_token, same_token), (counting, without_twos)]
)
def test_shards_and_pieces_are_weighed_by_the_terms_of_the_mean(given, mean):
    assert_pooled(*fit(given), mean)


def test_a_shift_is_found_where_rows_differ_only_in_their_first_label():
    tokens = torch.tensor([1, 2, 3, 1, 2])
    labels = torch.tensor([[1, 2, -100, -100, -100]] * 2 + [[-100, -100, -100, 1, 2]] * 2)
    items = [{"tokens": tokens, "labels": row} for row in labels]
    run, module = fit(next_token, items)
    assert run.summary["loss"] == pytest.approx(next_token(module, torch.utils.data.default_collate(items)).item())


def test_a_resumed_run_keeps_its_count(tmp_path):
    fit(next_token, out=tmp_path)
    assert_pooled(*fit(next_token, out=tmp_path, resume=True, outer_loops=2), next_token)


def test_a_count_that_cannot_be_told_is_asked_for():
    run, _ = fit(without_twos, ITEMS[:3] + ITEMS[4:])
    assert "the number of terms" in run.summary["notes"][-1]
    with pytest.raises(InputError, match="whole number of terms in that, but not a dict"):
        fit(lambda module, batch: (same_token(module, batch), {}))


@pytest.mark.mpi(min_size=2)
def test_a_rank_with_only_full_rows_counts_as_the_others_do(comm):
    shares = [ITEMS[:3], *[ITEMS[3:]] * (comm.size - 1)]
    run, module = fit(next_token, shares[comm.rank], agents=comm.size)
    pooled = torch.utils.data.default_collate([item for share in shares for item in share])
    assert run.summary["loss"] == pytest.approx(next_token(module, pooled).item())


@pytest.mark.mpi(min_size=2)
def test_a_count_is_asked_for_where_only_the_ranks_differ(comm):
    own = [ITEMS[4 if comm.rank else 5]] * 2
    run, _ = fit(without_twos, own, agents=comm.size)
    assert "the number of terms" in " ".join(run.summary["notes"])
