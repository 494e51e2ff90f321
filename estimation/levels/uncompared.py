"""The table's rows for levels that cannot be compared, and the result if none can."""

from collections import Counter
from collections.abc import Mapping

import pandas as pd

from manyarms.estimation.data.folds import Folds
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.inference.diagnostics import nothing_estimable
from manyarms.estimation.inference.table import assemble
from manyarms.estimation.options import Options
from manyarms.estimation.result import Result


def fit(sample: Sample, folds: Folds, scores: None, options: Options) -> Result:
    return nothing_estimable(sample, level_table({}, sample), uncompared_warnings(sample))


def level_table(columns: Mapping[str, object], sample: Sample) -> pd.DataFrame:
    """`columns` holds the levels that were compared."""
    lost = [(each.label, each.rows, each.observed, each.cause) for each in sample.uncompared]
    parts = (
        pd.DataFrame(columns),
        pd.DataFrame(lost, columns=["treatment", "n", "observed", "note"]),
    )
    table = pd.concat([part for part in parts if len(part)], ignore_index=True)
    return assemble(dict(table.items()), sort=True)


def uncompared_warnings(sample: Sample) -> list[str]:
    return [
        f"{count:,} levels are not estimable, and their rows take no part in the fit ({cause}). "
        "To rate them, remove that covariate, and accept that it may then confound them."
        for cause, count in Counter(each.cause for each in sample.uncompared).items()
    ]
