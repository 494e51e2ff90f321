"""The table's rows for levels that cannot be compared, and the estimator for when none can."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.errors import Caution, counted
from manyarms.estimation.estimators.contract import Effects, Estimator
from manyarms.estimation.estimators.inputs import Part, Scores
from manyarms.estimation.inference.table import assemble
from manyarms.estimation.nuisance.outcome import Nuisances

KNOWN = ["treatment", "n", "observed"]


def level_table(
    columns: Mapping[str, object], absorbed: Mapping[int, str], sample: Sample
) -> pd.DataFrame:
    """Make the table, with a row too for each level that could not be compared.

    `columns` holds the levels in the fit, which may have found some to be `absorbed`.
    """
    if columns and not absorbed and not sample.uncompared:
        return assemble(columns, sort=True)
    fitted = pd.DataFrame(columns)
    lost: list[tuple] = [(x.label, x.rows, x.observed, x.cause) for x in sample.uncompared]
    lost += [(*fitted.loc[j, KNOWN], cause) for j, cause in absorbed.items()]
    parts = fitted.drop(index=list(absorbed)), pd.DataFrame(lost, columns=[*KNOWN, "note"])
    table = pd.concat([part for part in parts if len(part)], ignore_index=True)
    return assemble(dict(table.items()), sort=True)


def uncompared_warnings(sample: Sample) -> list[Caution]:
    """Warn of the levels that take no part in the fit, once for each cause."""
    warnings = []
    for cause, count in Counter(each.cause for each in sample.uncompared).items():
        text = f"{counted(count, 'levels are not estimable, and their')} rows take no part in the "
        text += f"fit ({cause}). The table gives their rows and raw means."
        warnings.append(Caution("not estimable", text, cause))
    return warnings


def fit(part: Part, scores: Scores) -> Effects:
    """Give a table without figures, for a part in which no level can be compared."""
    return Effects(level_table({}, {}, part.sample), warnings=uncompared_warnings(part.sample))


ESTIMATOR = Estimator(
    applies=lambda part: not part.sample.is_comparable,
    train=lambda part, fold: Nuisances(),
    score=lambda part, nuisances: Scores(np.array(part.sample.outcome), {}),
    fit=fit,
)
