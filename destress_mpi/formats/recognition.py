"""Recognising a file by its content, before anything tries to read it.

A format is known by a name that also fits into a message: "the file is <name>".
"""

import re
import zipfile

from ..errors import InputError
from . import opening

_HEAD_BYTES = 2**16  # leaves room for comments above the first line that tells the format

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, *(2**power for power in range(9, 16)))  # a user block of 512, 1024, ... bytes may come first

# Text may have a few stray control characters. A file is binary if its start has more than both of these allow.
_CHECKED_CHARACTERS = 4096
_STRAY_CONTROLS = 2
_CHARACTERS_PER_CONTROL = 50

# In both tables the first pattern that matches the start of the file wins.
_BINARY = {
    "Parquet": rb"PAR1",
    "NPY": rb"\x93NUMPY",
    "IDX": rb"\0\0[\x08\x09\x0b-\x0e].{5}",
    "MATLAB": rb"MATLAB \d",
    "a workbook": rb"\xd0\xcf\x11\xe0",
    "an Arrow or Feather file": rb"ARROW1|FEA1\0",
    "an ORC file": rb"ORC[\0-\x1f]",
    "an Avro file": rb"Obj\x01",
    "an SQLite database": rb"SQLite format 3",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "an R data file": rb"RD[XA]\d\n|X\n\0\0\0",
    "an SPSS file": rb"\$FL[23]@",
    "a Stata file": rb"<stata_dta>",
    "a SAS file": rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "a NetCDF file": rb"CDF[\x01\x02\x05]",
    "a PDF document": rb"%PDF-",
    "a picture": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
    "an archive (zstd)": rb"\x28\xb5\x2f\xfd",
    "an archive (lz4)": rb"\x04\x22\x4d\x18",
    "an archive (7z)": rb"7z\xbc\xaf",
    "an archive (rar)": rb"Rar!\x1a",
    "an archive (tar)": rb".{257}ustar[\0 ]",
}
_TEXT = {
    "a Git LFS pointer": r"version https://git-lfs\.",
    "a git-annex pointer": r"(\.\./)*(\.git)?/annex/objects/",
    "Matrix Market": r"%%?MatrixMarket",
    "ARFF": r"(\s*%.*\n)*\s*@relation\s",
    "a web page": r"(<\?xml[^>]*>\s*)?<(!doctype html|html|table)",
    "GraphML": r"<(?s:.*?)\bgraphml\b",
    "GEXF": r"<(?s:.*?)\bgexf\b",
    "XML": r"<\?xml|<\w+(\s+[\w:]+=[^>]*)?>\s*<",
    "JSON Lines": r'((//|#).*\n\s*)*\{\s*".*\}[ \t]*(\n\s*\{|\s*\Z)',
    "JSON": r'\{\s*"|\[\s*[{"]|\[\s*\[\s*"',
    "GML": r'((\s*#.*\n)|\s*\w+\s+("[^"]*"|[\d.]+))*+\s*graph\s*\[',
    "Pajek": r"(\s*%.*\n)*\s*\*(vertices|network)\s",
    "DOT": r"(\s*(//|#).*\n)*\s*(strict\s+)?(di)?graph\b[^\n{]*\s*\{",
}
# For the formats with these words in their names, saving them in another format is not the way out.
_REMEDIES = {
    "pointer": "not the data itself. Fetch the file, as with `git lfs pull` or `git annex get`",
    "archive": "which cannot be read. Unpack it; gz, bz2 and xz files need no unpacking",
    "web page": "not data. If it was downloaded, use the link to the raw file",
}


def recognise(path: str) -> str:
    """The name of the format; "text" for what may be a table, a list of edges or LIBSVM rows."""
    head = opening.head(path, _HEAD_BYTES)
    if not head:
        raise InputError(f"{path} is empty.")
    if head.startswith(b"PK\x03\x04"):
        return _zip_kind(path)
    for name, signature in _BINARY.items():
        if re.match(signature, head, re.DOTALL):
            return name
    if any(head.startswith(_HDF5_SIGNATURE, offset) for offset in _HDF5_OFFSETS):
        return "HDF5"
    text = head.decode(opening.marked_encoding(head) or "latin-1", "ignore")
    if _is_text(text):
        return _text_kind(text)

    import h5py

    # A user block may be longer than the head.
    return "HDF5" if h5py.is_hdf5(path) else "neither text nor a known format"


def _zip_kind(path: str) -> str:
    with opening.binary(path) as stream:
        names = zipfile.ZipFile(stream).namelist()
    if any(name.endswith(".npy") for name in names):
        return "NPZ"
    if any(name.startswith("xl/") or name == "content.xml" for name in names):
        return "a workbook"
    if any(name.endswith("data.pkl") for name in names):
        return "a PyTorch file"
    return "an archive (zip)"


def _is_text(head: str) -> bool:
    start = head[:_CHECKED_CHARACTERS]
    controls = len(re.findall(r"[\x00-\x08\x0e-\x19]", start))
    return controls <= max(_STRAY_CONTROLS, len(start) / _CHARACTERS_PER_CONTROL)


def _text_kind(head: str) -> str:
    head = head.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff")
    # Blank lines and a Markdown fence may come first.
    head = re.sub(r"\A\s*(```.*\n\s*)?", "", head)
    for name, start in _TEXT.items():
        if re.match(start, head, re.IGNORECASE):
            return name
    return "text"


def refusal(path: str, kind: str, accepted: str) -> InputError:
    """The error for a file of a format that the caller cannot use. `accepted` lists those that it can."""
    for word, remedy in _REMEDIES.items():
        if word in kind:
            return InputError(f"{path} is {kind}, {remedy}.")
    return InputError(f"{path} is {kind}. Save it as one of these: {accepted}.")
