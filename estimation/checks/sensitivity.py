"""How strong an unmeasured covariate would have to be, beside the strongest measured one."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.estimators.contract import Effects
from manyarms.estimation.inference.table import ALPHA
from manyarms.estimation.nuisance.projection import Projection
from manyarms.estimation.numerics.arrays import Floats, Ints, divide, thinned

ROWS_TO_RANK_ON = 20_000  # plenty to tell the strongest covariate
MOST_COMPONENTS, MOST_COVARIATES = 10, 4  # the clearest and the likeliest; each costs a refit


def with_sensitivity(sample: Sample, effects: Effects) -> tuple[Effects, dict[str, str]]:
    """Add how strong a hidden covariate would have to be, and name the strongest measured one."""
    table, untreated, found = effects.table, effects.untreated, None
    if effects.adjustment is not None and (shares := effects.moved_by) is not None:
        # Each interval's distance from zero, in units of what the covariates did to the levels.
        distance = np.maximum(np.maximum(table["ci_low"], -table["ci_high"]), 0)
        table = table.assign(hidden_gap=distance / (effects.adjustment or np.nan))
        if effects.adjustment:
            found = (
                shares.idxmax(),
                {"strongest_gap": shares.max(), "adjustment": effects.adjustment},
            )
    elif untreated is not None:
        statistic = (table["unshrunk"] / table["std_error"]).to_numpy(float)
        table = table.assign(robustness_value=robustness_values(statistic, effects.residual_df))
        clearest = np.argsort(table["p_value"].to_numpy(float)[sample.components.kept])
        found = _strongest_for_vector(sample, untreated, clearest[:MOST_COMPONENTS])
    name, figures = found or ("", {})
    effects = replace(effects, table=table, diagnostics=effects.diagnostics | figures)
    return effects, {"strongest": name} if found else {}


def robustness_values(statistic: Floats, df: float) -> Floats:
    """Compute the robustness value of Cinelli and Hazlett (2020) for each t statistic.

    It is the share of the remaining variance, of both the treatment and the outcome, that a
    confounder must explain for the effect to be no longer significant.
    """
    if df <= 1:
        return np.full(len(statistic), np.nan)
    size = np.abs(statistic) / np.sqrt(df)
    critical = -stdtrit(df - 1, ALPHA / 2) / np.sqrt(df - 1)
    spare = np.maximum(size - critical, 0)
    ordinary = (np.sqrt(spare**4 + 4 * spare**2) - spare**2) / 2
    # For a very large statistic, the worst confounder explains less of the outcome than that.
    return np.where(size > 1 / critical, (size**2 - critical**2) / (1 + size**2), ordinary)


def _strongest_for_vector(
    sample: Sample, target: Floats, which: Ints
) -> tuple[str, dict[str, float]] | None:
    """Name the covariate that explains most of what the others leave of `target`.

    Also give that share, and its largest share in any of the components `which`.
    """
    rows = thinned(len(target), ROWS_TO_RANK_ON)
    values = np.column_stack([target[rows], sample.components.columns(which)[rows]])
    shares = {
        name: share
        for name, share in _partial_shares(sample, rows, values)
        if name not in sample.components.withheld
    }
    if not shares:
        return None
    name = max(shares, key=lambda each: shares[each][0])
    outcome, treatment = shares[name][0], shares[name][1:].max(initial=0)
    return name, {"strongest_outcome_share": outcome, "strongest_treatment_share": treatment}


def _partial_shares(sample: Sample, rows: slice, values: Floats) -> Iterator[tuple[str, Floats]]:
    covariates, weight = sample.covariates.take(rows), sample.weight[rows]
    if covariates.empty:
        return
    values = values - np.average(values, axis=0, weights=weight)
    whole = Projection(covariates, weight)
    left, fit, p = 1 - whole.explained(values), whole.fit(values[:, :1]), covariates.dense.shape[1]
    sizes = np.abs(fit.slopes[:, 0]) * covariates.dense.std(axis=0)
    likeliest = [covariates.names[j] for j in np.argsort(-sizes)[:MOST_COVARIATES]]
    for name in dict.fromkeys([*likeliest, *covariates.names[p:]]):
        without = 1 - Projection(covariates.without(name), weight).explained(values)
        yield name, np.maximum(1 - divide(left, without, 1.0), 0)
