"""What a vector's estimators share on the way to a pseudo-outcome and a design."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from manyarms.estimation.errors import Caution
from manyarms.estimation.estimators.inputs import Part, Scores
from manyarms.estimation.estimators.vectors.adjustment import CLEAR, absorbed_components, adjustment
from manyarms.estimation.estimators.vectors.departures import (
    adjusting_columns,
    departure_notes,
    departure_tables,
    mean_without_treatment,
)
from manyarms.estimation.inference.table import ALPHA
from manyarms.estimation.inference.vectors import VectorInfluence
from manyarms.estimation.nuisance.balancing import Features
from manyarms.estimation.nuisance.confirmation import Departure, find_departures
from manyarms.estimation.nuisance.flexibility import TRIAL_ROWS, Trial, try_trees
from manyarms.estimation.nuisance.linear import WithinLoss
from manyarms.estimation.nuisance.outcome import linear_start
from manyarms.estimation.nuisance.vectors import VectorNuisances, train_vector
from manyarms.estimation.numerics.arrays import Floats, Ints, row_blocks
from manyarms.estimation.numerics.design import Design, centred
from manyarms.estimation.numerics.matrices import squares

WORST_LOSS = 2  # of one component's variance, so that a rare one does not make the diagnostic
FARTHEST = 4  # standard deviations; a slope carried out to one wild value would swamp an average


@dataclass(frozen=True)
class VectorScores(Scores):
    """The risk is the squared error of `target` on `design`. Rows hold their weights' roots."""

    design: Design
    target: Floats  # (n,)
    piloted: Floats  # (n,) the treatments' part in the outcome model
    mean_outcome: float  # the baseline is this less mean(A)'psi
    absorbed: dict[int, str]  # the components that the covariates determine, and which do
    covariates_df: float
    # (ways of clustering, k) the share of each one's sandwich that fitting the covariates hides
    leverage: Floats
    unfitted: Floats | None  # (n,) what trees may have left of the target, as in `adjustment`
    notes: list[tuple[int, str]] = field(default_factory=list)  # by position among the kept
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # of pairs and bent doses
    warnings: list[Caution] = field(default_factory=list)
    differing: list[int] = field(default_factory=list)  # whose takers' effect is not everyone's

    def corrected(self, part: Part, free: Ints, influence: VectorInfluence) -> "Correction":
        """Take any last step from least squares on the `free` components."""
        return Correction(influence, np.empty(0, int), np.empty((part.folds.count, 0)))

    def only(self, which: Ints) -> Self:
        """Keep only some of the components."""
        return replace(self, design=self.design.only(which), leverage=self.leverage[:, which])


@dataclass(frozen=True)
class Correction:
    """The estimates after a last step, which moved some of them."""

    influence: VectorInfluence
    moved: Ints  # (m,) positions among the free components
    steps: Floats  # (folds, m) each fold's share of each move


def start(part: Part) -> Part:
    """Try whether trees earn their noise, on what the smooth terms and a pilot leave."""
    sample, options = part.sample, part.options
    if options.outcome_model != "boosting" or sample.covariates.empty:
        return part
    rows, zero = sample.trial_rows(TRIAL_ROWS), np.zeros(len(sample.outcome), int)
    pilot = train_vector(sample, sample.weight, rows, options)[0]
    treatment = sample.components.values[rows]
    target = sample.outcome - sample.components.values @ pilot.pilot
    trial = Trial.of(sample, WithinLoss(target, sample.weight, zero, 1))
    smooth = np.column_stack([pilot.outcome.curve])
    # An effect's error falls with all of the rows, and not only with those of the trial.
    gain = np.sqrt(len(target)) / len(rows) / sample.components.spread
    fit = linear_start(trial.covariates, trial.loss, smooth)
    trees = try_trees(trial, fit, smooth, lambda values: gain * (values @ treatment))
    return replace(part, sample=replace(sample, trees=trees))


def train(part: Part, fold: int) -> VectorNuisances:
    """Train the outcome model, and any model of the treatment, without one fold."""
    weight = part.sample.weight * (part.folds.fold != fold)
    return train_vector(part.sample, weight, part.folds.rows(fold), part.options)[0]


class CrossFit:
    """The folds' models put together, and the projection on the covariates that they lead to."""

    def __init__(self, part: Part, nuisances: Sequence[VectorNuisances]) -> None:
        sample, folds, components = part.sample, part.folds, part.sample.components
        self.part, self.models = part, nuisances
        self.mean = mean = sample.mean(components.values)
        self.treatment = centred(components.values, mean, components.spread)
        self.total = squares(components.values, sample.weight, mean)
        # Each fold's g absorbs mean(A)'pilot for its own pilot; adding that back aligns them.
        self.prognosis = folds.gather([m.outcome.whole + mean @ m.pilot for m in self.models])
        self.piloted = folds.gather(
            [self.treatment.times(m.pilot)[folds.rows(j)] for j, m in enumerate(self.models)]
        )
        self.residual = sample.outcome - self.prognosis - self.piloted
        predictions = [each.outcome for each in self.models]
        self.projection, self.unfitted = adjustment(
            part, predictions, sample.outcome - self.piloted
        )
        self.departures, self.untreated_shift = self._departures(), 0.0
        if self.departures:
            columns = adjusting_columns(sample, self.departures, part.options)
            self.untreated_shift = mean_without_treatment(sample, self.departures, columns)
            self.projection = self.projection.with_columns(columns - sample.mean(columns))
        self.projected, self.left = self.projection.residual(self.treatment, self.total)

    def _departures(self) -> list[Departure]:
        """Find the pairs and the bent doses. The paper's own weights assume that there are none."""
        part, residual = self.part, self.residual.copy()
        if part.options.chosen_weighting == "ratio":
            return []
        self.projection.residualise(residual[:, None])
        pilot = np.mean([each.pilot for each in self.models], axis=0)
        # Whoever asks for least squares gets just that, unless it is plainly wrong.
        alpha = CLEAR if part.options.chosen_weighting == "residual" else ALPHA
        return find_departures(part.sample, residual, self.features, pilot, part.family.link, alpha)

    def features(self) -> Floats:
        """Give the (n, q) columns that effects may vary with: a constant and the features."""
        features, n = Features(self.part.sample, self.prognosis), len(self.prognosis)
        values = features.at(np.arange(n))
        np.clip(plain := values[:, : features.plain], -FARTHEST, FARTHEST, out=plain)
        return np.column_stack([np.ones(n), values - self.part.sample.mean(values)])

    def propensities(self) -> Floats | None:
        """Give the (n, k) propensities from the user's own model, if there is one."""
        if isinstance(self.part.options.propensity_model, str):
            return None
        given = self.treatment.rows() - self.less_expected()[0].rows() + self.mean
        return given.astype(np.float32)

    def less_expected(self) -> tuple[Design, Floats]:
        """Give A less the folds' own E[A|X], as a dense design, and the pilot's effect of that."""
        (n, k), given = self.treatment.shape, self.treatment
        values, moved = np.empty((n, k)), np.empty(n)
        for fold, models in enumerate(self.models):
            assert models.expected is not None
            members = self.part.folds.rows(fold)
            for block in row_blocks(*models.expected.shape):
                values[members[block]] = given.rows(members[block]) - models.expected[block]
                moved[members[block]] = models.expected[block] @ models.pilot
        return centred(values, np.zeros(k), np.ones(k)), moved

    def scores(
        self, design: Design, target: Floats, mean_outcome: float, left: Floats
    ) -> VectorScores:
        """Make the scores from a design and a centred `target`.

        `left` has the squares that the treatment's model leaves, out of sample.
        """
        sample, baseline = self.part.sample, self.part.options.baseline
        if isinstance(baseline, float):
            # A known intercept adds one fact: mean(Y) = psi_0 + mean(A)'psi.
            design, target = (
                design.shifted(self.mean),
                target + (mean_outcome + self.untreated_shift - baseline),
            )
        root = np.sqrt(sample.weight)
        return VectorScores(
            fitted=self.prognosis + self.piloted,
            diagnostics={
                "outcome_mse": self._outcome_error(),
                "propensity_loss": float(np.mean(np.minimum(left / self.total, WORST_LOSS))) - 1,
            },
            design=design.scaled(root),
            target=target * root,
            piloted=self.piloted,
            mean_outcome=mean_outcome + self.untreated_shift,
            absorbed=absorbed_components(sample, self.projection, self.left / self.total),
            covariates_df=1.0,
            leverage=np.zeros((len(sample.ways), len(left))),
            unfitted=None if self.unfitted is None else self.unfitted * root,
            notes=list(departure_notes(sample, self.departures)),
            tables=departure_tables(sample, self.departures),
        )

    def _outcome_error(self) -> float:
        """Estimate the outcome model's squared error out of sample.

        The pilot and the curves are out of fold already. The projection redoes the linear part.
        """
        sample, residual = self.part.sample, self.residual.copy()
        self.projection.residualise(residual[:, None])
        return float(self.projection.out_of_sample(sample.mean(residual**2)))
