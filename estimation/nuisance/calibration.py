"""Regression calibration of scores that have measurement error (Carroll et al. 2006).

People sort on what a score measures, so adjusting for the score leaves part of the sorting in.
Each score is pulled towards what the row's level and other covariates predict, by the share of
its remaining variance that is error. Least squares on the result is errors-in-variables
regression, and any other outcome model takes it as it would the score.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.linalg import eigh

from manyarms.estimation.data.columns import as_numbers, holds_numbers
from manyarms.estimation.data.covariates import Covariates
from manyarms.estimation.data.levels import Levels
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.errors import Caution, InputError, counted, public
from manyarms.estimation.nuisance.projection import Projection
from manyarms.estimation.numerics.arrays import Floats
from manyarms.estimation.options import Options

LEAST_SIGNAL = 0.05  # share of a score's remaining variance; with less, its slope is anyone's guess
LITTLE_SIGNAL = 0.3  # under which the slope is more than tripled, and a warning is given
BINS = 20  # of scores, enough to follow how the error changes along the scale


@dataclass(frozen=True)
class Calibration:
    """The covariates with each noisy score replaced by its best guess, and what that took away."""

    covariates: Covariates  # with the scores replaced
    within: Floats  # (n, q) the scores, less what the level and the other covariates predict
    removed: Floats  # (n, q) the scores less their replacements
    signal: Floats  # (q, q) the mean products of `within`, less the errors' part
    warnings: list[Caution]

    def error(self, sample: Sample) -> Floats:
        """Give the error that the replacement adds to each row, which no residual shows."""
        slopes = np.linalg.solve(self.signal, sample.mean(self.within * sample.outcome[:, None]))
        return self.removed @ slopes


def calibrate(sample: Sample, frame: pd.DataFrame, options: Options) -> Calibration | None:
    """Replace each noisy score by its expected true value, or give None if there is none."""
    covariates, notes = sample.covariates, list[Caution]()
    names = [name for name in dict.fromkeys(covariates.names) if name in options.noisy_covariates]
    if not names:
        return None
    raw, model = [_score(frame[name]) for name in names], slice(sample.model_rows)
    # Only the model's rows show how large the errors are, and not an amendment's revised ones.
    errors = np.column_stack(
        [
            _error_variance(frame[model], name, score[model], options, notes)
            for name, score in zip(names, raw, strict=True)
        ]
    )
    columns = [covariates.names.index(name) for name in names]
    scores = covariates.dense[:, columns]
    unit = np.array([np.nansum((each[model] - np.nanmean(each[model])) ** 2) for each in raw])
    unit /= np.sum(scores[model] ** 2, axis=0)  # the dense columns are standardised

    within, kept = _within(sample, columns)
    error = (sample.weight * kept)[model] @ errors / sample.mass / unit
    total = (within.T * sample.weight) @ within / sample.mass
    signal = total - np.diag(error)
    notes += _check_signal(names, signal, total, error, unit / sample.mean(kept))
    removed = within @ np.linalg.solve(total, np.diag(error))
    dense = covariates.dense.copy()
    dense[:, columns] -= removed
    return Calibration(replace(covariates, dense=dense), within, removed, signal, notes)


def _score(column: pd.Series) -> Floats:
    if not holds_numbers(column) or column.nunique() < 3:
        raise InputError('"{}" is not a score, so it cannot have measurement error.', column.name)
    return as_numbers(column, "covariate")


def _error_variance(
    frame: pd.DataFrame, name: str, score: Floats, options: Options, notes: list[Caution]
) -> Floats:
    """Give the variance of each row's error of measurement, or 0 where the score is missing."""
    seen, spread = ~np.isnan(score), float(np.nanstd(score, ddof=1))
    if name in options.reliability:
        return seen * (1 - options.reliability[name]) * spread**2
    given = options.measurement_error[name]
    error = np.full(len(score), given) if isinstance(given, float) else None
    if error is None:
        error = as_numbers(frame[given], "measurement error")
    if negative := int(np.sum(error[seen] < 0)):
        rows = counted(negative, "rows")
        raise InputError('The measurement error "{}" is negative in {}.', public(given), rows)
    variance, unknown = np.where(seen, error**2, 0), seen & np.isnan(error)
    if unknown.any():
        if not (known := seen & ~unknown).any():
            raise InputError(
                'The measurement error "{}" is missing wherever "{}" is not.', public(given), name
            )
        # Errors are larger at the ends of a scale, so a row takes that of scores like its own.
        in_order = np.flatnonzero(known)[np.argsort(score[known])]
        bins = np.array_split(in_order, min(BINS, len(in_order)))
        points = np.array([(score[rows].mean(), variance[rows].mean()) for rows in bins])
        variance[unknown] = np.interp(score[unknown], *points.T)
        text = (
            f'The measurement error "{given}" is missing in {counted(unknown.sum(), "rows")}. '
            "They are kept, with the error of scores like theirs."
        )
        notes.append(Caution("missing measurement error", text, name))
    if (typical := np.sqrt(variance[seen].mean())) >= spread:
        raise InputError(
            'The measurement error of "{}" is {:.3g}, but the score\'s own standard deviation is '
            "only {:.3g}. Give a standard error, in the score's units.",
            name,
            typical,
            spread,
        )
    return variance


def _within(sample: Sample, columns: list[int]) -> tuple[Floats, Floats]:
    """Give the columns less their fit on all else, and the share of its error that a row keeps."""
    covariates, n = sample.covariates, len(sample.outcome)
    others = replace(covariates, dense=np.delete(covariates.dense, columns, axis=1))
    if isinstance(levels := sample.treatment, Levels):
        projection = Projection(others, sample.weight, level=levels.code)
        share = sample.within
    else:
        projection = Projection(others, sample.weight, levels.standardised())
        share = sample.weight / n
    within = covariates.dense[:, columns].copy()
    projection.residualise(within)
    used, spare = round(projection.df - share.sum()), np.sum(1 - share[: sample.model_rows])
    return within, (1 - share) * max(1 - used / max(spare, 1), 0)


def _check_signal(
    names: list[str], signal: Floats, total: Floats, error: Floats, unit: Floats
) -> list[Caution]:
    tiny, error = 1e-12 * np.eye(len(names)), error * unit
    least = eigh(signal, total + tiny, eigvals_only=True)[0]
    if least >= LITTLE_SIGNAL:
        return []
    left = np.sqrt(unit / np.linalg.inv(total + tiny).diagonal())
    j = int(np.argmax(error / left**2))
    figures = (
        f'The measurement error of "{names[j]}" is {np.sqrt(error[j]):.3g}, and its standard '
        f"deviation is {left[j]:.3g} given the treatment and the other covariates."
    )
    if len(names) > 1 and 1 - error[j] / left[j] ** 2 >= LITTLE_SIGNAL:
        together = " and ".join(f'"{name}"' for name in names)
        figures = f"The scores {together} differ from each other by little more than their errors."
    if least < LEAST_SIGNAL:
        raise InputError(
            "{} That leaves nothing that is not error. Check the errors, or leave out a score "
            "that the others repeat.",
            public(figures),
        )
    text = f"{figures} So little is signal that the correction is large, and leans on that error."
    return [Caution("little signal", text, names[j])]
