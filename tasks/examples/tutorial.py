"""The tutorial's made-up records, each saved as a different office might save it."""

import csv
from importlib.resources import files
from pathlib import Path

import numpy as np

from manyarms.estimation.errors import InputError

PUPILS, SCHOOLS = 600, 12
EFFECTS = {2: 8.0, 8: -8.0}  # position of the school -> points that it adds


def write_tutorial(folder: Path) -> Path:
    """Return the study file."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError("{} is not an empty folder. Name a new one.", folder)
    folder.mkdir(parents=True, exist_ok=True)
    _write_records(folder)
    (folder / "study.toml").write_bytes((files(__package__) / "tutorial.toml").read_bytes())
    return folder / "study.toml"


def _write_records(folder: Path) -> None:
    def write(name: str, rows: list, encoding: str = "utf-8", delimiter: str = ",") -> None:
        with (folder / name).open("w", encoding=encoding, newline="") as file:
            csv.writer(file, delimiter=delimiter, lineterminator="\n").writerows(rows)

    rng = np.random.default_rng(0)
    school = rng.integers(SCHOOLS, size=PUPILS)
    last_year = np.clip(rng.normal(50 + rng.normal(0, 4, SCHOOLS)[school], 9), 0, 100)
    meals = rng.random(PUPILS) < 0.3
    effect = np.array([EFFECTS.get(position, 0.0) for position in school])
    this_year = 15 + 0.75 * last_year - 2 * meals + effect + rng.normal(0, 5, PUPILS)
    pupils = [f"{number:05d}" for number in range(1, PUPILS + 1)]
    codes = [f"{number:03d}" for number in range(1, SCHOOLS + 1)]

    roster = zip(pupils, np.take(codes, school), np.where(meals, "Yes", "No"), strict=True)
    write("roster.csv", [["Pupil ID", "School code", "Free meals"], *map(list, roster)])
    names = [[code, f"School {letter}"] for code, letter in zip(codes, "ABCDEFGHJKLM", strict=True)]
    write("directory.tsv", [["school_code", "school"], *names], delimiter="\t")

    tested = rng.random(PUPILS) > 0.04
    earlier = [[pupil, f"{score:.1f}"] for pupil, score in zip(pupils, last_year, strict=True)]
    write("scores_2023.csv", [["pupil_id", "score"], *np.array(earlier)[tested].tolist()])
    later = [
        [pupil, "absent" if rng.random() < 0.02 else f"{score:.1f}".replace(".", ",")]
        for pupil, score in zip(pupils, this_year, strict=True)
    ]
    title = [["Mathematics, summer 2024"], [], ["PUPIL_ID", "Score"]]
    write("scores_2024.csv", [*title, *later, [], ["Source: made up"]], "utf-8-sig", ";")
