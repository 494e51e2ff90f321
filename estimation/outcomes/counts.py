"""An outcome that counts events over some time at risk."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from manyarms.estimation.arrays import Floats, Mask, divide
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.inference.counts import Counts
from manyarms.estimation.models.links import LOG, Link
from manyarms.estimation.outcomes.plain import (
    Judged,
    Plain,
    Weighted,
    refuse,
    refuse_unless_counts,
)


@dataclass(frozen=True)
class Dispersion:
    """A count of mean m has variance `linear` m + `square` m^2, times its level's `own`."""

    linear: float
    square: float
    own: Floats | float = 1.0  # (k,)
    freedom: float = np.inf


@dataclass(frozen=True)
class Counted(Plain):
    link: Link = LOG
    has_events: bool = True
    may_be_totals: bool = True

    def faults(self, frame: pd.DataFrame) -> dict[str, Mask]:
        name, outcome = self.options.exposure, self.options.outcome
        events, exposure = self.column(frame, outcome), self.column(frame, name)
        refuse_unless_counts(events, f'The outcome "{outcome}"')
        refuse(exposure < 0, f'The exposure "{name}" is negative')
        refuse((exposure == 0) & (events > 0), f'The exposure "{name}" is zero, yet has events,')
        return {"no exposure, or zero": ~(exposure > 0)}

    def read(self, frame: pd.DataFrame) -> tuple[Floats, Floats | None]:
        exposure = self.column(frame, self.options.exposure)
        return self.column(frame, self.options.outcome) / exposure, exposure

    def bounds(self, outcome: Floats) -> tuple[float, float]:
        return 0.0, np.inf

    def judge(self, sample: Sample, means: Weighted) -> Judged:
        """Observed over expected, which for the direct estimand multiplies everyone's rate."""
        levels, noise, reach = sample.levels, means.noise, means.reach
        found = Dispersion(1.0, 0.0) if sample.has_totals else self._dispersion(sample, means)
        modelled = levels.sums(means.weight * means.prognosis)
        poisson = levels.sums(reach**2 * means.prognosis / sample.precision)
        linear = found.own * found.linear * poisson
        square = found.own * found.square * levels.sums((reach * means.prognosis) ** 2)
        # A cluster's luck and the model's errors multiply a rate, as a row's frailty does.
        square += (noise.design_effect - 1) * (linear + square) + means.extra
        linear, square = means.scale * linear, means.scale * np.maximum(square, 0)

        carried = sample.mean(sample.outcome) / means.expected if means.direct else 1.0
        unit = np.maximum(linear, 1e-9 * square) / modelled
        errors = Counts(
            events=np.maximum(levels.sums(means.weight * sample.outcome), 0) / unit,
            unit=unit * carried,
            dispersion=square / modelled**2,
            origin=np.zeros(len(unit)) if means.direct else means.expected,
            freedom=found.freedom if sample.cluster is None else noise.most_freedom,
        )
        rate = float(sample.mean(sample.outcome) * np.mean(sample.precision))
        diagnostics = {"dispersion": found.linear + found.square * rate}
        return Judged(errors, errors.estimate, linear + square, carried, diagnostics)

    def _dispersion(self, sample: Sample, means: Weighted) -> Dispersion:
        """Regress squared residuals, taken within levels, on the two parts of the variance."""
        levels, size = sample.levels, sample.precision
        share = levels.shares_within(sample.weight * means.prognosis)
        ratio = levels.sums(share * sample.outcome / means.prognosis)
        mean = size * means.prognosis * ratio[levels.code]
        squares = (size * sample.outcome - mean) ** 2
        kept, total = np.maximum(1 - share - means.leverage, 0), levels.sums(mean)
        least = linear = self.least_linear(sample, mean, 0.0)
        square = float(divide(squares.sum(), mean @ mean))
        for _ in range(4):
            # A level's fitted mean holds its own luck, which hides some of the second part.
            seen = np.maximum(1 - divide(np.array(linear), total), 0)
            seen /= 1 + square * levels.sums(share**2)
            parts = np.column_stack([kept * mean, kept * mean**2 * seen[levels.code]])
            variance = linear * mean + square * mean**2
            scatter = variance * (linear**2 + (2 + 6 * square) * variance)  # of a squared residual
            trust = np.sqrt(divide(np.ones(len(mean)), scatter))
            system = trust[:, None] * np.column_stack([parts, squares])
            triangle = np.asarray(np.linalg.qr(system, mode="r"))
            more, square = nnls(triangle[:2, :2], triangle[:2, 2] - least * triangle[:2, 0])[0]
            linear, least = least + more, self.least_linear(sample, mean, square)
        expected, weight = parts @ [linear, square], (means.reach / size) ** 2
        own = _own_dispersion(sample, weight * squares, weight * expected, weight**2 * scatter)
        # Frailty can have a long tail, so one wild row must not flag its level.
        total = levels.sums(weight * expected)
        frail = divide(levels.sums(weight * parts[:, 1]) * square, total)
        own = np.maximum(own, 1 + frail * (divide(levels.sums(weight * squares), total, 1.0) - 1))
        return Dispersion(linear, square, own, max(float(kept[mean > 0].sum()), 1.0))


def _own_dispersion(sample: Sample, squares: Floats, expected: Floats, scatter: Floats) -> Floats:
    """How much noisier each level is than the others, as far as that is more than chance."""
    sums = sample.levels.sums
    total = sums(expected)
    excess = divide(sums(squares), total, 1.0) - 1
    # Tails that are heavier than the model's make every level's figure less sure.
    tails = max(float(np.mean(divide((squares - expected) ** 2, scatter))), 1.0)
    chance = divide(tails * sums(scatter), total**2, np.inf)
    if not (known := np.isfinite(chance)).any():
        return np.ones(len(total))
    weight = 1 / (chance[known] + 0.1) ** 2
    real = max(float(np.average(excess[known] ** 2 - chance[known], weights=weight)), 0)
    return np.maximum(1 + excess * divide(np.array(real), real + chance), 0.5)
