"""Stage 4 for levels: the baseline, the sparse and Bayes fits, and the table."""

import numpy as np

from manyarms.estimation.arrays import Floats, divide, group_sums
from manyarms.estimation.data.columns import as_text
from manyarms.estimation.data.folds import Folds
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.errors import InputError, did_you_mean
from manyarms.estimation.inference.binomial import BinomialErrors, Rates
from manyarms.estimation.inference.bounds import confine, outcome_range
from manyarms.estimation.inference.diagnostics import finish, forecast_slope, reliability
from manyarms.estimation.inference.student import StudentErrors
from manyarms.estimation.inference.table import Errors, inference_columns, join_notes
from manyarms.estimation.levels.baseline import find_baseline
from manyarms.estimation.levels.bayes import posterior_mean
from manyarms.estimation.levels.scores import LevelScores
from manyarms.estimation.levels.uncompared import level_table, uncompared_warnings
from manyarms.estimation.models.projection import LEAST_DRAWS
from manyarms.estimation.options import LEVEL_PREFIX, Options
from manyarms.estimation.result import Result
from manyarms.estimation.sparse.risk import Risk, Risks
from manyarms.estimation.sparse.tuning import choose, cross_validate, fit_sparse

COMMON_EXTRAPOLATION = 0.2  # share of the rows


def fit(sample: Sample, folds: Folds, scores: LevelScores, options: Options) -> Result:
    levels = sample.levels
    share = levels.sums(sample.weight) / len(sample.weight)
    baseline, errors = _errors(sample, scores, share, options)
    effect, variance = errors.effect, errors.shrinkage_variance

    importance = level_importance(levels.labels, share, options)
    mass, deviation = _sums_by(folds.fold, folds.count, sample, scores)
    scale = importance / share
    risks = Risks.from_fold_sums(
        scale * (mass * effect + deviation), scale * mass, mass.sum(axis=1)
    )

    def shrink(risk: Risk) -> Floats:
        rows = risk.gram * _rows_share(risk, risks) / importance
        return posterior_mean(
            divide(risk.linear, risk.gram), divide(variance, rows * (rows > 1e-9), np.inf)
        )

    fits = fit_sparse(risks, options.method, options.sparsity)
    fits["bayes"] = cross_validate(risks, shrink)
    fits["none"] = cross_validate(risks, lambda risk: divide(risk.linear, risk.gram))
    method = choose(fits, options.method)

    centre = baseline + scores.columns.get("expected", 0.0)
    least, most = outcome_range(sample.outcome)
    figures = {name: fits[name].effects for name in ("lasso", "subset", "bayes")}
    figures |= {"effect": fits[method].effects, **inference_columns(errors, ranked=True)}
    figures = confine(figures, least - centre, most - centre)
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
        **_forecast(sample, folds, scores, effect, variance),
        **reliability(effect, errors.std_error**2, share),
        "share_spread": share.std() / share.mean(),
        "effective_share": scores.effective_n.sum() / levels.size.sum(),
        "subset_exact": 1.0,
    }
    warnings = [*uncompared_warnings(sample), *_warnings(levels.labels, scores, options)]
    table = level_table(columns, scores.absorbed, sample)
    return finish(sample, table, baseline, fits, method, diagnostics, warnings)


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


def _errors(
    sample: Sample, scores: LevelScores, share: Floats, options: Options
) -> tuple[float, Errors]:
    choice, noise = options.chosen_baseline, scores.errors
    known = not isinstance(choice, str)
    if known and sample.binary and options.estimand == "direct" and not 0 <= float(choice) <= 1:
        raise InputError(f"The outcome is 0/1, so the baseline must be a rate, not {choice}.")
    labels = sample.levels.labels
    baseline = find_baseline(options, labels, scores.estimate, share, noise, scores.shared)
    added = baseline.added + baseline.from_model + scores.population_variance * known
    if isinstance(noise, Rates):
        return baseline.value, BinomialErrors.around(noise, baseline.value, baseline.scale, added)
    own = baseline.scale * noise.variance
    variance = own + added
    # Satterthwaite: what is added rests on all the levels' residuals, or on the sketch's draws.
    doubt = own**2 / noise.freedom + added**2 / min(noise.most_freedom, LEAST_DRAWS)
    return baseline.value, StudentErrors(
        effect=scores.estimate - baseline.value,
        variance=variance,
        freedom=np.minimum(divide(variance**2, doubt, np.inf), noise.freedom),
        skew=noise.skew * (variance > 0),
        lone=noise.lone,
        lone_scale=noise.lone_scale,
        lone_errors=noise.lone_errors,
    )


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
    sample: Sample, folds: Folds, scores: LevelScores, effect: Floats, variance: Floats
) -> dict[str, float]:
    """Shrink each half's effects and regress the other half's unshrunk ones on them."""
    mass, deviation = _sums_by(folds.half, 2, sample, scores)
    both = np.flatnonzero(mass.all(axis=0) & (variance > 0))
    mass, deviation = mass[:, both], deviation[:, both]
    effects, variances = effect[both] + deviation / mass, variance[both] * mass.sum(axis=0) / mass
    forecast = np.concatenate([posterior_mean(effects[half], variances[half]) for half in (0, 1)])
    return forecast_slope(forecast, effects[::-1].ravel(), mass[::-1].ravel(), np.tile(both, 2))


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
