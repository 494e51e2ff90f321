"""Stage 4 for levels: the baseline, the sparse and Bayes fits, and the table."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from manyarms.estimation.arrays import Floats, Mask, divide, group_sums
from manyarms.estimation.data.columns import as_text
from manyarms.estimation.data.folds import Folds
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.errors import InputError, did_you_mean
from manyarms.estimation.hidden.sensitivity import hidden_gaps, strongest_for_levels
from manyarms.estimation.inference.bounds import confine
from manyarms.estimation.inference.diagnostics import finish, forecast_slope, reliability
from manyarms.estimation.inference.table import inference_columns, join_notes
from manyarms.estimation.levels.baseline import Baseline, find_baseline
from manyarms.estimation.levels.borrowing import Borrowing
from manyarms.estimation.levels.scales import SCALES
from manyarms.estimation.levels.scores import LevelScores, size_columns
from manyarms.estimation.levels.totals import split_totals, with_usual_spread
from manyarms.estimation.levels.uncompared import level_table, uncompared_warnings
from manyarms.estimation.options import LEVEL_PREFIX, Options
from manyarms.estimation.pooling.posterior import Posterior
from manyarms.estimation.result import Result
from manyarms.estimation.sparse.risk import Risk, Risks
from manyarms.estimation.sparse.tuning import Fit, cross_validate, fit_sparse

COMMON_EXTRAPOLATION = 0.2  # share of the rows
OWN_INTERVALS = ("effect_low", "effect_high", "likely_rank_low", "likely_rank_high")


def fit(sample: Sample, folds: Folds, scores: LevelScores, options: Options) -> Result:
    return LevelFit(sample, folds, scores, options).result()


class LevelFit:
    """The baseline and the prior. With periods, the posterior then comes from all of them."""

    def __init__(self, sample: Sample, folds: Folds, scores: LevelScores, options: Options) -> None:
        self.sample, self.folds, self.scores, self.options = sample, folds, scores, options
        self.share = sample.levels.sums(sample.weight) / len(sample.weight)
        self.importance = level_importance(sample.levels.labels, self.share, options)
        baseline, self._diagnostics = _baseline(sample, scores, self.share, options), {}
        self.borrowing = Borrowing(sample, scores, baseline, options)
        if sample.has_totals:
            link = sample.outcome_type.link
            baseline, self._diagnostics["usual_spread"] = with_usual_spread(baseline, scores, link)
        self.scale = SCALES[options.scale](baseline, scores, self.borrowing.level)

    def effects_of(self, pooled: Posterior) -> Floats:
        return self.scale.effect(self.borrowing.from_baseline(pooled))

    def result(
        self, pooled: Posterior | None = None, more: Mapping[str, Floats] | None = None
    ) -> Result:
        """`pooled` replaces this sample's own posterior, and `more` are further effects."""
        sample, scores, options, scale = self.sample, self.scores, self.options, self.scale
        pooled = pooled or self.borrowing.posterior()
        errors, fits, share = scale.errors, self._fits(), self.share
        fits["bayes"] = replace(fits["bayes"], effects=self.effects_of(pooled))
        # It averages over sparse priors too, and with less noise than choosing between the fits.
        method = "bayes" if options.method == "auto" else options.method

        least, most = sample.outcome_type.bounds(sample.outcome)
        figures: dict[str, np.ndarray] = {
            name: fits[name].effects for name in ("lasso", "subset", "bayes")
        }
        figures |= {"effect": fits[method].effects, **inference_columns(errors, ranked=True)}
        own = (*scale.interval(self.borrowing.from_baseline(pooled)), *self.borrowing.ranks(pooled))
        figures |= dict(zip(OWN_INTERVALS, own, strict=True)) | dict(more or {})
        figures = confine(figures, *scale.limits(least, most))
        adjustment = self._adjustment()
        figures["hidden_gap"] = hidden_gaps(figures["ci_low"], figures["ci_high"], adjustment)
        columns = {
            "treatment": sample.levels.labels,
            "n": sample.levels.size,
            "effective_n": scores.effective_n,
            "mean_outcome": np.clip(scale.centre + scale.back(figures["effect"]), least, most),
            **size_columns(sample, options),
            **figures,
            **scores.columns,
            "note": join_notes(_notes(sample, scores), [""] * len(share)),
        }
        noise = (
            scores.errors.variance * scale.slope**2 if sample.has_totals else errors.std_error**2
        )
        diagnostics = {
            **scores.diagnostics,
            **self._diagnostics,
            **self._forecast(),
            **self.borrowing.diagnostics,
            **reliability(errors.effect, noise, share),
            "share_spread": share.std() / share.mean(),
            "effective_share": scores.effective_n.sum() / sample.levels.size.sum(),
            "subset_exact": 1.0,
        }
        facts = {}
        if adjustment and (strongest := strongest_for_levels(sample, scores.prognosis)):
            facts["strongest"], diagnostics["strongest_gap"] = strongest
            diagnostics["adjustment"] = adjustment
        warnings = [*uncompared_warnings(sample), *_warnings(sample.levels.labels, scores, options)]
        table, values = level_table(columns, scores.absorbed, sample), scale.baseline.value
        value = float(share @ values if options.from_parent else values[0])
        return finish(sample, table, value, fits, method, diagnostics, warnings, facts)

    def _adjustment(self) -> float:
        """The root mean square of how far the covariates moved the levels, one against another."""
        if self.sample.covariates.empty:
            return 0.0
        scale, observed = self.scale, self.scores.columns["observed"]
        if (expected := self.scores.columns.get("expected")) is not None:
            return scale.spread(expected, np.full(len(expected), expected.mean()))
        return scale.spread(observed, self.scores.estimate)

    def _fits(self) -> dict[str, Fit]:
        mass, deviation = self._sums_by(self.folds.fold, self.folds.count)
        scale, effect = self.importance / self.share, self.scale.errors.effect
        risks = Risks.from_fold_sums(
            scale * (mass * effect + deviation), scale * mass, mass.sum(axis=1)
        )

        def shrink(risk: Risk) -> Floats:
            rows = risk.gram * _rows_share(risk, risks) / self.importance
            return self._shrink(divide(risk.linear, risk.gram), rows)

        fits = fit_sparse(risks, self.options.method, self.options.sparsity)
        fits["bayes"] = cross_validate(risks, shrink)
        fits["none"] = cross_validate(risks, lambda risk: divide(risk.linear, risk.gram))
        return fits

    def _shrink(self, effect: Floats, rows: Floats) -> Floats:
        """The posterior means, if these `effect`s came from this share of each level's `rows`."""
        scale = self.scale
        difference = scale.differences.effect + (effect - scale.errors.effect) / scale.slope
        return self.effects_of(self.borrowing.posterior_if(difference, rows))

    def _sums_by(self, part: np.ndarray, parts: int) -> tuple[Floats, Floats]:
        """(parts, k) sums of the rows' weights and of their weighted deviations."""
        sample, k = self.sample, len(self.share)
        if sample.has_totals:
            total, variance = sample.levels.sums(sample.weight), self.scores.null_variance
            mass, deviation = split_totals(parts, total, variance, self.options.seed)
        else:
            cell = part.astype(np.int64) * k + sample.levels.code
            mass, deviation = (
                group_sums(cell, values, parts * k).reshape(parts, k)
                for values in (sample.weight, sample.weight * self.scores.deviation)
            )
        return mass, deviation * self.scale.slope

    def _forecast(self) -> dict[str, float]:
        """Shrink each half's effects and regress the other half's unshrunk ones on them."""
        if self.sample.has_totals:
            return {}
        (mass, deviation), errors = self._sums_by(self.folds.half, 2), self.scale.errors
        effects, rows = errors.effect + divide(deviation, mass), mass / mass.sum(axis=0)
        both = np.flatnonzero(mass.all(axis=0) & (errors.std_error > 0))
        forecast = np.concatenate([self._shrink(effects[j], rows[j])[both] for j in (0, 1)])
        seen, weight = effects[::-1, both].ravel(), mass[::-1, both].ravel()
        return forecast_slope(forecast, seen, weight, np.tile(both, 2))


def _notes(sample: Sample, scores: LevelScores) -> list[tuple[Mask, str]]:
    size, kind = sample.levels.size, sample.outcome_type
    few_rows = [
        (size == 1, "one row"),
        ((size > 1) & (scores.effective_n < 4.999), "fewer than five effective rows"),
    ]
    return [
        *([] if kind.may_be_totals else few_rows),
        (scores.extrapolated, "extrapolation: its intake is unlike the population"),
        ((scores.columns["observed"] <= 0) & kind.has_events, "no events"),
        *sample.level_notes,
    ]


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
    least, most = sample.outcome_type.bounds(sample.outcome)
    if (
        sample.outcome_type.has_events
        and options.estimand == "direct"
        and not least <= choice <= most
    ):
        what = (
            "0/1, so the baseline must be a rate"
            if most == 1
            else "never negative, so the baseline must be at least 0"
        )
        raise InputError(f"The outcome is {what}, not {choice}.")
    return replace(found, added=found.added + scores.population_variance)


def _rows_share(risk: Risk, risks: Risks) -> float:
    """The share of all rows that a training risk was built from."""
    return 1 - sum(split.share for split in risks.splits if split.train is risk)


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
