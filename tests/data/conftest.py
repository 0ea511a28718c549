from types import SimpleNamespace

import pytest

from destress_mpi import Options
from destress_mpi.data.converting.conversion import prepare
from destress_mpi.data.shard import load_shard
from destress_mpi.options import Reading


@pytest.fixture
def write(tmp_path):
    """Put text or bytes in a file, and return its path."""

    def call(content, name="rows"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return str(tmp_path / name)

    return call


@pytest.fixture
def convert(tmp_path):
    """Prepare a file, unscaled unless told otherwise, and load all of it."""

    def call(path, **options):
        report = prepare(str(path), tmp_path / "out.h5", Reading(**{"scale": "none"} | options))
        train, test, schema, *_ = load_shard(str(tmp_path / "out.h5"), Options())
        return SimpleNamespace(
            rows=train.rows,
            labels=train.labels,
            test_rows=test.rows,
            test_labels=test.labels,
            schema=schema,
            notes=" ".join(report.notes),
        )

    return call
