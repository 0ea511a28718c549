"""Image files, decoded by Pillow. Each is one row of pixels, and the folder that it is in names its class."""

import math
import os
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from ... import limits
from ...arrays import Array
from ...errors import InputError, listing
from ...formats.blocks import rows_per_block
from ...formats.cells import category
from ..folders import IMAGE_SUFFIXES, Folder
from .base import Block, ImageShape, ReadContext, ShapeCounts, Source, row_numbers

FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM")  # of Pillow's others, some start outside programs
SMALL_SIDE = 64  # pixels, for photographs that are too large as they are; in colour that is 12,288 features at most
SIXTEEN_TO_EIGHT_BITS = 65535 / 255
_UPRIGHT = 1  # the EXIF orientation of an image that needs no turning
TRAINING_FOLDERS = ("train", "training")
TEST_FOLDERS = ("test", "testing", "val", "valid", "validation")  # the first that there is gives the test rows


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    try:
        with Image.open(path, formats=FORMATS) as image:
            yield image
    except UnidentifiedImageError:
        raise InputError(f"{path} is damaged, or is none of {listing(FORMATS)}. Convert or remove it.") from None
    except (OSError, ValueError, SyntaxError, EOFError, Image.DecompressionBombError) as error:
        raise InputError(f"cannot read the image {path}: {str(error).rstrip('.')}. Correct or remove it.") from error


def is_image(path: Path) -> bool:
    """A file that is named like one counts, so that damage is reported and not passed over."""
    if path.suffix.lower() in IMAGE_SUFFIXES:
        return True
    try:
        with _opened(path):
            return True
    except InputError:
        return False


def _is_deep_grey(image: Image.Image) -> bool:
    """Whether it is grey with more than 8 bits, which Pillow's conversions would clip."""
    return image.mode.startswith(("I", "F"))


def _upright(image: Image.Image) -> Image.Image:
    if image.getexif().get(ExifTags.Base.Orientation, _UPRIGHT) == _UPRIGHT:
        return image
    return ImageOps.exif_transpose(image) or image


def _in_plain_colours(image: Image.Image, channels: int, changes: list[str]) -> Image.Image:
    """The image as opaque grey or RGB from 0 to 255. What had to be done to it is added to `changes`."""
    if image.mode.startswith("I"):
        changes.append("had their 16-bit values divided by 257")
        image = Image.fromarray(np.asarray(image, np.float32) / SIXTEEN_TO_EIGHT_BITS)
    elif image.has_transparency_data:
        image = image.convert("RGBA")
        if np.asarray(image.getchannel("A")).min() < 255:
            changes.append("were put on white where they are transparent")
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image)
    if _is_deep_grey(image):
        return image
    if channels != 1:
        return image.convert("RGB")
    if image.mode not in ("1", "L"):
        changes.append("were read as grey")
    return image.convert("L")


def _shape_of(path: Path) -> ImageShape:
    with _opened(path) as image:
        width, height = _upright(image).size
        grey = _is_deep_grey(image) or image.mode in ("1", "L", "LA")
    channels = 1 if grey else 3
    return height, width, channels


def _usual_size(shapes: Counter[ImageShape]) -> tuple[int, int]:
    """The commonest height and width; of several, the middle one by area."""
    sizes: Counter[tuple[int, int]] = Counter()
    for (height, width, _), count in shapes.items():
        sizes[height, width] += count
    most = max(sizes.values())
    commonest = sorted((height * width, height, width) for (height, width), count in sizes.items() if count == most)
    _, height, width = commonest[len(commonest) // 2]
    return height, width


def _common_shape(counted: ShapeCounts, given: str | None) -> ImageShape:
    """The shape that all images are brought to. `given` is --image-size: WIDTHxHEIGHT, or a square's side."""
    shapes: Counter[ImageShape] = Counter()
    for (height, width, channels), count in counted:
        shapes[height, width, channels] += count
    channels = max(channels for _, _, channels in shapes)
    if given:
        sides = given.split("x")
        width = int(sides[0])
        height = int(sides[-1])
        features = height * width * channels
        if features > limits.COLUMNS:
            raise InputError(f"--image-size {given} makes {features:,} columns; the limit is {limits.COLUMNS:,}.")
        return height, width, channels
    height, width = _usual_size(shapes)
    if height * width * channels <= limits.COLUMNS:
        return height, width, channels
    factor = SMALL_SIDE / max(height, width)
    return math.ceil(height * factor), math.ceil(width * factor), channels


class ImageSource(Source):
    """Images as rows of height x width x channels values from 0 to 255."""

    def __init__(self, path: str, folder: Folder, context: ReadContext) -> None:
        super().__init__(path, kind="image", location_unit="image")
        self._root = folder.root
        self._files = folder.files
        if context.labelled:
            self._find_classes()
        elif context.predicting:
            self.copied = ["file"]
        else:
            self.notes.append(f"{path}: the images were taken in the order of their names, 2 before 10")
        if context.schema and context.schema.image_shape is not None:
            self._shape = tuple(context.schema.image_shape.tolist())
        else:
            self._choose_shape(context)
        self.image_shape = self._shape

    def _find_classes(self) -> None:
        """If there are folders, they are the classes, and the images outside them are left out."""
        loose = [file for file in self._files if len(file.parts) == 1]
        if len(loose) == len(self._files):
            return
        self.label = "the folders' names"
        self._files = [file for file in self._files if len(file.parts) > 1]
        if loose:
            self.notes.append(f"{self.path}: images outside the classes' folders were left out: {listing(loose, 3)}")
        nested = next((file for file in self._files if len(file.parts) > 2), None)
        if nested:
            self.notes.append(f"{self.path}: the top folder names an image's class: {nested.parts[0]} for {nested}")

    def _choose_shape(self, context: ReadContext) -> None:
        self.image_shapes = list(Counter(_shape_of(self._root / file) for file in self._files).items())
        self._shape = _common_shape(context.image_shapes or self.image_shapes, context.reading.image_size)
        height, width, _ = self._shape
        some_are_resized = any(shape[:2] != (height, width) for shape, _ in self.image_shapes)
        if context.schema:
            self.notes.append(
                f"the training data did not come from image files; those of {self.path} were read row by row, as "
                "values from 0 to 255 with any colours last"
            )
        elif some_are_resized and not context.reading.image_size:
            self.notes.append(f"the images' size is {width}x{height}; --image-size chooses another")

    def _pixels(self, path: Path, changes: list[str]) -> Array:
        """One image as a row. What had to be done to it is added to `changes`."""
        height, width, channels = self._shape
        with _opened(path) as image:
            if getattr(image, "is_animated", False):
                changes.append("were read by their first frame")
            image = _in_plain_colours(_upright(image), channels, changes)
            if image.size != (width, height):
                changes.append(f"were resized to {width}x{height}")
                image = image.resize((width, height), Image.Resampling.BILINEAR)
            pixels = np.asarray(image, float).reshape(height, width, -1)
        # A deep grey image still has one channel, which is repeated if others have colours.
        return np.broadcast_to(pixels, self._shape).ravel()

    def blocks(self) -> Iterator[Block]:
        size = rows_per_block(math.prod(self._shape))
        changed_files: dict[str, list[Path]] = defaultdict(list)
        for start in range(0, len(self._files), size):
            files = self._files[start : start + size]
            rows = []
            for file in files:
                changes: list[str] = []
                rows.append(self._pixels(self._root / file, changes))
                for change in changes:
                    changed_files[change].append(file)
            block = Block(np.array(rows), texts=[], labels=None, locations=row_numbers(start, len(files)))
            if self.label:
                block.labels = np.array([category(_printable(file.parts[0])) for file in files], object)
            if self.copied:
                block.copied = [np.array([_printable(file) for file in files], object)]
            yield block
        for change, files in changed_files.items():
            self.notes.append(f"{self.path}: {len(files):,} of the images {change}: {listing(files, 3)}")


def _printable(name: str | Path) -> str:
    """A file's name may hold bytes that are no UTF-8."""
    return os.fsencode(name).decode(errors="backslashreplace")


def open_images(path: str, folder: Folder, context: ReadContext) -> Source:
    """A folder of images. Folders in it that are named like `train` and `test` are parts of the data, not classes."""
    top_folders = {file.parts[0].lower(): file.parts[0] for file in folder.files if len(file.parts) > 1}
    training = next((top_folders[name] for name in TRAINING_FOLDERS if name in top_folders), None)
    testing = next((top_folders[name] for name in TEST_FOLDERS if name in top_folders), None)
    # Beside other folders and without a test folder, `train` is a class: the vehicle.
    if not training or (not testing and len(top_folders) > 1):
        return ImageSource(path, folder, context)

    source = ImageSource(str(folder.root / training), folder.inside(training), context)
    if testing:
        test_context = replace(context, image_shapes=context.image_shapes or source.image_shapes)
        source.test = ImageSource(str(folder.root / testing), folder.inside(testing), test_context)
        source.notes.append(f"{path}: {training} holds the training images, and {testing} the test images")
    unused = sorted({file.parts[0] for file in folder.files} - {training, testing})
    if unused:
        source.notes.append(f"{path} also holds {listing(unused)}; not used")
    return source
