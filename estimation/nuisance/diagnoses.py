"""Reduce a covariate that is a list of many codes, such as diagnoses, to a few dense columns.

With H the sparse indicators of the codes, the columns are

- the codes that most clearly predict the outcome or the treatment, which the refit then takes
  exactly, as in double selection (Belloni, Chernozhukov and Hansen 2014);
- a risk score H b, with b from a ridge regression of the outcome (Hansen 2008);
- the same kind of score for how much treatment a person gets, or how ill their level's people are.

Each score is predicted out of fold, or it would hold its own row's noise.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, hstack
from scipy.sparse.linalg import LinearOperator, cg

from manyarms.estimation.data.covariates import with_dense_columns
from manyarms.estimation.data.levels import Levels
from manyarms.estimation.data.lists import fingerprints, holds_lists, indicator_matrix
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.numerics.arrays import Floats, Ints, Mask, divide
from manyarms.estimation.numerics.matrices import summing_matrix

FOLDS = 5  # for the scores; more would cost time and change them little
MOST_CODES = 60  # that are dense columns of their own, each of which costs time and memory
FEWEST_HOLDERS = 10  # of such a code; with fewer, its slope would be mostly noise
ROWS_PER_CODE = 50  # so that those columns cost at most 2% of the degrees of freedom
CLEAR = 12.0  # a squared statistic that chance passes for about one code in 2,000
PENALTIES = (10.0, 100.0, 1000.0, 10_000.0)  # in rows; the one that best predicts a fold is used
TOLERANCE, MOST_STEPS = 1e-3, 60  # of conjugate gradients, since a score need not be exact


def with_list_columns(sample: Sample, frame: pd.DataFrame) -> Sample:
    """Add the columns that stand for each list among the covariates, which `frame` holds."""
    for name in sorted(name for name in frame if holds_lists(frame[name])):
        codes = indicator_matrix(frame[name])
        if not codes.nnz:
            continue
        treatment = _treatment_matrix(sample)
        fold = _folds(sample, fingerprints(frame[name]))
        controls = hstack([treatment, csr_array(sample.covariates.dense)], format="csr")
        columns: list[Floats | Mask] = []
        chosen = _strongest_codes(sample, codes, treatment)
        if len(chosen) < codes.shape[1]:
            risk = _score(sample, codes, controls, sample.outcome, fold)
            exposure = _exposure(sample, treatment, risk)
            columns = [
                risk,
                _score(sample, codes, csr_array(sample.covariates.dense), exposure, fold),
            ]
        picked = codes[:, chosen].astype(bool).tocsc()
        columns += [picked[:, [j]].toarray()[:, 0] for j in range(len(chosen))]
        named = [(name, x) for x in columns if x[: sample.model_rows].std() > 0]
        covariates = with_dense_columns(sample.covariates, named, sample.model_rows)
        sample = replace(sample, covariates=covariates)
    return sample


def _treatment_matrix(sample: Sample) -> csr_array:
    """Give the (n, k) indicators of the levels, or the components in comparable units."""
    if isinstance(levels := sample.treatment, Levels):
        ones = np.ones(len(levels.code))
        return csr_array(summing_matrix(levels.code, ones, len(levels.labels)).T)
    return csr_array(levels.standardised())


def _exposure(sample: Sample, treatment: csr_array, risk: Floats) -> Floats:
    """Sum up each row's treatment in one number, along which confounding is likeliest."""
    if isinstance(levels := sample.treatment, Levels):
        return sample.level_means(risk)[levels.code]
    return treatment.sum(axis=1)


def _folds(sample: Sample, fingerprint: Floats) -> Ints:
    """Deal rows or clusters round the folds. A revised row goes where its earlier self is."""
    if sample.cluster is not None:
        return sample.cluster % FOLDS
    turn, model = np.arange(len(fingerprint)), sample.model_rows or len(fingerprint)
    if model < len(turn):
        rows = pd.DataFrame(sample.covariates.dense).assign(a=fingerprint, b=sample.outcome)
        kind = pd.factorize(pd.util.hash_pandas_object(rows, index=False))[0]
        turn[model:] = np.unique(kind, return_index=True)[1][kind[model:]]
    return turn % FOLDS


def _strongest_codes(sample: Sample, codes: csr_array, treatment: csr_array) -> Ints:
    """Choose the codes that get a column each: all if they are few, and else the clearest."""
    weight, mass = sample.weight, sample.mass
    holders, room = weight @ codes, min(MOST_CODES, int(mass) // ROWS_PER_CODE)
    if codes.shape[1] <= room:
        return np.arange(codes.shape[1])
    spread = holders * (1 - holders / mass)
    outcome = sample.outcome - sample.mean(sample.outcome)
    of_outcome = divide(((weight * outcome) @ codes) ** 2, spread * sample.mean(outcome**2))
    # For the treatment, each code's clearest excess in any one level or component.
    mean = weight @ treatment / mass
    variance = weight @ treatment.power(2) / mass - mean**2
    shared = (codes.T @ csr_array(treatment.multiply(weight[:, None]))).tocoo()
    expected = holders[shared.row] * mean[shared.col]
    noise = spread[shared.row] * variance[shared.col] + 1  # the 1 tames counts near zero
    of_treatment = np.zeros(len(holders))
    np.maximum.at(of_treatment, shared.row, (shared.data - expected) ** 2 / noise)
    of_treatment -= 2 * np.log(len(mean))
    # A code confounds as far as it is tied to both, and either may be too weak to see.
    is_clear = (np.maximum(of_outcome, of_treatment) > CLEAR) & (holders >= FEWEST_HOLDERS)
    strength = is_clear * (1 + of_outcome) * (1 + np.maximum(of_treatment, 0))
    strongest = np.argsort(-strength, kind="stable")[:room]
    return np.sort(strongest[strength[strongest] > 0])


def _score(
    sample: Sample, codes: csr_array, controls: csr_array, target: Floats, fold: Ints
) -> Floats:
    """Give the codes' part in a ridge regression of `target` on them and on the `controls`."""
    design = hstack([codes, controls], format="csr", dtype=np.float32)
    target, count = target - sample.mean(target), codes.shape[1]
    transposed, squared = csr_array(design.T), csr_array(design.power(2).T)

    def fit(held_out: int, penalty: float, start: Floats | None) -> tuple[Floats, Floats]:
        """Give the slopes without one fold, and the fit at every row."""
        weight = (sample.weight * (fold != held_out)).astype(np.float32)
        mean = transposed @ weight / weight.sum()
        ridge = np.where(np.arange(design.shape[1]) < count, penalty, 1.0)
        diagonal = squared @ weight + ridge

        def fitted(slopes: Floats) -> Floats:
            return design @ slopes.astype(np.float32) - np.float32(mean @ slopes)

        shape = (len(ridge), len(ridge))
        system = LinearOperator(
            shape, lambda x: transposed @ (weight * fitted(x)) + ridge * x, dtype=float
        )
        pull = transposed @ (weight * (target - np.average(target, weights=weight)))
        scaling = LinearOperator(shape, lambda x: x / diagonal, dtype=float)
        slopes = cg(system, pull, start, rtol=TOLERANCE, maxiter=MOST_STEPS, M=scaling)[0]
        return slopes, fitted(slopes)

    errors, slopes = {}, None
    for penalty in PENALTIES[::-1]:
        slopes, predicted = fit(0, penalty, slopes)
        errors[penalty] = (sample.weight * (fold == 0)) @ (target - predicted) ** 2
    score = np.zeros(len(target))
    for held_out in range(FOLDS):
        own = codes @ fit(held_out, min(errors, key=errors.__getitem__), None)[0][:count]
        score = np.where(fold == held_out, own - sample.mean(own), score)
    return score
