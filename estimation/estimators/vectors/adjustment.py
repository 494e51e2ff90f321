"""What a vector and its outcome are projected off, and what that absorbs."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.estimators.inputs import Part
from manyarms.estimation.nuisance.basis import spline_basis
from manyarms.estimation.nuisance.outcome import Prediction
from manyarms.estimation.nuisance.projection import Projection
from manyarms.estimation.nuisance.regions import with_regions
from manyarms.estimation.numerics.arrays import Floats

ROWS_PER_CURVE = 50  # so that the curves cost at most 2% of the degrees of freedom
LEAST_FREE_SHARE = 1e-7  # of a component's variance; less is rounding
CLEAR, MOVED = 1e-3, 0.5  # a p-value and standard errors, at which a linear model gets curves


def adjustment(
    part: Part, predictions: Sequence[Prediction], target: Floats
) -> tuple[Projection, Floats | None]:
    """Project on the covariates, with the curves of E[A|X] and of g.

    `target` is Y less the pilot's.

    Also give what any trees may have left unfitted: their relative error, times what only they fit.

    An effect is biased by the covariance of what the projection misses in g and in E[A|X], so
    it is enough that it catches either. The linear model is plain least squares, unless that
    is seen to be biased.
    """
    sample, covariates = part.sample, part.sample.covariates
    if covariates.empty:
        return Projection(covariates, sample.weight), None
    curves = _treatment_curves(sample)
    if part.options.outcome_model == "linear":
        plain, curved = (Projection(covariates, sample.weight, each) for each in (None, curves))
        return curved if _curves_matter(sample, plain, curved, target) else plain, None
    curve = part.folds.gather([each.curve for each in predictions])
    both = np.column_stack([curve, target])
    Projection(covariates, sample.weight, curves).residualise(both)
    # If the other columns leave nothing real of g, what is left is how the folds' fits differ.
    # That mirrors each fold's own noise, which a negative slope would then take for signal.
    if sample.mean(both[:, 0] * both[:, 1]) > 0:
        curves = np.column_stack([curve - curve.mean(), curves])
    regions = [each.regions for each in predictions]
    curves = with_regions(curves, regions, sample, target, sample.weight)
    unfitted = sample.trees.error * both[:, 0] if sample.trees else None
    return Projection(covariates, sample.weight, curves), unfitted


def _curves_matter(sample: Sample, plain: Projection, curved: Projection, target: Floats) -> bool:
    """Say whether the curves clearly predict the outcome, and move an effect enough to matter."""
    before, after = target[:, None].copy(), target[:, None].copy()
    plain.residualise(before)
    curved.residualise(after)
    change, noise = (before - after)[:, 0], sample.mean(after[:, 0] ** 2)
    added = curved.exact_modes - plain.exact_modes
    if not added or not noise or chdtrc(added, sample.weight @ change**2 / noise) > CLEAR:
        return False
    pull = (sample.weight * change) @ sample.components.values
    return bool((pull**2 > noise * len(target) * (MOVED * sample.components.spread) ** 2).any())


def _treatment_curves(sample: Sample) -> Floats:
    """Give the smooth terms or, if they are too many, the mixtures that best predict A."""
    basis = spline_basis(sample.covariates, sample.outcome)
    basis -= basis.mean(axis=0)
    room = len(basis) // ROWS_PER_CURVE
    if basis.shape[1] <= room:
        return basis
    Projection(sample.covariates, sample.weight).residualise(basis)
    links = basis.T @ sample.components.values / sample.components.spread
    return basis @ np.linalg.eigh(links @ links.T)[1][:, ::-1][:, : min(room, links.shape[1])]


def absorbed_components(sample: Sample, projection: Projection, free: Floats) -> dict[int, str]:
    """Give each component that the covariates determine a note that names those covariates.

    `free` is the share of each one's variance that the projection leaves.
    """
    covariates, components, notes = sample.covariates, sample.components, {}
    for j in np.flatnonzero(free < LEAST_FREE_SHARE):
        centred = components.columns(np.array([j])) - components.mean[j]
        fit, p = projection.fit(centred), covariates.dense.shape[1]
        effects = zip(
            projection.absorber.parts(fit.effects)[1:], covariates.categories, strict=True
        )
        sizes = [*np.abs(fit.slopes[:p, 0]), *(part[codes].std() for part, codes in effects)]
        used = [
            name
            for name, size in zip(covariates.names, sizes, strict=True)
            if size > 1e-4 * components.spread[j]
        ]
        names = " and ".join(f'"{name}"' for name in list(dict.fromkeys(used))[:3])
        notes[int(j)] = f"absorbed by {names or 'the covariates'}: it never varies apart from that"
    return notes
