"""The table's rows for levels that cannot be compared, and the result if none can."""

from collections import Counter
from collections.abc import Mapping

import pandas as pd

from manyarms.estimation.data.folds import Folds
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.errors import counted
from manyarms.estimation.inference.diagnostics import nothing_estimable
from manyarms.estimation.inference.table import assemble
from manyarms.estimation.options import Options
from manyarms.estimation.result import Result

KNOWN = ["treatment", "n", "observed"]


def fit(sample: Sample, folds: Folds, scores: None, options: Options) -> Result:
    return nothing_estimable(sample, level_table({}, {}, sample), uncompared_warnings(sample))


def level_table(
    columns: Mapping[str, object], absorbed: Mapping[int, str], sample: Sample
) -> pd.DataFrame:
    """`columns` holds the levels in the fit, which may have found some to be `absorbed`."""
    if columns and not absorbed and not sample.uncompared:
        return assemble(columns, sort=True)
    fitted = pd.DataFrame(columns)
    lost: list[tuple] = [
        (each.label, each.rows, each.observed, each.cause) for each in sample.uncompared
    ]
    lost += [(*fitted.loc[j, KNOWN], cause) for j, cause in absorbed.items()]
    parts = fitted.drop(index=list(absorbed)), pd.DataFrame(lost, columns=[*KNOWN, "note"])
    table = pd.concat([part for part in parts if len(part)], ignore_index=True)
    return assemble(dict(table.items()), sort=True)


def uncompared_warnings(sample: Sample) -> list[str]:
    return [
        f"{counted(count, 'levels are not estimable, and their')} rows take no part in the fit "
        f"({cause}). The table gives their rows and raw means."
        for cause, count in Counter(each.cause for each in sample.uncompared).items()
    ]
