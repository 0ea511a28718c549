"""UCI Heart Disease, as a table for each of its four hospitals, with the FLamby benchmark's rows, columns and label."""

import csv
import math
import shlex
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from ..files import check_output, replacing
from .sources import obtain

CREDIT = "Heart Disease, by Janosi, Steinbrunn, Pfisterer and Detrano; UCI Machine Learning Repository, CC BY 4.0"
MIRRORS = ("https://archive.ics.uci.edu/ml/machine-learning-databases/heart-disease/",)
FILES = {
    "processed.cleveland.data": "sha256:a74b7efa387bc9d108d7d0115d831fe9b414b29ae7124f331b622b4efa0427c8",
    "processed.hungarian.data": "sha256:d1ad108f785768cd3d7e82dc522e6f5a61eea93cccfb3a46ee8076f73fc3d796",
    "processed.switzerland.data": "sha256:834a405ccf5b66ab4056bb77794adc8df0b7125186454c0a1d002d33c6c3b314",
    "processed.va.data": "sha256:e7c93d8d0d2acdadfa4c5e8de768e2191e7f618b952e29623f1f0d5949ff6b8f",
}
HOSPITALS = ("Cleveland", "Hungary", "Switzerland", "Long Beach")  # in the order of the files, and so of the agents

ORIGINAL_COLUMNS = 14  # the features below, three that most hospitals seldom recorded, and the diagnosis from 0 to 4
GAP = "?"
FEATURES = (
    "age",
    "male",
    "chest_pain",
    "resting_blood_pressure",
    "cholesterol",
    "high_blood_sugar",
    "resting_ecg",
    "max_heart_rate",
    "exercise_angina",
    "st_depression",
)
LABEL = "disease"
# These codes are no quantities. As words they are one-hot encoded without any option.
WORDS: dict[str, dict[float, str]] = {
    "chest_pain": {1: "typical angina", 2: "atypical angina", 3: "non-anginal", 4: "asymptomatic"},
    "resting_ecg": {0: "normal", 1: "ST-T abnormality", 2: "hypertrophy"},
}

Patient = dict[str, str]  # a row, by column


class Hospital(NamedTuple):
    """One site's table."""

    name: str
    patients: list[Patient]
    incomplete: int  # rows that were left out


class HeartReport(NamedTuple):
    """What was written, and whose data it is."""

    folder: Path
    hospitals: list[Hospital]

    def lines(self) -> list[str]:
        lines = [f"credit    {CREDIT}"]
        for agent, (name, patients, incomplete) in enumerate(self.hospitals):
            ill = sum(patient[LABEL] == "1" for patient in patients)
            lines.append(
                f"{agent}.csv     {name}: {len(patients)} rows, {ill} with disease; {incomplete} left out for gaps"
            )
        flags = ["--data", str(self.folder / "{rank}.csv"), "--label", LABEL, "--agents", str(len(self.hospitals))]
        return [*lines, f"use with  {shlex.join(flags)}"]


def _patient(cells: list[str]) -> Patient | None:
    """None if a cell that is needed is a gap. Raises ValueError or KeyError on a row of another form."""
    if len(cells) != ORIGINAL_COLUMNS:
        raise ValueError("another number of cells")
    needed = [*cells[: len(FEATURES)], cells[-1]]
    if GAP in needed:
        return None
    numbers = [float(cell) for cell in needed]
    if not all(map(math.isfinite, numbers)):
        raise ValueError("not a finite number")
    *values, diagnosis = numbers
    patient = {}
    for name, value in zip(FEATURES, values, strict=True):
        patient[name] = WORDS[name][value] if name in WORDS else f"{value:g}"
    patient[LABEL] = "1" if diagnosis > 0 else "0"
    return patient


def _read_hospital(name: str, path: str) -> Hospital:
    rows = []
    for number, line in enumerate(Path(path).read_text("ascii", errors="replace").splitlines(), 1):
        if not line.strip():
            continue
        try:
            rows.append(_patient(line.strip().split(",")))
        except (ValueError, KeyError) as error:
            raise InputError(
                f"{path}, line {number} is not a row of this data set's {ORIGINAL_COLUMNS} values. Fetch it again."
            ) from error
    patients = [row for row in rows if row]
    return Hospital(name, patients, incomplete=len(rows) - len(patients))


def _write_table(path: Path, patients: list[Patient]) -> None:
    with replacing(path) as scratch, open(scratch, "w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, [*FEATURES, LABEL], lineterminator="\n")
        writer.writeheader()
        writer.writerows(patients)


def build(source: Path | None, target: Path, verify: bool = True) -> HeartReport:
    """Write 0.csv to 3.csv in the folder `target`, from the original files in `source` or else from a download."""
    if target.exists() and not target.is_dir():
        raise InputError(f"{target} is a file, but heart has a file for each hospital. Give a folder to write to.")
    originals = obtain(FILES, MIRRORS, source, verify)
    hospitals = [_read_hospital(name, path) for name, path in zip(HOSPITALS, originals, strict=True)]
    tables = [target / f"{agent}.csv" for agent in range(len(hospitals))]
    for table in tables:
        check_output(table, *originals)
    for table, hospital in zip(tables, hospitals, strict=True):
        _write_table(table, hospital.patients)
    return HeartReport(target, hospitals)
