"""Follow the refit's own error into the levels' estimates, and into their residuals.

An error in a slope, or in a category's effect, moves each level by that error times the level's
imbalance. It does not shrink as the level grows. This is the delta method, with each of the
refit's independent errors given its sandwich variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.errors import Caution
from manyarms.estimation.inference.sandwich import Leverage
from manyarms.estimation.nuisance.projection import Coefficients
from manyarms.estimation.nuisance.refit import Refit
from manyarms.estimation.numerics.arrays import Floats, Rows, divide, whole_groups
from manyarms.estimation.numerics.matrices import summing_matrix
from manyarms.estimation.numerics.threads import in_threads

WIDE = 1.25  # times the interval that a level's own noise gives, which is worth a warning
WEAK = 20  # times more of a covariate's variance between levels than within them


@dataclass(frozen=True)
class ModelError:
    """How the refit's r independent modes of error reach the levels."""

    gap: Floats  # (k, r) each level's weighted mean of a mode, less everyone's
    noise: Floats  # (r,) each mode's variance, if rows are independent
    clumping: Floats  # (r,) what it would be multiplied by if a cluster's rows were copies
    leverage: Leverage
    of_trees: Floats  # (k, 1) a loading for what any trees left unfitted, or else (k, 0)

    def loadings(self, correlation: float) -> Floats:
        """Give the levels' loadings on the model's errors, at this correlation within clusters."""
        error = np.sqrt(self.noise * (1 - correlation + correlation * self.clumping))
        return np.hstack([self.gap * error, self.of_trees])


def trace_errors(sample: Sample, model: Refit, weight: Floats) -> ModelError:
    """Work out how the model's errors reach each level's estimate, and each row's leverage.

    `weight` sums to 1 in each level, and gives its estimate.
    """
    projection, levels, cells = model.projection, sample.levels, sample.cells
    assert cells is not None
    modes, mass = projection.error_modes, projection.weight
    n, r = len(mass), modes.slopes.shape[1]
    base, reach = levels.shares_within(mass), levels.shares_within(weight * model.slope)
    everyone = sample.weight * model.slope / n
    sums = partial(projection.predicted_sums, modes, levels.code)
    centre, reached, overall = in_threads(sums, (base, reach, everyone), n * r)

    squares = sample.weight**2 * (model.residual**2 + sample.calibration_error**2)
    typical = sample.weight * mass / sample.precision
    typical *= squares.sum() / typical.sum()
    of_rows, of_cells = np.empty(n), np.zeros(len(cells.level))
    independent = cells.independent

    def sums_of_block(rows: Rows) -> Floats:
        """Give four (r,) sums over some rows, and fill in their leverage and their cells'.

        For each mode of error, the sums are its sandwich variance, its squared length, and its
        variance if the rows are independent (`apart`) and if a cluster's are copies (`together`).
        """
        values = projection.predict(modes, rows)
        values -= centre.take(levels.code[rows], axis=0)
        sizes, apart, together = np.square(values), np.zeros(r), np.zeros(r)
        of_rows[rows] = mass[rows] * (sizes @ np.ones(r))
        # What a row's residual has lost to the fit is put back at the typical size.
        noise = (squares[rows] + typical[rows] * (of_rows[rows] + base[rows])) @ sizes
        if cells.code is not None and independent is not None:
            which, cell = np.unique(cells.code[rows], return_inverse=True)
            sums = summing_matrix(cell, mass[rows], len(which)) @ values
            of_cells[which] = (sums**2).sum(axis=1) / np.bincount(cell, mass[rows])
            cluster, size = independent[rows] - independent[rows].min(), np.sqrt(typical[rows])
            sums = summing_matrix(cluster, size, cluster.max() + 1) @ values
            apart, together = typical[rows] @ sizes, (sums**2).sum(axis=0)
        return np.array([noise, mass[rows] @ sizes, apart, together])

    blocks = list(projection.blocks(r))
    parts: Sequence[Rows] = blocks
    if independent is not None:
        parts = whole_groups(independent, blocks[0].stop)
    noise, length, apart, together = np.sum(in_threads(sums_of_block, parts, n * r), axis=0)
    share = levels.sums(mass)
    between = share @ (centre - share @ centre / share.sum()) ** 2
    for mode in np.flatnonzero((between > WEAK * length)[: projection.exact_modes]):
        one = Coefficients(modes.slopes[:, [mode]], modes.effects[:, [mode]])
        values = projection.predict(one)[:, 0] - centre[levels.code, mode]
        noise[mode] = max(noise[mode], _noise_by_levels(sample, model, values))
    scale = levels.sums(weight * model.slope)[:, None]
    return ModelError(
        gap=scale * (reached - overall.sum(axis=0) / everyone.sum()),
        noise=divide(noise, length),
        clumping=divide(together, apart, 1.0),
        leverage=Leverage(of_rows, of_rows if cells.code is None else of_cells),
        of_trees=scale[:, :0] if model.unfitted is None else scale * model.unfitted[:, None],
    )


def _noise_by_levels(sample: Sample, model: Refit, values: Floats) -> float:
    """Give the jackknife variance of the slope on `values`, over levels (MacKinnon et al. 2023).

    It is for a covariate that hardly varies within levels, such as the classmates' mean score.
    Within a class, that mean falls exactly as the pupil's own score rises. So if a class has its
    own slope on the pupil's score, the fit mistakes it for an effect of the classmates. Each class
    brings one such error, however many rows it has.
    """
    scores = sample.levels.sums(sample.weight * model.residual * values)
    size = sample.levels.sums(model.projection.weight * values**2)
    return float((divide(scores, 1 - size / size.sum()) ** 2).sum())


def weak_covariates(sample: Sample, model: Refit, widening: float) -> list[Caution]:
    """Warn of covariates whose slope can hardly be learnt within levels, or not at all.

    `widening` is what the model's error multiplies a typical interval by.
    """
    warnings = {}
    k, ratios = len(sample.levels.labels), model.projection.between_over_within
    for name, ratio in zip(sample.covariates.names, ratios, strict=False):
        if np.isinf(ratio):
            warnings[name] = (
                f'Covariate "{name}" is not adjusted for in full: within levels the other '
                "covariates determine it, so it cannot be told from the treatment. Whatever "
                "difference it makes between levels is counted in their effects."
            )
        elif ratio > max(WEAK, k / 2) or (widening > WIDE and ratio == ratios.max() > 1):
            warnings[name] = (
                f'Covariate "{name}" hardly varies within levels, beyond what the other covariates '
                "explain, so its slope is poorly known. That makes a typical interval about "
                f"{max(np.sqrt(1 + ratio / k), widening):.1f} times as wide."
            )
    return [Caution("weak covariate", text, name) for name, text in warnings.items()]
