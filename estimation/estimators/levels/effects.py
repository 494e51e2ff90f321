"""Stage 4 for levels: the baseline, the risk and its fits, and the table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import as_text
from manyarms.estimation.data.revision import without_mark
from manyarms.estimation.errors import Caution, InputError, did_you_mean, public
from manyarms.estimation.estimators.contract import Effects, Forecast
from manyarms.estimation.estimators.inputs import Part
from manyarms.estimation.estimators.levels.baselines import baseline_of
from manyarms.estimation.estimators.levels.periods import unlinked
from manyarms.estimation.estimators.levels.pseudo_outcomes import LevelScores
from manyarms.estimation.estimators.levels.scales import SCALES
from manyarms.estimation.estimators.levels.shares import level_shares
from manyarms.estimation.estimators.levels.shrunken import Shrunken
from manyarms.estimation.estimators.levels.subgroups import subgroup_table
from manyarms.estimation.estimators.levels.tracing import trace
from manyarms.estimation.estimators.levels.uncompared import level_table, uncompared_warnings
from manyarms.estimation.inference.baseline import Baseline
from manyarms.estimation.inference.joint import reliability
from manyarms.estimation.inference.overdispersion import fit_overdispersion
from manyarms.estimation.inference.table import confine, inference_columns, join_notes
from manyarms.estimation.nuisance.attribution import covariate_parts
from manyarms.estimation.numerics.arrays import Floats, divide, group_sums
from manyarms.estimation.option_fields import LEVEL_PREFIX
from manyarms.estimation.options import Options
from manyarms.estimation.shrinkage.empirical_bayes import EmpiricalBayes
from manyarms.estimation.sparse.risk import Risk, Risks
from manyarms.estimation.sparse.tuning import (
    Fit,
    cross_validate,
    extend_sparse,
    fit_sparse,
    fit_unpenalised,
)

COMMON_EXTRAPOLATION = 0.2  # share of the rows, beyond which the whole run gets a warning
FEW_ROWS = 4.999  # effective ones, under which a level gets a note; five equal rows must not


def fit(part: Part, scores: LevelScores) -> Effects:
    """Run stage 4 for levels: measure from the baseline, shrink, and make the table."""
    return LevelFit(part, scores).effects()


class LevelFit:
    """The baseline and the prior, and what follows from them."""

    def __init__(self, part: Part, scores: LevelScores) -> None:
        self.part, self.scores = part, scores
        self.sample, self.options = sample, options = part.sample, part.options
        self.share, labels = sample.shares, sample.levels.labels
        self.importance = level_importance(
            without_mark(pd.Index(labels)), self.share / sample.revision.say, options
        )
        baseline, self._diagnostics = baseline_of(part, scores), dict[str, float]()
        self.bayes = EmpiricalBayes(sample, scores.errors, baseline, options)
        if sample.has_totals:
            baseline = self._overdispersed(baseline)
        self.scale = SCALES[options.scale](baseline, scores, options.baseline_level(labels))
        self.shrunken = Shrunken(self.bayes, self.scale, part.family.bounds(sample.outcome), None)

    def effects(self) -> Effects:
        """Put together the table of effects, with its diagnostics and the tables beside it."""
        sample, scores, options, scale = self.sample, self.scores, self.options, self.scale
        errors, fits, share = scale.errors, self._fits(), self.share
        # It averages over sparse priors too, and with less noise than choosing between the fits.
        method = "bayes" if options.method == "auto" else options.method
        shrunken = replace(self.shrunken, other=None if method == "bayes" else fits[method].effects)
        figures: dict[str, np.ndarray] = {x: fits[x].effects for x in ("lasso", "subset")}
        of_model = slice(sample.revision.model_levels)
        figures |= inference_columns(errors, options, of_model, sample.revision.is_current)
        shown = confine(figures, *scale.limits(*shrunken.bounds))
        if options.period is None:
            shown |= shrunken.columns(self.bayes.posterior(), {})
        effective_n = 1 / sample.levels.sums(scores.influence.weight**2)
        sizes = [name for name in ("exposure", "trials") if getattr(options, name) is not None]
        columns = {
            "treatment": sample.levels.labels,
            "n": sample.levels.size,
            "effective_n": effective_n,
            **{name: sample.levels.sums(np.asarray(sample.precision)) for name in sizes},
            **shown,
            **scores.columns,
            "note": self._notes(effective_n),
        }
        noise = (
            scores.errors.own.variance * scale.slope**2 if sample.has_totals else errors.variance
        )
        diagnostics = {
            **scores.diagnostics,
            **scores.errors.diagnostics,
            **self._diagnostics,
            **self.bayes.diagnostics,
            "reliability": reliability(errors.effect, noise, share),
            "effective_share": effective_n.sum() / sample.levels.size.sum(),
        }
        values, prognosis = scale.baseline.value, scores.influence.model.prognosis
        parts = covariate_parts(sample, scores.influence.model)
        return Effects(
            table=level_table(columns, scores.absorbed, sample),
            baseline=float(share @ values if np.ptp(values) else values[0]),
            fits=fits,
            method=method,
            diagnostics=diagnostics,
            warnings=[*uncompared_warnings(sample), *self._warnings()],
            forecast=None if sample.has_totals else self._forecast(),
            trace=trace(self.part, scores, scale, shown["unshrunk"], parts),
            unlinked=None if options.period is None else unlinked(self.part, scores, shrunken),
            tables={"subgroups": subgroup_table(self.part, scores, shown["unshrunk"])}
            if options.subgroups
            else {},
            shares=level_shares(self.part, scores),
            moved_by=parts.std(ddof=0) / (sample.level_means(prognosis).std() or np.inf),
            adjustment=0.0 if sample.covariates.empty else self._adjustment(),
        )

    def risks(self) -> Risks:
        """Give the paper's risk, with b_a = importance_a unshrunk_a and G = diag(importance).

        Each fold's share of it comes from its own rows' pseudo-outcomes.
        """
        mass, deviation = self._sums_by(self.part.folds.fold, self.part.folds.count)
        scale, effect = self.importance / self.share, self.scale.errors.effect
        linear, gram = scale * (mass * effect + deviation), scale * mass
        return Risks.from_fold_sums(linear, gram, mass.sum(axis=1))

    def _fits(self) -> dict[str, Fit]:
        risks = self.risks()

        def shrink(risk: Risk) -> Floats:
            held_out = sum(split.share for split in risks.splits if split.train is risk)
            rows = risk.gram * (1 - held_out) / self.importance
            return self._shrink(divide(risk.linear, risk.gram), rows)

        method, sparsity = self.options.method, self.options.sparsity
        of_model = risks.take(np.arange(self.sample.revision.model_levels))
        is_bounded = method == "lasso" and sparsity is not None
        fits = extend_sparse(fit_sparse(of_model, method, sparsity), risks.whole, is_bounded)
        return fits | {"bayes": cross_validate(risks, shrink), "none": fit_unpenalised(risks)}

    def _shrink(self, effect: Floats, rows: Floats) -> Floats:
        """Give the posterior means, had these effects come from this share of the `rows`."""
        scale = self.scale
        difference = scale.differences.effect + (effect - scale.errors.effect) / scale.slope
        return self.shrunken.means(self.bayes.posterior_if(difference, rows))

    def _sums_by(self, group: np.ndarray, groups: int) -> tuple[Floats, Floats]:
        """Give the (groups, k) sums of the rows' weights, and of their weighted deviations."""
        sample, errors, k = self.sample, self.scores.errors, len(self.share)
        if sample.has_totals:  # each is split as if it came in independent parts (data thinning)
            mass: Floats = np.tile(sample.levels.sums(sample.weight) / groups, (groups, 1))
            noise = np.random.default_rng(0).normal(size=mass.shape)
            deviation = mass * (noise - noise.mean(axis=0)) * np.sqrt(groups * errors.null_variance)
        else:
            cell = group.astype(np.int64) * k + sample.levels.code
            mass, deviation = (
                group_sums(cell, values, groups * k).reshape(groups, k)
                for values in (sample.weight, sample.weight * errors.deviation)
            )
        return mass, deviation * self.scale.slope

    def _forecast(self) -> Forecast:
        """Set each half's shrunken effects beside the other half's unshrunk ones."""
        (mass, deviation), errors = self._sums_by(self.part.folds.half, 2), self.scale.errors
        effects, rows = errors.effect + divide(deviation, mass), mass / mass.sum(axis=0)
        both = np.flatnonzero(mass.all(axis=0) & (errors.variance > 0))
        predicted = np.concatenate([self._shrink(effects[j], rows[j])[both] for j in (0, 1)])
        seen, weight = effects[::-1, both].ravel(), mass[::-1, both].ravel()
        return Forecast(predicted, seen, weight, np.tile(both, 2))

    def _overdispersed(self, baseline: Baseline) -> Baseline:
        errors = self.scores.errors
        centre = np.abs(baseline.value + self.scores.columns.get("expected", 0.0))
        relative_variance = divide(errors.null_variance, centre**2, np.inf)
        relative_variance[self.sample.revision.model_levels :] = np.nan
        found = None
        if self.options.overdispersion:
            found = fit_overdispersion(baseline.difference(errors.own), relative_variance)
        slope = float(divide(self.part.family.link.slope(centre).sum(), centre.sum()))
        self._diagnostics["usual_spread"] = found.spread * slope if found else 0.0
        return replace(baseline, overdispersion=found)

    def _adjustment(self) -> float:
        """Give the root mean square of how far the covariates moved the levels apart."""
        if (expected := self.scores.columns.get("expected")) is not None:
            return self.scale.spread(expected, np.full(len(expected), expected.mean()))
        return self.scale.spread(self.scores.columns["observed"], self.scores.errors.own.effect)

    def _notes(self, effective_n: Floats) -> list[str]:
        size, family = self.sample.levels.size, self.part.family
        few_rows = [
            (size == 1, "one row"),
            ((size > 1) & (effective_n < FEW_ROWS), "fewer than five effective rows"),
        ]
        notes = [
            *([] if family.may_be_totals else few_rows),
            (self.scores.extrapolated, "extrapolation: its intake is unlike the population"),
            ((self.scores.columns["observed"] <= 0) & family.has_events, "no events"),
        ]
        if self.sample.followed is not None:
            notes += [
                (self.sample.followed.share < 1, "follow-up ends early: later risk is carried over")
            ]
        if (missing := self.sample.unexplained_missing) is not None:
            notes.append((missing > 0, "many outcomes missing"))
        return join_notes(notes, [""] * len(size))

    def _warnings(self) -> list[Caution]:
        warnings, baseline = list(self.scores.warnings), self.options.baseline
        if (share := self.scores.diagnostics.get("share_extrapolated", 0)) > COMMON_EXTRAPOLATION:
            text = (
                f"Overlap is poor: {share:.0%} of the rows are in levels whose estimate is an "
                'extrapolation. Consider estimand "indirect", which judges each on its own people.'
            )
            warnings.append(Caution("poor overlap", text))
        if isinstance(baseline, float) and (name := as_text(baseline)) in self.sample.levels.labels:
            text = f"The baseline is the number {name}. For the level of that name, write "
            warnings.append(Caution("baseline as number", f'{text}"{LEVEL_PREFIX}{name}".'))
        return warnings


def level_importance(labels: list[str], share: Floats, options: Options) -> Floats:
    """Give each level's weight in the sparse fit's loss: by rows, equal, or as the user sets it."""
    given = options.level_weights
    if isinstance(given, str):
        return share if given == "rows" else np.full(len(labels), 1 / len(labels))
    for label in labels:
        if label not in given:
            hint = did_you_mean(label, given)
            raise InputError('level_weights has no weight for "{}".{}', public(label), hint)
    weights = np.array([given[label] for label in labels])
    return weights / weights.sum()
