"""What sites compare before they share anything about their data: their software, their cards and their options."""

import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path

from .. import __version__
from ..errors import listing
from .cards import Card
from .frames import Terms

MOST_DIFFERENCES = 5
LONGEST_VALUE = 200  # characters; a longer one ends in its digest
PACKAGE = Path(__file__).parents[1]


def digest(contents: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(contents)).hexdigest()[:16]


def common_terms(cards: list[Card]) -> Terms:
    """Those that hold for any job. Two commits may have one version, so the code counts too."""
    code = digest(path.read_bytes() for path in sorted(PACKAGE.rglob("*.py")))
    terms = {"the version": f"{__version__} (code {code})"}
    return terms | {f"the card of {card.name}": card.fingerprint for card in cards}


def as_terms(values: Mapping[str, str]) -> Terms:
    def shortened(value: str) -> str:
        text = value.encode(errors="backslashreplace")
        return text.decode() if len(text) <= LONGEST_VALUE else f"{ascii(value)[1:80]}... ({digest([text])})"

    return {name: shortened(value) for name, value in values.items()}


def difference(one: str, terms: Terms, other: str, other_terms: Terms) -> str | None:
    """In words."""
    names = [name for name in terms | other_terms if terms.get(name) != other_terms.get(name)]
    if not names:
        return None

    if "--absent" in names and terms.keys() == other_terms.keys():  # The graph then differs too.
        names = ["--absent"]

    def shown(value: str | None) -> str:
        return "none" if value is None else value[:LONGEST_VALUE]

    phrases = (
        f"{name[:LONGEST_VALUE]} is {shown(terms.get(name))} at {one}, and {shown(other_terms.get(name))} at {other}"
        for name in names
    )
    remedy = "Give all the same, and start again."
    if names == ["--absent"]:
        remedy += " To take a site back, all give --resume --absent none."
    return f"the sites differ: {listing(phrases, MOST_DIFFERENCES, '; ')}. {remedy}"
