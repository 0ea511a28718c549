"""The default data: the 1,797 handwritten digits of 8x8 pixels that scikit-learn ships (UCI; Alpaydin and Kaynak)."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ..arrays import Array, Stream, generator
from ..data.agreement import DOING, Agreement
from ..data.partition import Pool, share_out
from ..data.profile import Hints, SiteProfile
from ..data.schema import Schema
from ..data.shard import Samples, Shard
from ..errors import InputError
from ..models.set_up import SetUp
from ..options import Options
from .source import RowSource, refuse_raw_file_options

TEST_ROWS = 360  # a fifth of the images
PIXELS = 64


def _table() -> Array:
    """Pixels, then the digit. Importing scikit-learn would cost each rank a second, so try its file first."""
    package = find_spec("sklearn")
    if package and package.origin:
        path = Path(package.origin).parent / "datasets/data/digits.csv.gz"
        if path.exists():
            return np.loadtxt(path, delimiter=",", dtype=np.uint8)
    from sklearn.datasets import load_digits

    return np.column_stack(load_digits(return_X_y=True))


def _schema(train_pixels: Array) -> Schema:
    """Centred pixels on one common scale: some pixels hardly vary, so scaling each alone would blow them up."""
    shift = train_pixels.mean(axis=0)
    scale = np.full(PIXELS, np.std(train_pixels - shift))
    return Schema("image", PIXELS, classes=list("0123456789"), scaling="standard", shift=shift, scale=scale)


class Digits(RowSource):
    """Every rank has them all, and keeps its agents' shares."""

    takes_long = False

    def __init__(self, set_up: SetUp, pool: Pool) -> None:
        super().__init__(set_up)
        self._pool = pool

    def describe(self, hints: Hints) -> list[SiteProfile]:
        refuse_raw_file_options(self.options, "the built-in digits")
        if self.options.columns:
            raise InputError("the built-in digits are public, and need no --columns. Name your rows with --data.")
        return [SiteProfile.of_features("the digits", PIXELS)]

    def load(self, agreement: Agreement) -> Shard:
        return self.set_up.team.each(DOING, lambda: _shard(self.options, self._pool))


def _shard(options: Options, pool: Pool) -> Shard:
    table = generator(0, Stream.SPLIT).permutation(_table())  # All seeds get one split, so that their runs compare.
    test = table[:TEST_ROWS]
    train = table[TEST_ROWS:]
    schema = _schema(train[:, :PIXELS])

    def samples(part: Array, shares: list[Array]) -> Samples:
        raw = Samples.of_one_agent(part[:, :PIXELS], part[:, PIXELS]).picked(shares)
        scaled = schema.rescale(raw.rows.astype(float))
        return raw._replace(rows=scaled.astype(options.dtype))

    train_shares = share_out(
        options.partition, len(train), lambda: train[:, PIXELS], pool.own, pool.agents, options.seed
    )
    test_shares = pool.test_shares(len(test))
    return Shard(samples(train, train_shares), samples(test, test_shares), schema, pool.own_test_sizes(len(test)))
