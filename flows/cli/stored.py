"""The commands that read a published run: explain, diff and export."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from manyarms.estimation.errors import InputError, counted, did_you_mean
from manyarms.flows.hosting.environment import enter
from manyarms.tasks.amend.what_if import figures_without
from manyarms.tasks.findings.comparison import changed_flags
from manyarms.tasks.findings.ratings import Labels, Ratings
from manyarms.tasks.findings.rendering import as_columns, paragraph
from manyarms.tasks.findings.summary import changed_flags_as_text
from manyarms.tasks.findings.tables import as_csv
from manyarms.tasks.findings.verdicts import flag_in_words
from manyarms.tasks.load import set_aside
from manyarms.tasks.publish import appeal, difference
from manyarms.tasks.publish.stored import StoredRun
from manyarms.tasks.report.export import export, is_in_an_export
from manyarms.tasks.story.blocks import for_terminal
from manyarms.tasks.story.outline import story
from manyarms.tasks.workspace.folders import Workspace


def find_run(folder: str, run: str) -> StoredRun:
    """Find a published run in a workspace, by its name, its folder or its id in MLflow."""
    if not Path(folder).expanduser().is_dir():
        raise InputError("There is no workspace {}.", folder)
    return StoredRun.find(enter(folder), run)


def explain_level(run: StoredRun, label: str, to: Path | None, keys: Sequence[str]) -> str:
    """Tell one level's story, rate it without any `keys`, and write its rows `to` any file."""
    ratings = run.standing().ratings()
    pages = _pages_of(ratings, label)
    said = [for_terminal(story(ratings, page)) for page in pages]
    if keys:
        said += _without(run, ratings, pages[0][-1], keys)
    if to is not None:
        rows = [row for page in pages for row in ratings.pages[page]]
        traced = appeal.trace_rows(run, ratings, rows)
        said.append(_write_rows(appeal.rows_table(run, traced), to, run))
    elif not (run.workspace.warehouse / run.manifest["snapshot"]).exists():
        said.append("Its snapshot is no longer in the warehouse, so its rows cannot be shown.")
    return "\n\n".join(said)


def explain_set_aside(run: StoredRun, to: Path | None) -> str:
    """Count the rows that a run left out by reason, and write them to a file if one is named."""
    with TemporaryDirectory(dir=run.workspace.scratch) as scratch:
        rows = set_aside.rows_set_aside(
            run.snapshot(), run.study, run.manifest["failed_groups"], Path(scratch)
        )
    said = [
        f"{counted(count, 'rows')}: {reason}"
        for reason, count in rows["reason"].value_counts().items()
    ]
    said = said or ["No row was set aside."]
    if to is not None:
        said.append(_write_rows(rows, to, run))
    return "\n".join(said)


def _pages_of(ratings: Ratings, label: str) -> list[Labels]:
    """Find a level's pages, by its label or else by its display name."""
    names = {page[-1]: ratings.name(rows[0]) for page, rows in ratings.pages.items()}
    labels = [label] if label in names else [own for own, name in names.items() if name == label]
    if len(labels) > 1:
        raise InputError(
            'Several are named "{}". Give the label of one: {}.', label, ", ".join(labels[:10])
        )
    if not labels:
        hint = did_you_mean(label, [*names, *names.values()][:100_000])
        raise InputError('Run {} has no {} "{}".{}', ratings.run, ratings.words.one, label, hint)
    return [page for page in ratings.pages if page[-1] == labels[0]]


def _without(run: StoredRun, ratings: Ratings, label: str, keys: Sequence[str]) -> Iterator[str]:
    words, table = ratings.words, figures_without(run, label, keys)
    for key, (_, now) in zip(table.loc[:, :"treatment"].to_numpy(), table.iterrows(), strict=True):
        was = ratings.rows[ratings.keys.index(tuple(key))]
        where = "".join(f" in {each}" for each in key[:-1])
        lead = f"Without {words.counted(now['removed'])}{where}"
        if now["flag"] == "suppressed":
            yield paragraph(f"{lead}, too few would be left for a figure.")
            continue
        figures = now[["unshrunk", "ci_low", "ci_high", "effect"]].tolist()
        own, low, high, effect, own_before, effect_before = (
            words.number(x, ratings.places[0] + 1) for x in (*figures, was.unshrunk, was.effect)
        )
        yield paragraph(
            f"{lead}, its own record is {own}, where {own_before} was published, with an interval "
            f"of {low} to {high}. Its effect would be {effect}, and was {effect_before}. It would "
            "be "
            f"{flag_in_words(now['flag'], words)}, and was {flag_in_words(was.flag, words)}. To "
            "publish that, correct the sources and run `manyarms amend`."
        )


def _write_rows(rows: pd.DataFrame, to: Path, run: StoredRun) -> str:
    place, workspace = to.resolve(), run.workspace
    if is_in_an_export(place) or any(place.is_relative_to(x.resolve()) for x in _shared(workspace)):
        raise InputError("{} is among what is published. Individual records must go elsewhere.", to)
    if to.suffix.lower() not in (".csv", ".parquet"):
        raise InputError("{} must end in .csv or .parquet.", to)
    if to.exists() and not _is_ours(to):
        raise InputError(
            "{} is there already, and is not an earlier explanation. Name another file.", to
        )
    to.unlink(missing_ok=True)
    with open(to, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
        if to.suffix.lower() == ".csv":
            file.write(as_csv(rows, counts=()).encode())
        else:
            rows.to_parquet(file, index=False)
    return (
        f"Wrote {counted(len(rows), 'rows')} to {to}. They are individual records: keep them safe."
    )


def _shared(workspace: Workspace) -> list[Path]:
    return [workspace.runs, workspace.mlflow, workspace.prefect, workspace.journal]


def _is_ours(path: Path) -> bool:
    try:
        found = (
            pd.read_csv(path, nrows=0) if path.suffix.lower() == ".csv" else pd.read_parquet(path)
        )
    except (OSError, ValueError):
        return path.is_file() and not path.stat().st_size
    return list(found)[-3:] in (appeal.FIGURES, set_aside.COLUMNS)


def differences(earlier: StoredRun, now: StoredRun) -> str:
    """Say what differs between two runs: their records, options, code, tables and flags."""
    ratings, manifests = now.ratings(), (earlier.manifest, now.manifest)
    lines = [
        f"From run {earlier.name} to run {now.name}",
        *filter(None, (earlier.withdrawal, now.withdrawal)),
    ]
    if "study" not in earlier.manifest:
        raise InputError("Run {} is not a study's.", earlier.name)
    lines += [
        paragraph(difference.about_records(*manifests), "Records: "),
        paragraph(difference.about_settings(*manifests), "Options: "),
        paragraph(difference.about_code(*manifests), "Code:    "),
        paragraph(difference.about_tables(earlier.table, now.table), "Table:   "),
    ]
    changes = changed_flags(earlier.table, now.table)
    if changes.empty:
        return "\n".join([*lines, ("\nNo flag changed." if "flag" in changes else "")])
    if {"outcome", "scale", "exposure", "trials"} & set(difference.changed_settings(*manifests)):
        changes = changes.assign(unshrunk_earlier=float("nan"))
        lines.append("The earlier figures are in other units, and are left out.")
    heading = f"\n{counted(len(changes), 'flags')} changed. Each is shown with its own record."
    return "\n".join([*lines, heading, as_columns(changed_flags_as_text(changes, ratings))])


def export_run(run: StoredRun, to: Path, only_revised: bool) -> str:
    """Write the levels' pages and the workbook, and say where they are."""
    ratings, labels = run.standing().ratings(), None
    if only_revised:
        if ratings.amendment is None:
            raise InputError("--revised is for an amendment, and run {} is none.", run.name)
        labels = set(ratings.amendment.revisions["treatment"])
    count = export(ratings, to, labels)
    return f"Wrote {counted(count, 'pages')} to {to / 'pages'}, and {to / 'estimates.xlsx'}."
