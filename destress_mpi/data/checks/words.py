"""Sites that have their own words or codes for a column's categories."""

from collections import defaultdict

from ...errors import listing
from ...formats.spelling import loosely
from ..profile import SiteProfile
from ..readers.base import column_phrase

ROWS_PER_CATEGORY = 5  # with fewer, a site lacks many categories by chance

Words = frozenset[str]


def notes_on_words(column: str, profiles: list[SiteProfile], site_values: list[set[str]]) -> list[str]:
    spellings: dict[Words, list[str]] = {}
    users = defaultdict(list)
    for profile, values in zip(profiles, site_values, strict=True):
        if values and profile.labels.rows >= ROWS_PER_CATEGORY * len(values):
            words = frozenset(map(loosely, values))
            spellings.setdefault(words, sorted(values))
            users[words].append(profile.source.path.removesuffix(": X"))
    usual = max(users, key=lambda words: (len(words) > 1, len(users[words])), default=frozenset())
    odd = [words for words in users if _replace_most(words, usual) or _count_from_elsewhere(words, usual)]
    if len(usual) < 2 or not odd:
        return []
    uses = "; ".join(
        f"{listing(map(repr, spellings[words]), 4)} at {listing(users[words], 3)}" for words in [*odd[:3], usual]
    )
    return [
        f"{column_phrase(column)} has other categories at some sites: {uses}. If they mean the same, spell them alike"
    ]


def _replace_most(words: Words, usual: Words) -> bool:
    """A site may lack categories, or have more. This one has others in the place of half or more."""
    return not words <= usual and 2 * len(words & usual) <= min(len(words), len(usual))


def _count_from_elsewhere(words: Words, usual: Words) -> bool:
    """As 1, 2, 3 do beside 0, 1, 2."""
    if words == usual or len(words) != len(usual) or not all(word.isdecimal() for word in words | usual):
        return False
    codes, usual_codes = (sorted(map(int, side)) for side in (words, usual))
    return len({code - usual_code for code, usual_code in zip(codes, usual_codes, strict=True)}) == 1
