"""What the pairs and bent doses that were found add to a vector's fit, and to its result."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.inference.sums import NORMAL
from manyarms.estimation.inference.table import TABLES
from manyarms.estimation.nuisance.confirmation import Departure, having, term_columns
from manyarms.estimation.nuisance.departures import FEW_DOSES, Curve, Pair
from manyarms.estimation.numerics.arrays import Floats, divide
from manyarms.estimation.options import Options

TOP = 0.98  # the quantile of a dose at which its curve ends, since few lie beyond
DIGITS = 3  # of a dose that is shown, so that it is nobody's own


def adjusting_columns(sample: Sample, found: Sequence[Departure], options: Options) -> Floats:
    """Give the terms as columns to adjust for, which leave each component its average effect.

    A pair's components are each measured from their mean among those whom the other's effect is
    for. A dose's hinges are taken off their line, so that its own row stays the best straight fit.
    """
    columns = []
    for each in found:
        if isinstance(each.term, Curve):
            hinges = term_columns(sample, each.term)
            dose = sample.components.columns(np.array(each.term.members))
            dose = dose - sample.mean(dose)
            columns.append(hinges - dose * sample.mean(dose * hinges) / sample.mean(dose**2))
        else:
            has = 1.0 * having(sample, each.term)
            centre = sample.mean(has)
            if options.estimand == "indirect":
                centre = divide(sample.mean(has.prod(axis=1)), centre[::-1])
            columns.append((has - centre).prod(axis=1, keepdims=True))
    return np.hstack(columns)


def mean_without_treatment(sample: Sample, found: Sequence[Departure], columns: Floats) -> float:
    """Give what the terms add to the baseline, which is of a row that has no component."""
    shift, start = 0.0, 0
    for each in found:
        slopes = each.slopes[isinstance(each.term, Curve) :]
        own, start = columns[:, start : start + len(slopes)], start + len(slopes)
        values = sample.components.columns(np.array(each.term.members))
        nearest = np.abs(values).sum(axis=1).argmin()
        shift += float((own[nearest] - sample.mean(own)) @ slopes)
    return shift


def departure_notes(sample: Sample, found: Sequence[Departure]) -> Iterator[tuple[int, str]]:
    """Point each component that is in a reported term to that term's table."""
    reported = [each.term for each in found if each.is_reported]
    for j in sorted({j for term in reported if isinstance(term, Pair) for j in term.members}):
        yield j, "acts together with another: see interactions"
    for term in reported:
        if isinstance(term, Curve):
            yield term.members[0], "a line does not fit: see dose_response"


def departure_tables(sample: Sample, found: Sequence[Departure]) -> dict[str, pd.DataFrame]:
    """Make the tables `interactions` and `dose_response`, the clearest terms first."""
    labels = [sample.components.labels[j] for j in sample.components.kept]
    pairs, curves = [], []
    for each in sorted((x for x in found if x.is_reported), key=lambda x: x.p_value):
        names = [labels[j] for j in each.term.members]
        if isinstance(each.term, Pair):
            count = int(having(sample, each.term).all(axis=1).sum())
            pairs.append((*names, count, *_with_interval(each, np.ones(1)), each.p_value))
            continue
        doses = _shown_doses(sample, each.term)
        basis = np.column_stack([doses, np.maximum(doses[:, None] - each.term.knots, 0)])
        for dose, change in zip(doses, basis - basis[0], strict=True):
            curves.append((*names, dose, *_with_interval(each, change), each.p_value))
    return {
        "interactions": pd.DataFrame(pairs, columns=TABLES["interactions"]),
        "dose_response": pd.DataFrame(curves, columns=TABLES["dose_response"]),
    }


def _with_interval(found: Departure, contrast: Floats) -> tuple[float, float, float]:
    effect = float(contrast @ found.slopes)
    reach = NORMAL * max(float(contrast @ found.covariance @ contrast), 0) ** 0.5
    return effect, effect - reach, effect + reach


def _shown_doses(sample: Sample, curve: Curve) -> Floats:
    """Choose the doses at which a curve is given, from the lowest."""
    dose = sample.components.columns(np.array(curve.members))[:, 0]
    if len(values := np.unique(dose)) <= FEW_DOSES + 1:
        return values
    ends = [0 if dose.min() == 0 else np.quantile(dose, 1 - TOP), np.quantile(dose[dose != 0], TOP)]
    return np.unique([float(f"{each:.{DIGITS}g}") for each in (*ends, *curve.knots)])
