"""Which three stages follow the split into folds, for each kind of sample."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.hidden.control import Paired, control_options, with_control
from manyarms.estimation.levels import direct, effects, indirect, printed, uncompared
from manyarms.estimation.options import Options
from manyarms.estimation.periods import effects as period_effects
from manyarms.estimation.periods.panel import Panel
from manyarms.estimation.result import Result
from manyarms.estimation.vectors import effects as vector_effects
from manyarms.estimation.vectors import nuisances as vector_nuisances
from manyarms.estimation.vectors import printed as printed_vectors
from manyarms.estimation.vectors import scores as vector_scores


@dataclass(frozen=True)
class Estimator:
    """Each stage takes the sample, its folds, what the last stage gave, and the options."""

    train_nuisances: Callable[[Any, Any, int, Options], Any]
    build_pseudo_outcomes: Callable[[Any, Any, Sequence[Any], Options], Any]
    sparse_regression: Callable[[Any, Any, Any, Options], Result]


# (kind, estimand, protocol) -> stages
ESTIMATORS = {
    ("levels", "direct", "crossfit"): Estimator(direct.train, direct.score, effects.fit),
    ("levels", "indirect", "crossfit"): Estimator(indirect.train, indirect.score, effects.fit),
    ("levels", "direct", "paper"): Estimator(printed.train, printed.score, printed.fit),
    ("vector", "direct", "crossfit"): Estimator(
        vector_nuisances.train, vector_scores.score, vector_effects.fit
    ),
    ("vector", "direct", "paper"): Estimator(
        printed_vectors.train, printed_vectors.score, printed_vectors.fit
    ),
}
NOTHING_TO_COMPARE = Estimator(lambda *_: None, lambda *_: None, uncompared.fit)


def estimator_for(sample: Sample | Panel | Paired | Exception, options: Options) -> Estimator:
    if isinstance(sample, Paired):
        return Estimator(_train_both, _score_both, _fit_both)
    if isinstance(sample, Panel):
        return Estimator(_train_periods, _score_periods, period_effects.fit)
    if not isinstance(sample, Sample) or (options.chosen_kind == "levels" and sample.cells is None):
        return NOTHING_TO_COMPARE
    return ESTIMATORS[options.chosen_kind, options.estimand, options.protocol]


def _train_periods(panel: Panel, folds: Sequence[Any], fold: int, options: Options) -> list[Any]:
    return [
        estimator_for(period.sample, options).train_nuisances(period.sample, own, fold, options)
        for period, own in zip(panel.periods, folds, strict=True)
    ]


def _score_periods(
    panel: Panel, folds: Sequence[Any], nuisances: Sequence[Any], options: Options
) -> list[Any]:
    return [
        estimator_for(period.sample, options).build_pseudo_outcomes(
            period.sample, own, its, options
        )
        for period, own, *its in zip(panel.periods, folds, *nuisances, strict=True)
    ]


def _both(stage: str, samples: Paired, folds: Paired, given: Paired, options: Options) -> Paired:
    own, control = (
        getattr(estimator_for(getattr(samples, part), its), stage)(
            *(getattr(each, part) for each in (samples, folds, given)), its
        )
        for part, its in (("outcome", options), ("control", control_options(options)))
    )
    return Paired(own, control)


def _train_both(samples: Paired, folds: Paired, fold: int, options: Options) -> Paired:
    return _both("train_nuisances", samples, folds, Paired(fold, fold), options)


def _score_both(
    samples: Paired, folds: Paired, nuisances: Sequence[Paired], options: Options
) -> Paired:
    given = Paired([each.outcome for each in nuisances], [each.control for each in nuisances])
    return _both("build_pseudo_outcomes", samples, folds, given, options)


def _fit_both(samples: Paired, folds: Paired, scores: Paired, options: Options) -> Result:
    results = _both("sparse_regression", samples, folds, scores, options)
    return with_control(samples, scores, results, options)
