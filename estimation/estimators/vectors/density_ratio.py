"""The paper's marginal structural model (its section 5.2), cross-fitted. The pseudo-outcome

    p(A) / pi(A|X) (Y - mu(X, A)) + the mean over X' of mu(X', A)

is regressed on A. It is right if either mu or pi is (Kennedy et al. 2017).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from manyarms.estimation.errors import Caution, listed
from manyarms.estimation.estimators.contract import Estimator
from manyarms.estimation.estimators.inputs import Part
from manyarms.estimation.estimators.vectors import effects
from manyarms.estimation.estimators.vectors.scores import CrossFit, VectorScores, start, train
from manyarms.estimation.nuisance.assignment import fit_assignment
from manyarms.estimation.nuisance.vectors import VectorNuisances
from manyarms.estimation.numerics.matrices import squares

ORDINARY = 0.99  # the quantile at which ratios are winsorised to find their typical size
BOUND = 0.5  # times that and the root of the rows, so that its bias vanishes (Ionides 2008)


def score(part: Part, nuisances: Sequence[VectorNuisances]) -> VectorScores:
    """Build the paper's pseudo-outcome, with the residuals weighted by bounded density ratios."""
    sample, cross_fit = part.sample, CrossFit(part, nuisances)
    ratio = part.folds.gather([each.ratio for each in cross_fit.models if each.ratio is not None])
    bound = BOUND * np.minimum(ratio, np.quantile(ratio, ORDINARY)).mean() * np.sqrt(len(ratio))
    weight = np.minimum(ratio, bound)
    weight /= sample.mean(weight)

    plugin, mean = sample.mean(cross_fit.prognosis) + cross_fit.piloted, sample.mean(sample.outcome)
    pseudo_outcome = {
        "dr": weight * cross_fit.residual + plugin,
        "ipw": weight * (sample.outcome - mean) + mean,
        "plugin": plugin,
    }[part.options.score]
    centre = float(sample.mean(pseudo_outcome))
    left = squares(cross_fit.less_expected()[0].values, sample.weight)
    scores = cross_fit.scores(cross_fit.treatment, pseudo_outcome - centre, centre, left)
    summary = {
        "largest_weight": weight.max(),
        "share_bounded": float(np.mean(ratio > bound)),
        "effective_share": float(1 / np.mean(weight**2)),
    }
    warnings = _uneven_doses(cross_fit, scores)
    return replace(scores, diagnostics=scores.diagnostics | summary, warnings=warnings)


def _uneven_doses(cross_fit: CrossFit, scores: VectorScores) -> list[Caution]:
    """Warn of doses whose variance follows the covariates, which the density does not allow."""
    sample, components = cross_fit.part.sample, cross_fit.part.sample.components
    doses = ~components.binary & ~np.isin(np.arange(len(components.kept)), list(scores.absorbed))
    if sample.covariates.empty or not doses.any() or cross_fit.part.options.score == "plugin":
        return []
    uneven = fit_assignment(sample, cross_fit.features(), cross_fit.projected, doses).which
    if not len(uneven):
        return []
    names = listed([components.labels[j] for j in components.kept[uneven]])
    text = (
        f'The spread of {names} seems to depend on the covariates, which weighting "ratio" does '
        'not allow for. If effects vary too, it is biased. Prefer weighting "balancing".'
    )
    return [Caution("uneven doses", text)]


ESTIMATOR = Estimator(
    lambda part: part.options.chosen_weighting == "ratio", train, score, effects.fit, start
)
