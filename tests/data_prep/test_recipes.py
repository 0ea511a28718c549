import functools
import hashlib
import http.server
import threading

import h5py
import numpy as np
import pytest

from destress_mpi import InputError, RunError
from destress_mpi.datasets import gisette, mnist49, sources


def test_a_download_is_checked_and_falls_back_to_the_next_mirror(tmp_path, monkeypatch):
    for mirror, content in (("bad", b"tampered"), ("good", b"content")):
        (tmp_path / mirror).mkdir()
        (tmp_path / mirror / "file").write_bytes(content)
    monkeypatch.setattr(sources, "DOWNLOADS", tmp_path / "downloads")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    files = {"file": f"sha256:{hashlib.sha256(b'content').hexdigest()}"}
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        mirrors = [f"http://127.0.0.1:{server.server_port}/{name}/" for name in ("absent", "bad", "good")]
        with pytest.raises(RunError, match=r"404.*wrong checksum"):
            sources.obtain(files, mirrors[:2], None)
        assert not list((tmp_path / "downloads").iterdir())
        (path,) = sources.obtain(files, mirrors, None)
        server.shutdown()
    assert sources.obtain(files, [], None) == [path]


def test_gisette_from_files_of_its_format(tmp_path):
    X = np.random.default_rng(0).integers(0, 1000, (16, 5000))
    for name, part in (("train", slice(12)), ("valid", slice(12, 16))):
        np.savetxt(tmp_path / f"gisette_{name}.data", X[part], "%d", newline=" \n")
        np.savetxt(tmp_path / f"gisette_{name}.labels", np.resize([-1, 1], 16)[part], "%d")
    with pytest.raises(InputError, match="checksum"):
        gisette.build(tmp_path, tmp_path / "out.h5")
    gisette.build(tmp_path, tmp_path / "out.h5", verify=False)
    with h5py.File(tmp_path / "out.h5") as file:
        np.testing.assert_allclose(file["test/X"], X[12:] / (np.linalg.norm(X[:12], 2) / (2 * np.sqrt(12))))
        assert file["test/y"][()].tolist() == [0, 1, 0, 1]


def test_the_published_gisette_labels_have_the_recipes_checksums(public_data):
    labels = {name: checksum for name, checksum in gisette.FILES.items() if name.endswith("labels")}
    assert len(sources.obtain(labels, [], public_data / "gisette")) == 2


def test_only_the_products_of_mnist49_tell_of_the_label(public_data, tmp_path):
    mnist49.build(public_data / "mnist", tmp_path / "out.h5")
    with h5py.File(tmp_path / "out.h5") as file:
        X = file["train/X"][()]
        y = file["train/y"][()]
        assert (X.shape, file["test/X"].shape, y.sum()) == ((6000, 5000), (1000, 5000), 3000)
    correlation = np.abs((y - 0.5) @ X) / (0.5 * len(y) * X.std(axis=0) + 1e-30)
    products = correlation[:2500]
    probes = correlation[2500:]
    assert probes.max() < 0.07 < np.median(products)
