"""What a comparison's TOML file asks for."""

from dataclasses import dataclass
from itertools import product
from typing import Any

from .. import limits
from ..config import option_values, read_toml
from ..errors import InputError
from ..options import Options
from ..options.numbers import whole_number
from ..report.comparison import Target

Values = dict[str, Any]  # options by name
MEASURES = ("loss", "grad_norm_sq", "test_accuracy")  # that a target can be set for
# Any other key is a training option.
_STUDY_KEYS = ("methods", "settings", "seeds", "targets", "search", "options", "epsilon")
_SET_BY_COMPARE = ("out", "resume", "seed")

# These defaults trade the time that a study takes against how far its results can be trusted.
DEFAULT_SEEDS = 3
DEFAULT_STEP_PILOTS = 4  # beyond the one for each variant
DEFAULT_SHARE = 0.25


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
    family: str = ""  # the setting, whatever its epsilon


@dataclass(frozen=True)
class Study:
    """A whole comparison. Each entry is run with each seed."""

    entries: list[Entry]
    seeds: list[int]
    targets: list[Target]
    search: Search | None


def read_study(path: str, flags: Values) -> Study:
    """Read and check a study.

    A run's options come from these, of which the later override the earlier: the top of the file, the setting's table,
    the method's table, the method's table for that setting, and the `flags`.
    """
    content = read_toml(path)
    common = _common_options(path, content)
    search = _search(path, content.get("search"))
    settings = _tables(path, "settings", content.get("settings", {"all": {}}))
    epsilons = [None] if "epsilon" in flags else _epsilons(path, content.get("epsilon"))
    methods = _methods(path, content.get("methods"))
    seeds = _seeds(path, content.get("seeds", DEFAULT_SEEDS))
    _check_size(path, len(settings) * len(epsilons), len(methods), len(seeds), search)

    entries = []
    for (setting, setting_table), epsilon in product(settings.items(), epsilons):
        for method, method_table in methods.items():
            where = f"{path}, {method} in {setting}"
            own = _for_setting(method_table, setting, settings)
            wants_search = own.pop("search", True)
            algorithm = method if ":" in method else method.lower()  # A reference to a user's class keeps its case.

            options = common | ({} if epsilon is None else {"epsilon": epsilon}) | option_values(where, setting_table)
            options["algorithm"] = algorithm
            options |= option_values(where, own)
            options |= flags
            _check_options(where, options, search)
            searched = bool(search and wants_search)
            if searched and options.get("epsilon"):
                raise InputError(f"{where}: [search] goes by the training loss, which a private run keeps secret.")
            name = setting if len(epsilons) == 1 else f"{setting}, epsilon {epsilon:g}"
            entries.append(Entry(name, method, options, searched, setting))
    return Study(entries, seeds, _targets(path, content.get("targets", {})), search)


def _is_number(value: object) -> bool:
    return type(value) in (int, float)


def _common_options(path: str, content: Values) -> Values:
    """The options for all runs, from the top of the file and from [options]."""
    table = content.get("options", {})
    if not isinstance(table, dict):
        raise _not_tables(path, "options")
    at_top = {key: value for key, value in content.items() if key not in _STUDY_KEYS}
    return option_values(path, at_top | table)


def _epsilons(path: str, value: object) -> list[Any]:
    """Each setting is run with each of them."""
    if not isinstance(value, list):
        return [value]
    if not (value and all(map(_is_number, value))):
        raise InputError(f"{path}: `epsilon` must be a number, or a list of them.")
    return list(dict.fromkeys(value))


def _methods(path: str, value: object) -> dict[str, Values]:
    if isinstance(value, list) and all(isinstance(name, str) for name in value):
        value = {name: {} for name in value}
    return _tables(path, "methods", value)


def _tables(path: str, key: str, value: object) -> dict[str, Values]:
    """Check that this is a table of one or more tables."""
    if not (isinstance(value, dict) and value and all(isinstance(table, dict) for table in value.values())):
        raise _not_tables(path, key)
    return value


def _not_tables(path: str, key: str) -> InputError:
    expected = f"a table of options for each, as in [{key}.NAME]"
    if key == "methods":
        expected = f"a list of names, or {expected}"
    return InputError(f"{path}: `{key}` must be {expected}.")


def _for_setting(method_table: Values, setting: str, settings: dict[str, Values]) -> Values:
    """A method's options in one setting. Its table may hold a further table for any of the settings."""
    by_setting = {key: value for key, value in method_table.items() if key in settings and isinstance(value, dict)}
    everywhere = {key: value for key, value in method_table.items() if key not in by_setting}
    return everywhere | by_setting.get(setting, {})


def _check_options(where: str, options: Values, search: Search | None) -> None:
    """Refuse now what would otherwise fail only when its run's turn came."""
    for name in _SET_BY_COMPARE:
        if name in options:
            raise InputError(f"{where}: compare sets `{name}` itself. Use -o for the folder, and `seeds`.")
    variants = search.variants if search else [{}]
    try:
        for variant in variants:
            Options(**options | variant)
    except InputError as error:
        raise InputError(f"{where}: {error}") from error


def _search(path: str, table: object) -> Search | None:
    if table is None or table is False:
        return None
    if table is True:
        table = {}
    if not isinstance(table, dict) or not set(table) <= {"pilots", "share", "variants"}:
        raise InputError(f"{path}: [search] takes only pilots, share and variants.")

    variants = table.get("variants", [{}])
    if not (isinstance(variants, list) and variants and all(isinstance(variant, dict) for variant in variants)):
        raise InputError(f"{path}: search.variants must be a list of tables of options.")

    pilots = whole_number(table.get("pilots", len(variants) + DEFAULT_STEP_PILOTS))
    if pilots is None or pilots < len(variants):
        raise InputError(f"{path}: search.pilots must be a whole number, and at least the {len(variants)} variants.")
    if pilots > len(variants) + limits.STEP_PILOTS:
        raise InputError(f"{path}: search.pilots is {pilots:,}; the limit is {limits.STEP_PILOTS} beyond the variants.")

    share = table.get("share", DEFAULT_SHARE)
    if not _is_number(share) or not 0 < share <= 1:
        raise InputError(f"{path}: search.share must be above 0 and at most 1.")
    return Search(pilots, share, [option_values(f"{path}, search.variants", variant) for variant in variants])


def _targets(path: str, table: object) -> list[Target]:
    """A measure may have one target, or a list of them."""
    refusal = f"{path}: `targets` must give numbers for {', '.join(MEASURES)}, as in {{ grad_norm_sq = 1e-4 }}."
    if not isinstance(table, dict) or not set(table) <= set(MEASURES):
        raise InputError(refusal)
    targets = []
    for measure, given in table.items():
        values = given if isinstance(given, list) else [given]
        if not all(map(_is_number, values)):
            raise InputError(refusal)
        targets += [Target(measure, value) for value in values]
    return targets


def _seeds(path: str, value: Any) -> list[int]:
    """From a count or a list. A seed that is listed twice runs once."""
    count = whole_number(value)
    if count is not None:
        if count > limits.STUDY_RUNS:
            raise InputError(
                f"{path}: `seeds` asks for {count:,} runs of each method; the limit for a study is "
                f"{limits.STUDY_RUNS:,}. For that one seed, write seeds = [{count}]."
            )
        value = list(range(count))
    listed = value if isinstance(value, list) else []
    seeds = [seed for seed in map(whole_number, listed) if seed is not None and seed >= 0]
    if not seeds or len(seeds) < len(listed):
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
