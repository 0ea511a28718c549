import csv
import functools
import hashlib
import http.server
import threading

import h5py
import numpy as np
import pytest

from destress_mpi import InputError, Options, RunError, train
from destress_mpi.recipes import gisette, heart, mnist49, sources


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


@pytest.mark.lengthy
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


@pytest.mark.slow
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


@pytest.fixture
def hospitals(tmp_path):
    """Files of the heart data's format, in which each hospital's first patient is a year older than the last one's."""
    for age, name in enumerate(heart.FILES, 50):
        rows = [f"{age}.0,1.0,4.0,145,233,1,2,150,0,.7,?,?,?,3", "40,0,2,120,?,0,0,160,0,0,1,0,3,0"]
        (tmp_path / name).write_text("\n".join([*rows, "41,0,1,120,0,0,1,160,1,-1.5,1,0,3,0\n"]))
    return tmp_path


def test_heart_gives_each_hospital_a_table(hospitals, cli, monkeypatch):
    monkeypatch.chdir(hospitals)
    assert "checksum" in cli("fetch", "heart", "--source", ".", code=2)
    output = cli("fetch", "heart", "--source", ".", "--no-verify")
    assert "Janosi" in output and "CC BY 4.0" in output
    assert "Switzerland: 2 rows, 1 with disease; 1 left out" in output
    for agent in range(4):
        assert (hospitals / f"data/heart/{agent}.csv").read_text().splitlines()[1:] == [
            f"{50 + agent},1,asymptomatic,145,233,1,hypertrophy,150,0,0.7,1",
            "41,0,typical angina,120,0,0,ST-T abnormality,160,1,-1.5,0",
        ]


@pytest.mark.parametrize("row", ["1,2,3", "41,0,9,120,0,0,1,160,1,0,1,0,3,0", "41,0,1,120,0,0,1,160,1,0,1,0,3,nan"])
def test_heart_writes_nothing_from_a_damaged_file(hospitals, cli, row):
    (hospitals / "processed.va.data").write_text(row)
    error = cli("fetch", "heart", "--source", hospitals, "--no-verify", "-o", hospitals / "out", code=2)
    assert "processed.va.data, line 1" in error
    assert not (hospitals / "out").exists()


def test_heart_needs_a_folder_to_write_to(hospitals, cli):
    assert "Give a folder" in cli(
        "fetch", "heart", "--source", hospitals, "-o", hospitals / "processed.va.data", code=2
    )


def test_the_real_hospitals_have_flambys_rows_and_train_as_sites(public_data, tmp_path):
    heart.build(public_data / "heart", tmp_path)
    tables = [list(csv.DictReader((tmp_path / f"{agent}.csv").read_text().splitlines())) for agent in range(4)]
    assert [len(table) for table in tables] == [303, 261, 46, 130]
    assert [sum(int(row["disease"]) for row in table) for table in tables] == [139, 98, 45, 101]
    options = Options(data=f"{tmp_path}/{{rank}}.csv", label="disease", agents=4, model="logistic", test_fraction=0.3)
    assert train(options=options).summary["test_roc_auc"] > 0.8
