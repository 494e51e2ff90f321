"""The table of estimates as CSV."""

import csv
from collections.abc import Sequence

import pandas as pd

COUNTS = (
    "n",
    "n_set_aside",
    "n_earlier",
    "levels",
    "rank_low",
    "rank_high",
    "likely_rank_low",
    "likely_rank_high",
)
# A spreadsheet would run text that starts like this. A plain signed number is harmless.
FORMULA = r"^(?![+-]\d+(?:\.\d+)?$)(\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n])"
# The csv module would not quote these, though a spreadsheet may start a new cell at them.
BREAK = r"\r|[;\t]\s*[=+\-@]"


def as_csv(table: pd.DataFrame, counts: Sequence[str] = COUNTS) -> str:
    """Write a table as CSV in which no text can act as a formula, and `counts` are whole."""
    safe = table.astype({x: "Int64" for x in table.select_dtypes("number") if x in counts})
    breakable = False
    for name in safe.select_dtypes(exclude=["number", "datetime", "bool"]):
        safe[name] = _as_plain_text(safe[name])
        breakable |= safe[name].str.contains(BREAK).any()
    safe.columns = pd.Index(_as_plain_text(safe.columns.to_series()))
    quoting = csv.QUOTE_NONNUMERIC if breakable else csv.QUOTE_MINIMAL
    return safe.to_csv(index=False, lineterminator="\n", quoting=quoting)


def _as_plain_text(text: pd.Series) -> pd.Series:
    return text.astype("str").astype(object).str.replace(FORMULA, r"'\1", regex=True)
