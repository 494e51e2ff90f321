"""What differs between two runs: their records, their options, their code and their tables."""

from typing import Any

import numpy as np
import pandas as pd

from manyarms.estimation.errors import listed
from manyarms.tasks.study.settings import Study

Manifest = dict[str, Any]
# Settings that change no figure.
COSMETIC = (
    *("name", "sources", "schedule", "checks", "key", "max_set_aside", "keep_snapshots"),
    *("notify_url_env", "experiment", "display_name", "better", "rows_are", "labels"),
    "accept",
)


def changed_settings(
    earlier: Manifest, now: Manifest, every: bool = False
) -> dict[str, tuple[Any, Any]]:
    """Give both values of each setting that differs. One that a run lacks was at its default."""
    before, after = (_settings(manifest) for manifest in (earlier, now))
    # A pattern's components may come and go with the records.
    if earlier.get("treatment_as_given") == now.get("treatment_as_given", ""):
        before["treatment"] = after["treatment"]
    return {
        x: (before[x], after[x])
        for x in after
        if before[x] != after[x] and (every or x not in COSMETIC)
    }


def _settings(manifest: Manifest) -> dict[str, Any]:
    given = manifest["study"] | manifest["options"]
    settings = {name: given.get(name, field.default) for name, field in Study.model_fields.items()}
    settings |= {name: sorted(settings[name]) for name in ("covariates", "level_covariates")}
    settings["sources"] = {
        x: {k: v for k, v in each.items() if v and k != "folder"}
        for x, each in settings["sources"].items()
    }
    return settings


def records_changed(earlier: Manifest, now: Manifest) -> bool:
    """Say whether two runs had different records.

    Runs that use different columns are told apart by their files, and by their rows.
    """
    if (
        "columns" in earlier
        and earlier["columns"] == now.get("columns")
        and not {"query", "missing_values", "categorical"} & set(changed_settings(earlier, now))
    ):
        return earlier["data_digest"] != now["data_digest"]
    files = [sorted(_files(manifest).values()) for manifest in (earlier, now)]
    has_database = any(source.get("url_env") for source in now["study"]["sources"].values())
    return files[0] != files[1] or (has_database and earlier["rows"]["read"] != now["rows"]["read"])


def _files(manifest: Manifest) -> dict[str, str]:
    return {
        name: digest for name, digest in manifest["source_digests"].items() if name != "records"
    }


def about_records(earlier: Manifest, now: Manifest) -> str:
    """Say whether two runs' records are the same, and if not, which files changed."""
    if not records_changed(earlier, now):
        return "the same."
    before, after = _files(earlier), _files(now)
    files = [
        name.partition("/")[2] for name in before | after if before.get(name) != after.get(name)
    ]
    counts = [f"{x['rows']['used']:,} used of {x['rows']['read']:,}" for x in (earlier, now)]
    return (
        f"changed{f', in {listed(files)}' if files else ''}. Rows before: {counts[0]}. Now: "
        f"{counts[1]}."
    )


def about_settings(earlier: Manifest, now: Manifest) -> str:
    """Say which settings differ between two runs."""
    changes = changed_settings(earlier, now, every=True)
    return "; ".join(f"{x} was {a!r} and is {b!r}" for x, (a, b) in changes.items()) or "the same."


def about_code(earlier: Manifest, now: Manifest) -> str:
    """Say whether two runs had the same code, and which libraries' versions differ."""
    before, after = earlier["package_versions"], now["package_versions"]
    changes = [
        f"{x} was {before[x]} and is {after[x]}"
        for x in after
        if before.get(x, after[x]) != after[x]
    ]
    if earlier["code_digest"] != now["code_digest"]:
        return f"changed: {'; '.join(changes)}." if changes else "changed."
    return f"the same, but {'; '.join(changes)}." if changes else "the same."


def about_tables(earlier: pd.DataFrame, now: pd.DataFrame) -> str:
    """Say whether two runs' tables are the same, on the columns that both have."""
    shared = [name for name in earlier if name in now]
    if earlier[shared].equals(now[shared]):
        return "the same."
    keys = list(now.loc[:, :"treatment"])
    if keys != list(earlier.loc[:, :"treatment"]):
        return "not the same: its rows are grouped differently."
    both = earlier.merge(now, on=keys, suffixes=("_earlier", ""))
    error = both["std_error"].where(both["std_error"] > 0)
    moves = ((both["unshrunk"] - both["unshrunk_earlier"]).abs() / error).dropna()
    numbers = earlier[shared].select_dtypes("number").columns
    if (
        len(earlier) == len(now) == len(both)
        and earlier["flag"].equals(now["flag"])
        and np.allclose(earlier[numbers], now[numbers], 1e-6, 1e-12, equal_nan=True)
    ):
        return "the same to six digits."
    said = (
        (
            f" Own records moved by {moves.median():.2g} standard errors typically, and "
            f"{moves.max():.2g} at most."
        )
        if len(moves)
        else ""
    )
    apart = (
        f" {len(earlier) - len(both):,} rows are gone and {len(now) - len(both):,} are new."
        if len(both) < max(len(earlier), len(now))
        else ""
    )
    return f"not the same.{said}{apart}"
