"""Whole numbers as people write them: 1000000, 1_000_000, 1e6 or 1M, and for bytes also 1MB or 1.5 GiB."""

import re
from fractions import Fraction
from numbers import Integral, Real

_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_BYTE_UNITS = {f"{prefix}b": factor for prefix, factor in _PREFIXES.items()}
_BYTE_UNITS |= {"kib": 2**10, "mib": 2**20, "gib": 2**30, "tib": 2**40}
# The lengths keep every number within the range of a float.
_WRITTEN = r"(?P<number>[+-]?(\d{1,100}\.?\d{0,100}|\.\d{1,100})(e[+-]?\d{1,2})?) ?(?P<unit>[a-z]*)"
_BITS = r".*[KMGT]i?b"  # such as 10Mb, which means an eighth of 10MB


def whole_number(value: object, in_bytes: bool = False) -> int | None:
    """None unless the number or text is exactly a whole one. A part of a byte, as in 0.1KiB, is dropped."""
    if isinstance(value, bool):  # Python counts True as a number
        return None
    if isinstance(value, Integral):
        return int(value)
    if not isinstance(value, str | Real):
        return None
    text = re.sub(r"(?<=\d)_(?=\d)", "", str(value).strip())
    match = re.fullmatch(_WRITTEN, text.lower())
    if not match or re.fullmatch(_BITS, text):
        return None
    number = Fraction(match["number"])
    unit = match["unit"]
    if in_bytes and unit in _BYTE_UNITS:
        return int(number * _BYTE_UNITS[unit])
    if unit not in _PREFIXES or (number * _PREFIXES[unit]).denominator != 1:
        return None
    return int(number * _PREFIXES[unit])
