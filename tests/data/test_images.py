"""Folders of images, and arrays of them."""

import csv

import h5py
import numpy as np
import pytest
from PIL import ExifTags, Image

from destress_mpi import InputError, Options, load_run, train
from tests.support import jobs

PIXELS = np.arange(18, dtype=np.uint8).reshape(2, 3, 3) * 10


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def save(tmp_path):
    def call(name, image, **more):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        image.save(tmp_path / name, **more)

    return call


@pytest.fixture
def shades(save):
    """Dark and light images, in a folder for each."""

    def call(root, size=(4, 4), mode="L", count=3):
        for number in range(count):
            save(f"{root}/dark/{number}.png", Image.new("L", size, 10 + number).convert(mode))
            save(f"{root}/light/{number}.png", Image.new("L", size, 240 + number).convert(mode))

    return call


def test_rows_are_pixels_and_folders_are_classes(tmp_path, save, convert):
    for name, offset in [("dog/10.png", 2), ("dog/2.bmp", 1), ("cat/deep/a.tif", 0), ("cover.png", 9)]:
        save(f"img/{name}", Image.fromarray(PIXELS + offset))
    (tmp_path / "img/cat/notes.txt").write_text("taken in May")
    (tmp_path / "img/dog/._2.png").write_text("a Mac's")
    shard = convert("img")
    np.testing.assert_array_equal(shard.rows, [PIXELS.ravel() + offset for offset in range(3)])
    assert shard.schema.classes == ["cat", "dog"]
    assert shard.labels.tolist() == [0, 1, 1]
    assert "cat/notes.txt" in shard.notes
    assert "cover.png" in shard.notes
    assert convert("img/*/*.png").rows.shape == (1, 18)


def test_modes_depths_and_sizes_meet_on_one_scale(save, convert):
    grey = Image.new("L", (3, 2), 100)
    images = [grey, grey.convert("RGB"), grey.convert("P"), grey.convert("LA"), grey.convert("CMYK")]
    images += [grey.resize((9, 9)), Image.fromarray(np.full((5, 4), 100 * 257, np.uint16))]
    for number, image in enumerate(images):
        save(f"img/a/{number}.tif", image)
    save("img/a/deep.png", Image.fromarray(np.full((2, 3), 100 * 257, np.uint16)))
    save("img/b/clear.png", Image.new("RGBA", (3, 2), (0, 0, 0, 0)))
    shard = convert("img")
    np.testing.assert_allclose(shard.rows, [[100] * 18] * 8 + [[255] * 18], atol=1e-4)
    assert all(words in shard.notes for words in ("resized to 3x2", "16-bit", "on white"))


@pytest.mark.parametrize("suffix", ["png", "tif", "webp"])
def test_an_image_is_turned_as_its_exif_says(save, convert, suffix):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6  # to be turned clockwise
    save(f"img/a/0.{suffix}", Image.fromarray(np.rot90(PIXELS)), exif=exif, lossless=True)
    np.testing.assert_array_equal(convert("img").rows, [PIXELS.ravel()])


def test_the_size_can_be_chosen_and_photographs_shrink(shades, convert):
    shades("img", (800, 600), count=1)
    assert convert("img").schema.image_shape.tolist() == [48, 64, 1]
    assert convert("img", image_size="5x2").schema.image_shape.tolist() == [2, 5, 1]
    with pytest.raises(InputError, match="the limit"):
        convert("img", image_size=1000)


def test_test_images_follow_the_training_images(shades, convert):
    shades("img/train")
    shades("img/test", (8, 8), "RGB", count=5)
    for shard in (convert("img/train", test="img/test"), convert("img")):
        assert shard.schema.classes == ["dark", "light"]
        np.testing.assert_array_equal(shard.test_rows[:3], shard.rows[:3])
        assert shard.test_rows.shape == (10, 16)


def test_loose_images_take_a_file_of_labels(shades, write, convert):
    shades("img")
    assert convert("img/dark", labels=write("1\n0\n1\n")).labels.tolist() == [1, 0, 1]
    with pytest.raises(InputError, match="holds no labels"):
        convert("img/dark")


@pytest.mark.parametrize("kept", [0, 45])
def test_a_damaged_image_is_named(tmp_path, shades, convert, kept):
    shades("img")
    path = tmp_path / "img/dark/1.png"
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"dark/1\.png"):
        convert("img")


def test_predict_names_each_image(tmp_path, shades, save, cli):
    shades("img")
    train(options=Options(data="img", model="logistic", outer_loops=20, out="run"))
    save("new/=a.jpg", Image.new("RGB", (20, 10), "white"))
    save("new/more/b.png", Image.new("1", (2, 2)))
    cli("predict", "run", "new", "-o", "out.csv")
    answers = [row[:2] for row in csv.reader((tmp_path / "out.csv").read_text().splitlines())]
    assert answers == [["file", "prediction"], ["'=a.jpg", "light"], ["more/b.png", "dark"]]
    assert "1 predictions" in cli("predict", "run", "new/more/b.png", "-o", "out.csv")
    assert "also an input" in cli("predict", "run", "new", "-o", "new/more/b.png", code=2)


def test_sites_agree_on_one_shape(tmp_path, shades):
    shades("site-0", (4, 4), count=2)
    shades("site-1", (6, 5), "RGB")
    shades("test", (9, 9), count=9)
    words = ["--data", "site-{rank}", "--test", "test", "--model", "logistic", "--outer-loops", 20, "--out", "run"]
    jobs.run(2, *words, cwd=tmp_path)
    run = load_run("run")
    assert run.summary["rows"] == 10
    assert run.summary["test_rows"] == 18
    assert run.summary["test_accuracy"] == 1
    assert len(run.x) == 6 * 5 * 3 + 1


@pytest.mark.parametrize("group", ["", "train/"])
def test_images_in_hdf5(convert, group):
    images = np.arange(96).reshape(6, 4, 4)
    with h5py.File("a.h5", "w") as file:
        file.update({f"{group}X": images, f"{group}y": np.arange(6) % 2, "test/X": images[:2]})
    shard = convert("a.h5")
    np.testing.assert_array_equal(shard.rows, images.reshape(6, 16))
    assert "have no labels" in shard.notes
    assert train(options=Options(data="a.h5", model="logistic", outer_loops=1)).x.shape == (17,)
