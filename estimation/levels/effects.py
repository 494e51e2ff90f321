"""Stage 4 for levels: the baseline, the sparse and Bayes fits, and the table."""

from dataclasses import replace

import numpy as np

from manyarms.estimation.arrays import Floats, divide, group_sums
from manyarms.estimation.data.columns import as_text
from manyarms.estimation.data.folds import Folds
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.errors import InputError, did_you_mean
from manyarms.estimation.inference.bounds import confine, outcome_range
from manyarms.estimation.inference.diagnostics import finish, forecast_slope, reliability
from manyarms.estimation.inference.table import Errors, inference_columns, join_notes
from manyarms.estimation.levels.baseline import Baseline, find_baseline
from manyarms.estimation.levels.borrowing import Borrowing
from manyarms.estimation.levels.errors import errors_from
from manyarms.estimation.levels.scores import LevelScores
from manyarms.estimation.levels.uncompared import level_table, uncompared_warnings
from manyarms.estimation.options import LEVEL_PREFIX, Options
from manyarms.estimation.result import Result
from manyarms.estimation.sparse.risk import Risk, Risks
from manyarms.estimation.sparse.tuning import cross_validate, fit_sparse

COMMON_EXTRAPOLATION = 0.2  # share of the rows


def fit(sample: Sample, folds: Folds, scores: LevelScores, options: Options) -> Result:
    levels = sample.levels
    share = levels.sums(sample.weight) / len(sample.weight)
    baseline = _baseline(sample, scores, share, options)
    errors, borrowing = errors_from(baseline, scores), Borrowing(sample, scores, baseline, options)
    effect = errors.effect

    importance = level_importance(levels.labels, share, options)
    mass, deviation = _sums_by(folds.fold, folds.count, sample, scores)
    scale = importance / share
    risks = Risks.from_fold_sums(
        scale * (mass * effect + deviation), scale * mass, mass.sum(axis=1)
    )

    def shrink(risk: Risk) -> Floats:
        rows = risk.gram * _rows_share(risk, risks) / importance
        return borrowing.shrink(divide(risk.linear, risk.gram), rows)

    fits = fit_sparse(risks, options.method, options.sparsity)
    fits["bayes"] = cross_validate(risks, shrink)
    fits["none"] = cross_validate(risks, lambda risk: divide(risk.linear, risk.gram))
    # It averages over sparse priors too, and with less noise than choosing between the fits.
    method = "bayes" if options.method == "auto" else options.method

    centre = baseline.value + scores.columns.get("expected", 0.0)
    least, most = outcome_range(sample.outcome)
    figures = {name: fits[name].effects for name in ("lasso", "subset", "bayes")}
    figures |= {"effect": fits[method].effects, **inference_columns(errors, ranked=True)}
    figures = confine(figures | borrowing.columns(), least - centre, most - centre)
    notes = [
        (levels.size == 1, "one row"),
        ((levels.size > 1) & (scores.effective_n < 4.999), "fewer than five effective rows"),
        (scores.extrapolated, "extrapolation: its intake is unlike the population"),
        ((scores.columns["observed"] == 0) & sample.binary, "no events"),
    ]
    columns = {
        "treatment": levels.labels,
        "n": levels.size,
        "effective_n": scores.effective_n,
        "mean_outcome": np.clip(centre + figures["effect"], least, most),
        **figures,
        **scores.columns,
        "note": join_notes(notes, [""] * len(share)),
    }
    diagnostics = {
        **scores.diagnostics,
        **_forecast(sample, folds, scores, errors, borrowing),
        **borrowing.diagnostics,
        **reliability(effect, errors.std_error**2, share),
        "share_spread": share.std() / share.mean(),
        "effective_share": scores.effective_n.sum() / levels.size.sum(),
        "subset_exact": 1.0,
    }
    warnings = [*uncompared_warnings(sample), *_warnings(levels.labels, scores, options)]
    table = level_table(columns, scores.absorbed, sample)
    value = float(share @ baseline.value if options.from_parent else baseline.value[0])
    return finish(sample, table, value, fits, method, diagnostics, warnings)


def level_importance(labels: list[str], share: Floats, options: Options) -> Floats:
    """Each level's weight in the risk: its share of the rows, or the appendix's fixed w(a)."""
    given = options.level_weights
    if isinstance(given, str):
        return share if given == "rows" else np.full(len(labels), 1 / len(labels))
    for label in labels:
        if label not in given:
            raise InputError(
                f'level_weights has no weight for "{label}".{did_you_mean(label, given)}'
            )
    weights = np.array([given[label] for label in labels])
    return weights / weights.sum()


def _baseline(sample: Sample, scores: LevelScores, share: Floats, options: Options) -> Baseline:
    choice, labels = options.chosen_baseline, sample.levels.labels
    parent = sample.traits.parent if sample.traits else None
    found = find_baseline(
        options, labels, scores.estimate, share, scores.errors, scores.shared, parent
    )
    if isinstance(choice, str):
        return found
    if sample.binary and options.estimand == "direct" and not 0 <= choice <= 1:
        raise InputError(f"The outcome is 0/1, so the baseline must be a rate, not {choice}.")
    return replace(found, added=found.added + scores.population_variance)


def _sums_by(
    part: np.ndarray, parts: int, sample: Sample, scores: LevelScores
) -> tuple[Floats, Floats]:
    """(parts, k) sums of the rows' weights and of their weighted deviations."""
    k = len(scores.estimate)
    cell = part.astype(np.int64) * k + sample.levels.code
    mass = group_sums(cell, sample.weight, parts * k).reshape(parts, k)
    return mass, group_sums(cell, sample.weight * scores.deviation, parts * k).reshape(parts, k)


def _rows_share(risk: Risk, risks: Risks) -> float:
    """The share of all rows that a training risk was built from."""
    return 1 - sum(split.share for split in risks.splits if split.train is risk)


def _forecast(
    sample: Sample, folds: Folds, scores: LevelScores, errors: Errors, borrowing: Borrowing
) -> dict[str, float]:
    """Shrink each half's effects and regress the other half's unshrunk ones on them."""
    mass, deviation = _sums_by(folds.half, 2, sample, scores)
    effects, rows = errors.effect + divide(deviation, mass), mass / mass.sum(axis=0)
    both = np.flatnonzero(mass.all(axis=0) & (errors.std_error > 0))
    forecast = np.concatenate(
        [borrowing.shrink(effects[half], rows[half])[both] for half in (0, 1)]
    )
    seen, weight = effects[::-1, both].ravel(), mass[::-1, both].ravel()
    return forecast_slope(forecast, seen, weight, np.tile(both, 2))


def _warnings(labels: list[str], scores: LevelScores, options: Options) -> list[str]:
    warnings = list(scores.warnings)
    if (share := scores.diagnostics.get("share_extrapolated", 0)) > COMMON_EXTRAPOLATION:
        warnings.append(
            f"Overlap is poor: {share:.0%} of the rows are in levels whose estimate is an "
            'extrapolation. Consider estimand "indirect", which judges each on its own people.'
        )
    if isinstance(options.baseline, float) and (text := as_text(options.baseline)) in labels:
        warnings.append(
            f"The baseline is the number {text}. For the level of that name, write "
            f'"{LEVEL_PREFIX}{text}".'
        )
    return warnings
