"""What is shrunk: each level's estimate and variance, on a scale where it is nearly normal.

For events of variance m + c m^2 that is arcsinh(sqrt(c m)), or for rates arcsin(sqrt(m)).
"""

from dataclasses import replace

import numpy as np
import pytest
from formula_records import LEVELS, close, level_records
from parts import staged
from scipy.stats import norm

from manyarms.estimation.data.revision import Revision
from manyarms.estimation.estimators.levels.effects import LevelFit
from manyarms.estimation.families.binary import BinomialErrors
from manyarms.estimation.families.counts import CountErrors
from manyarms.estimation.families.student import Singletons, StudentErrors
from manyarms.estimation.inference.shared import Reference, split_dominant
from manyarms.estimation.shrinkage.empirical_bayes import Estimates, fit_prior
from manyarms.estimation.shrinkage.posterior import Posterior
from manyarms.estimation.shrinkage.scales import scale_for

ONES = np.ones(4)


def test_students_t_has_its_own_variance_halfway_to_zero_and_a_lone_row_that_of_its_p_value():
    lone = Singletons(np.array([2, 3]), np.ones(2), np.linspace(0.1, 9, 99))
    effect, skew = np.array([1, -0.5, 8.5, 1.5]), np.array([0.1, 0.2, 0, 0])
    errors = StudentErrors(effect, 0.4 * ONES, np.array([2, 10, 6, 6.0]), skew, singletons=lone)
    scale = scale_for(errors, np.arange(1.0, 5))
    outlier = (8.5 / norm.isf(errors.p_values()[2] / 2)) ** 2
    close(scale.variance, [0.35 * 3, 0.45 * 10 / 8, outlier, 1.5**2])
    close([scale.typical, scale.slope], [[0.4, 0.8, 1.2, 1.6], ONES])


def rates():
    errors = BinomialErrors(np.array([0, 0.1, 0.3, 0.8]), 20 * ONES, 0 * ONES, ONES, 0.2 * ONES)
    return errors, lambda m: np.arcsin(np.sqrt(m)), lambda h: np.sin(h) ** 2


def counts():
    errors = CountErrors(np.array([0, 3, 9, 40.0]), 0.5 * ONES, 0.05 * ONES, 3 * ONES)
    c = 0.05 * 3 / 0.5
    return (
        errors,
        lambda m: np.arcsinh(np.sqrt(c * m / 3)) * np.sqrt((1 + c) / c),
        lambda h: 3 / c * np.sinh(h * np.sqrt(c / (1 + c))) ** 2,
    )


@pytest.mark.parametrize("case", [rates, counts])
def test_the_normal_likelihood_has_the_true_ones_height_and_slope_at_the_anchor(case):
    errors, there, back = case()
    scale, zero, peak = (
        scale_for(errors, ONES),
        there(errors.origin),
        there(errors.effect + errors.origin),
    )
    share = errors.likelihood(errors.origin)[0] / (9 + errors.likelihood(errors.origin)[0])
    anchor, centre = zero + share * (peak - zero), zero + scale.forward(errors.effect)

    def true(at):
        return errors.likelihood(back(at))[0]

    def normal(at):
        return (at - centre) ** 2 / scale.variance

    close(normal(anchor) - normal(peak), true(anchor))
    close(*(f(anchor + 1e-5) - f(anchor - 1e-5) for f in (normal, true)), 1e-7)  # a difference
    close(scale.slope, (there(errors.origin + 1e-5) - there(errors.origin - 1e-5)) / 2e-5)
    close(scale.typical, scale.variance)


@pytest.mark.parametrize("case", [rates, counts])
def test_a_level_at_the_baseline_has_the_variance_of_its_information(case):
    errors = case()[0]
    errors = errors.less(errors.effect, ONES, 0 * ONES)
    scale = scale_for(errors, ONES)
    close(scale.variance[1:], (scale.slope**2 / errors.likelihood(errors.origin.clip(1e-9))[2])[1:])


@pytest.mark.parametrize("case, end, most", [(rates, 1, np.inf), (counts, 230, 1.3 / 0.3)])
def test_the_posterior_comes_back_in_three_parts_by_quadrature(case, end, most):
    errors, there, back = case()
    mean, variance = np.array([-3, 0.1, 0.3, 9]), np.array([0.01, 0.02, 6, 0.03])
    ours = scale_for(errors, ONES).back(Posterior(ONES[:, None], mean[:, None], variance[:, None]))
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    centre = np.clip(mean + there(errors.origin), 0, there(end))
    variance = np.minimum(variance, most)[:, None]
    for part, step in enumerate([-(3**0.5), 0, 3**0.5]):
        at = centre[:, None] + step * np.sqrt(0.6 * variance) + np.sqrt(0.4 * variance) * nodes
        first, second = (np.average(back(at) ** p, axis=1, weights=weights) for p in (1, 2))
        close(ours.means[:, part], first - errors.origin)
        close(ours.variances[:, part], second - first**2)
    close(ours.weight, np.tile([1 / 6, 2 / 3, 1 / 6], (4, 1)))


@pytest.mark.parametrize(
    "options",
    [
        {"baseline": 0.3, "cluster": "site", "covariates": ["x", "peers"]},
        {"outcome": "event", "parent": "district", "level_covariates": ["funding"]},
        {"baseline": "parent", "parent": "district", "level_covariates": ["funding"]},
    ],
)
def test_the_prior_is_fitted_to_differences_from_the_mean_or_from_siblings(options):
    frame = level_records()
    frame["peers"] = frame["funding"] + 0.05 * frame["z"]
    part, _, scores = staged(frame, **LEVELS | options, folds=2)
    scores = replace(scores, errors=replace(scores.errors, lasting=np.linspace(0, 0.4, 12)))
    fit, errors, share = LevelFit(part, scores), scores.errors, part.sample.shares
    known, baseline, k = part.sample.level_covariates, fit.scale.baseline, len(share)
    kept, common = np.ones(k), 0
    if options.get("baseline") == "parent":
        siblings = np.equal.outer(known.parent, known.parent) * share
        contrast = np.eye(k) - siblings / siblings.sum(axis=1, keepdims=True)
        kept, value = np.linalg.norm(contrast, axis=1), baseline.value
        known = replace(known, values=contrast @ known.values / kept[:, None], parent=None)
        own = errors.own.less(value, baseline.scale, baseline.added)
    else:
        contrast, value = np.eye(k) - share, np.full(k, share @ errors.own.effect)
        pairing = errors.shared.pairing(Reference(share, np.zeros(k, int)))
        own = errors.own.less(value, pairing, np.zeros(k))
    if options.get("baseline") == 0.3:
        common = max(share @ (errors.own.variance - own.variance), 0) + errors.population_variance
        common += np.linalg.norm(share @ errors.shared.loadings) ** 2
    scale = scale_for(own, errors.typical)
    variance, typical = scale.variance / kept**2, scale.typical / kept**2
    loadings = np.diag(scale.slope / kept) @ contrast @ errors.shared.loadings
    dominant, rest = split_dominant(loadings, typical)
    assert dominant.shape[1] == ("covariates" in options)
    lasting, other = variance * errors.lasting, np.diag(rest @ rest.T)
    noise, effect = variance - lasting + other, scale.forward(own.effect) / kept
    prior = fit_prior(
        Estimates(effect, noise, typical + other, lasting, dominant), known, Revision.none(0, k)
    )

    def shrunk(effect, noise):
        found = prior.posterior(Estimates(effect, noise, typical, lasting, dominant))
        stretched = found.means * kept[:, None], found.variances * kept[:, None] ** 2
        found = scale.back(Posterior(found.weight, *stretched))
        return found.mean + value - baseline.value, found.variance + common

    def check(ours, expected):
        close(ours, expected, 1e-5)  # the evidence is in single precision

    ours = fit.bayes.from_baseline(fit.bayes.posterior())
    check([ours.mean, ours.variance], shrunk(effect, noise))
    moved, rows = 0.8 * own.effect, np.linspace(0, 1, k)
    ours = fit.bayes.from_baseline(fit.bayes.posterior_if(moved + value - baseline.value, rows))
    moved = np.r_[effect[0], (scale.forward(moved) / kept)[1:]]
    check(ours.mean, shrunk(moved, noise / rows.clip(1e-9))[0])

    gaps, centres = fit.bayes.gaps(), prior.centres
    unit = 1 if "outcome" in options else errors.diagnostics["residual_variance"] ** 0.5
    check(
        unit * np.array([gaps.gap, gaps.centre]),
        [effect - centres.mean - centres.error, centres.mean],
    )
    check(unit**2 * np.array([gaps.noise, gaps.lasting]), [noise + centres.error_variance, lasting])
    check([gaps.unit, gaps.common * unit**2], [unit, min(centres.variance)])
    explained = {"explained_by_level_covariates": prior.by_covariates} if known.values.size else {}
    explained |= {} if known.parent is None else {"explained_by_parent": prior.by_parent}
    assert fit.bayes.diagnostics == pytest.approx(explained, rel=1e-4)
