"""Writing a comparison's tables and figures into its folder."""

from pathlib import Path
from typing import TYPE_CHECKING

from ..files import replacing, slug
from ..inference.result import Run, load_run
from ..report.comparison import MethodRuns, best_first, run_records, summary_table, with_setup
from ..report.privacy import draw_against_epsilon
from ..report.spread import COLOURED, draw_methods
from ..report.tables import as_csv, as_latex, as_markdown, in_latex, in_markdown
from .study import Study

if TYPE_CHECKING:
    from .runner import EntryResult


def write_report(study: Study, results: list["EntryResult"], folder: Path) -> str:
    """Write tables.md, tables.tex, runs.csv and each setting's figures, and return the Markdown."""
    records = []
    markdown = []
    latex = []
    settings = list(dict.fromkeys(result.entry.setting for result in results))
    for setting, stem in zip(settings, _file_stems(settings), strict=True):
        methods = [_load(result) for result in results if result.entry.setting == setting]
        records += run_records(setting, methods, study.targets)
        table = summary_table(methods, study.targets)
        markdown.append(f"### {in_markdown(setting)}\n\n{as_markdown(table)}")
        latex.append(f"% {in_latex(setting)}\n{as_latex(table)}")
        _draw(folder / stem, setting, methods)
    if _draw_private(results, folder):
        markdown.append("Each private run has its own guarantee. All of them together have spent the sum of theirs.\n")

    texts = {
        "tables.md": "\n".join(markdown),
        "tables.tex": "\n".join(latex),
        "runs.csv": as_csv(records or [{}]),  # There are none if no method suited any setting.
    }
    for name, text in texts.items():
        with replacing(folder / name) as scratch:
            scratch.write_text(text, encoding="utf-8")
    return texts["tables.md"]


def _load(result: "EntryResult") -> MethodRuns:
    return MethodRuns(result.entry.method, result.chosen, [load_run(folder) for folder in result.folders])


def _draw_private(results: list["EntryResult"], folder: Path) -> bool:
    """Whether there are any such runs."""
    private = [result for result in results if result.entry.options.get("epsilon")]
    has_families = len({result.entry.family for result in private}) > 1
    lines: dict[str, list[Run]] = {}
    for result in private:
        entry = result.entry
        name = f"{entry.method}, {entry.family}" if has_families else entry.method
        lines.setdefault(name, []).extend(_load(result).runs)
    draw_against_epsilon(folder / "epsilon.png", lines)
    return bool(private)


def _file_stems(settings: list[str]) -> list[str]:
    """A name for each setting's figures. One that is taken already gets the setting's number."""
    stems = []
    for number, setting in enumerate(settings, 1):
        stem = slug(setting)
        if stem in stems:
            stem += f"-{number}"
        stems.append(stem)
    return stems


def _draw(stem: Path, setting: str, methods: list[MethodRuns]) -> None:
    # A few methods keep the file's order, and so their colours in every setting. Many are grouped by their rank.
    if len(methods) > COLOURED:
        methods = best_first(methods)
    measured = [method for method in methods if method.runs and "privacy" not in method.runs[0].summary]
    curves = {method.name: [with_setup(run) for run in method.runs] for method in measured}
    if curves:
        draw_methods(stem, setting, curves)
