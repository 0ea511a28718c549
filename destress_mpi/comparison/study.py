"""What a comparison's TOML file asks for."""

from dataclasses import dataclass
from typing import Any

from .. import limits
from ..config import option_values, read_toml
from ..errors import InputError
from ..options import Options

Values = dict[str, Any]
MEASURES = ("loss", "grad_norm_sq", "test_accuracy")
_OWN_KEYS = ("methods", "settings", "seeds", "targets", "search", "options")


@dataclass(frozen=True)
class Search:
    """Every method gets `pilots` runs, each with this `share` of the budget."""

    pilots: int
    share: float
    variants: list[Values]


@dataclass(frozen=True)
class Entry:
    """One method in one setting."""

    setting: str
    method: str
    options: Values
    searched: bool


@dataclass(frozen=True)
class Study:
    entries: list[Entry]
    seeds: list[int]
    targets: list[tuple[str, float]]
    search: Search | None


def _tables(path: str, key: str, value: Any) -> dict[str, Values]:
    if not (isinstance(value, dict) and value and all(isinstance(table, dict) for table in value.values())):
        names = "a list of names, or " * (key == "methods")
        raise InputError(f"{path}: `{key}` must be {names}a table of options for each, as in [{key}.NAME].")
    return value


def _search(path: str, table: Any) -> Search | None:
    if table is None or table is False:
        return None
    table = {} if table is True else table
    if not isinstance(table, dict) or not set(table) <= {"pilots", "share", "variants"}:
        raise InputError(f"{path}: [search] takes only pilots, share and variants.")
    variants, share = table.get("variants", [{}]), table.get("share", 0.25)
    if not (isinstance(variants, list) and variants and all(isinstance(variant, dict) for variant in variants)):
        raise InputError(f"{path}: search.variants must be a list of tables of options.")
    if type(pilots := table.get("pilots", len(variants) + 4)) is not int or pilots < len(variants):
        raise InputError(f"{path}: search.pilots must be a whole number, and at least the {len(variants)} variants.")
    if pilots > len(variants) + limits.STEP_PILOTS:
        raise InputError(f"{path}: search.pilots is {pilots:,}; the limit is {limits.STEP_PILOTS} beyond the variants.")
    if type(share) not in (int, float) or not 0 < share <= 1:
        raise InputError(f"{path}: search.share must be above 0 and at most 1.")
    return Search(pilots, share, [option_values(f"{path}, search.variants", variant) for variant in variants])


def _targets(path: str, table: Any) -> list[tuple[str, float]]:
    if isinstance(table, dict) and set(table) <= set(MEASURES):
        pairs = [
            (name, value) for name, given in table.items() for value in (given if isinstance(given, list) else [given])
        ]
        if all(type(value) in (int, float) for _, value in pairs):
            return pairs
    raise InputError(f"{path}: `targets` must give numbers for {', '.join(MEASURES)}, as in {{ grad_norm_sq = 1e-4 }}.")


def _seeds(path: str, value: Any) -> list[int]:
    if type(value) is int and value > limits.STUDY_RUNS:
        raise InputError(
            f"{path}: `seeds` asks for {value:,} runs of each method; the limit for a study is {limits.STUDY_RUNS:,}. "
            f"For that one seed, write seeds = [{value}]."
        )
    seeds = list(range(value)) if type(value) is int else value
    if not (isinstance(seeds, list) and seeds and all(type(seed) is int and seed >= 0 for seed in seeds)):
        raise InputError(f"{path}: `seeds` must be a count, or a list of whole numbers from 0.")
    return list(dict.fromkeys(seeds))


def _check_size(path: str, settings: int, methods: int, seeds: int, search: Search | None) -> None:
    pilots = search.pilots if search else 0
    runs = settings * methods * (seeds + pilots)
    if runs > limits.STUDY_RUNS:
        raise InputError(
            f"{path} asks for up to {runs:,} runs: {settings:,} settings by {methods:,} methods, each with {seeds:,} "
            f"seeds and {pilots:,} pilots. The limit is {limits.STUDY_RUNS:,}; split the study."
        )


def read_study(path: str, flags: Values) -> Study:
    """A run's options are the file's own, then its setting's, its method's, the method's for that setting, and the
    `flags`."""
    content = read_toml(path)
    common = {key: value for key, value in content.items() if key not in _OWN_KEYS}
    common = option_values(path, common | _tables(path, "options", {"": content.get("options", {})})[""])
    methods, search = content.get("methods"), _search(path, content.get("search"))
    if isinstance(methods, list) and all(isinstance(name, str) for name in methods):
        methods = {name: {} for name in methods}
    settings, entries = _tables(path, "settings", content.get("settings", {"all": {}})), []
    methods = _tables(path, "methods", methods)
    seeds = _seeds(path, content.get("seeds", 3))
    _check_size(path, len(settings), len(methods), len(seeds), search)
    for setting, shared in settings.items():
        for method, table in methods.items():
            own = {key: value for key, value in table.items() if not (key in settings and isinstance(value, dict))}
            own |= table[setting] if isinstance(table.get(setting), dict) else {}
            searched, where = own.pop("search", True), f"{path}, {method} in {setting}"
            options: Values = (
                common | option_values(where, shared) | {"algorithm": method if ":" in method else method.lower()}
            )
            options |= option_values(where, own) | flags
            if taken := {"out", "resume", "seed"} & set(options):
                raise InputError(f"{where}: compare sets `{min(taken)}` itself. Use -o for the folder, and `seeds`.")
            try:
                for variant in search.variants if search else [{}]:
                    Options(**options | variant)
            except InputError as error:
                raise InputError(f"{where}: {error}") from error
            entries.append(Entry(setting, method, options, bool(search and searched)))
    return Study(entries, seeds, _targets(path, content.get("targets", {})), search)
