"""A negative control outcome (Lipsitch, Tchetgen Tchetgen and Cohen 2010).

The treatment cannot have caused it, so effects on it are bias.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.errors import Caution
from manyarms.estimation.inference.table import join_notes
from manyarms.estimation.numerics.arrays import Floats, divide
from manyarms.estimation.options import Options
from manyarms.estimation.result import Result, warned

SHOWS_BIAS = "control shows bias"  # the code of its warning
TAKES_TIME = "takes time"  # a fact of the control's result
MARK = "flagged on the control outcome too"
MARK_ALONE = "flagged on the control outcome"
CLEAR_SLOPE = 2.58  # standard errors, which chance passes one time in a hundred
CLEAR_SPREAD = 2  # standard errors; with less, a slope on the effects would be noise over noise


def with_control(
    result: Result, control: Result, name: str, luck: Iterable[tuple[pd.DataFrame, pd.DataFrame]]
) -> Result:
    """Add the control outcome's verdict to a result, and warn if it shows bias.

    `luck` has a pair of tables for each period, which `luck_of` gives for the two outcomes.
    """
    keys = list(result.table.loc[:, :"treatment"])
    own, other = result.table, result.table[keys].merge(control.table, how="left")
    flagged = other["flag"].isin(["above", "below"]).to_numpy()
    too = own["flag"].isin(["above", "below"]).to_numpy()
    marks = [(flagged & too, MARK), (flagged & ~too, MARK_ALONE)]
    figures = {"control_flagged": float(flagged.sum())}
    figures |= _slope(own, other, _noise_correlation(luck))

    signs = [f"it flags {flagged.sum():,} of {len(own):,}"] if flagged.any() else []
    slope, error = figures.get("control_slope", 0), figures.get("control_slope_error", 0)
    if abs(slope) > CLEAR_SLOPE * error:
        signs.append(f"its effects follow the outcome's, with slope {slope:.2g}")
    text = (
        f'The control outcome "{name}" shows bias: {" and ".join(signs)}. No treatment can have '
        "caused that, so something that the covariates miss is in the effects too."
    )
    verdict = "shows bias" if signs else "shows none"
    if signs and control.facts.get(TAKES_TIME):
        verdict = "cannot tell"
        text = (
            f'The control outcome "{name}" differs: {" and ".join(signs)}. But it grows with the '
            "follow-up, so differences in how long people are followed may be the cause, and not "
            "bias. A control that was settled before the follow-up began would tell."
        )
    result = replace(
        result,
        table=own.assign(note=join_notes(marks, own["note"].fillna(""))),
        diagnostics=result.diagnostics | figures,
        facts=result.facts | {"control": verdict},
    )
    return warned(result, [Caution(SHOWS_BIAS, text), *result.cautions]) if signs else result


def _slope(own: pd.DataFrame, other: pd.DataFrame, correlation: float) -> dict[str, float]:
    """Regress the outcome's unshrunk effects on the control's, with the noise of both taken off."""
    both = pd.concat([own[["unshrunk", "std_error"]], other[["unshrunk", "std_error"]]], axis=1)
    both = both[(both["std_error"] > 1e-9 * both["std_error"].median()).all(axis=1)]
    if len(both) < 3:
        return {}
    effect, error, control, its_error = both.to_numpy().T
    weight = 1 / (error**2 + max(np.var(effect) - np.mean(error**2), np.median(error**2)))
    weight /= weight.sum()
    effect, control = effect - weight @ effect, control - weight @ control
    together = weight * (effect * control - (1 - weight) * correlation * error * its_error)
    alone = weight * (effect**2 - (1 - weight) * error**2)
    spread = max(alone.sum(), CLEAR_SPREAD * np.linalg.norm(np.sqrt(2) * weight * error**2))
    slope = together.sum() / spread
    scatter = np.linalg.norm(together - slope * alone) * np.sqrt(len(both) / (len(both) - 2))
    chance = np.linalg.norm(weight * its_error * np.maximum(np.abs(effect), error))
    return {
        "control_slope": float(slope),
        "control_slope_error": float(max(scatter, chance) / spread),
    }


def luck_of(sample: Sample, fitted: Floats) -> pd.DataFrame:
    """Give each row's weighted residual, and the cell of rows that it may be correlated with."""
    cell = np.arange(len(fitted)) if sample.cluster is None else sample.cluster
    if sample.cells is not None and sample.cells.code is not None:
        cell = sample.cells.code
    return pd.DataFrame(
        {"luck": sample.weight * (sample.outcome - fitted), "cell": cell}, sample.rows
    )


def takes_time(frame: pd.DataFrame, options: Options) -> bool:
    """Say whether the control outcome grows with the follow-up, as an event during it would."""
    if options.duration is None:
        return False
    both = frame[[options.duration, options.control_outcome]].astype(float).dropna()
    varies = len(both) > 2 and (both.std() > 0).all()
    return bool(varies and both.rank().corr().iloc[0, 1] * np.sqrt(len(both)) > CLEAR_SLOPE)


def _noise_correlation(pairs: Iterable[tuple[pd.DataFrame, pd.DataFrame]]) -> float:
    """Estimate the correlation of the two outcomes' noise.

    They are of the same people, so a level that is lucky in one tends to be lucky in the other.
    """
    products = np.zeros((2, 2))
    for own, other in pairs:
        both = own["luck"], other["luck"].reindex(own.index, fill_value=0.0)
        sums = np.array([np.bincount(own["cell"], each) for each in both])
        products = products + sums @ sums.T
    return float(divide(products[0, 1], np.sqrt(products[0, 0] * products[1, 1])))
