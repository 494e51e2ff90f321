"""The table of estimates as CSV."""

import pandas as pd

COUNTS = ("n", "rank_low", "rank_high")
# A spreadsheet would run text that starts like this. A plain signed number is harmless.
FORMULA = r"^(?![+-]\d+(?:\.\d+)?$)(\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n])"


def as_csv(table: pd.DataFrame) -> str:
    safe = table.astype(dict.fromkeys(COUNTS, "Int64"))
    for name in safe.select_dtypes(exclude="number"):
        safe[name] = _as_plain_text(safe[name])
    safe.columns = pd.Index(_as_plain_text(safe.columns.to_series()))
    return safe.to_csv(index=False, lineterminator="\n")


def _as_plain_text(text: pd.Series) -> pd.Series:
    return text.astype(object).str.replace(FORMULA, r"'\1", regex=True)
