"""Log ratios for a vector: the Poisson score linearised round a pilot, and tests as counts."""

import numpy as np
import pytest
from formula_records import VECTOR, close, fitted, vector_records
from parts import sample_of
from scipy import stats
from scipy.optimize import lsq_linear, minimize

from manyarms.estimation.families.counts import CountErrors
from manyarms.estimation.families.student import StudentErrors
from manyarms.estimation.inference.ratios import ratio_errors

RATIOS = VECTOR | {"scale": "log"}
COUNTS = {"outcome": "count", "exposure": "days"}


@pytest.mark.parametrize("options, most", [(COUNTS, np.inf), ({"outcome": "event"}, 1)])
def test_the_working_outcome_weights_and_variances_are_those_of_one_poisson_step(options, most):
    frame = vector_records()
    sample = sample_of(frame, **RATIOS | options)
    size = frame["days"].to_numpy() if "exposure" in options else np.ones(600)
    events, mean = frame[options["outcome"]].to_numpy(), sample.linearised.mean
    design = np.c_[np.ones(600), frame[["a", "b", "c"]], stats.zscore(frame[["d", "e", "x", "z"]])]

    def cost(slopes):  # with a standard normal prior on each slope
        return (
            size @ np.exp(design @ slopes) - events @ design @ slopes + slopes[1:] @ slopes[1:] / 2
        )

    close(mean, np.exp(design @ minimize(cost, np.zeros(8)).x), 0.01)  # the pilot stops early
    relative = events / (size * mean) - 1
    close(sample.outcome, np.log(mean) + relative)
    close(sample.weight, size * mean / np.mean(size * mean))

    poisson = np.maximum(1 - mean / most, 0.05) / (size * mean)
    parts, variance = np.c_[poisson, np.ones(600)], poisson / poisson.mean() + 1
    for least in (0, 1, 1):
        fit = lsq_linear(
            parts / variance[:, None], relative**2 / variance, ([least, 0], np.inf), "bvls"
        )
        sizes = np.maximum(fit.x, [1, 0])
        variance = parts @ sizes
    close(1 / sample.precision, variance, 1e-6)  # a guard of 1e-9 is added to each part
    close(sample.linearised.poisson, sizes[0] * poisson * mean**2, 1e-6)


@pytest.mark.parametrize("n, curved", [(400, False), (700, True)])
def test_the_pilot_has_curves_given_fifty_events_for_each(n, curved):
    frame = vector_records(n)
    assert (frame["count"].sum() > 50 * 13) == curved
    pilots = [
        sample_of(frame, **RATIOS | COUNTS | {"outcome_model": x}) for x in ("linear", "boosting")
    ]
    assert np.allclose(*(each.linearised.mean for each in pilots)) != curved


@pytest.mark.parametrize("options, most", [(COUNTS, np.inf), ({"outcome": "event"}, 1)])
@pytest.mark.parametrize("noise", [0.02, 0.7, 3])
def test_an_on_off_component_is_tested_as_the_count_on_its_rarer_side(options, most, noise):
    frame = vector_records()
    frame.loc[frame["b"] == 1, ["count", "event"]] = 0
    frame["event"] |= (frame["c"] == 0) & (frame["b"] == 0) & (frame["z"] < 0.2)
    sample = sample_of(frame, **RATIOS | options | {"sample_weight": "weight"})
    pilot, variance = sample.linearised, noise * np.array([0.01, 0.2, 0.02, 0.01, 0.01])
    plain = StudentErrors(
        np.array([0.4, -2, 0.1, 0.2, 0]), variance, np.arange(20.0, 25), np.zeros(5)
    )
    ours = ratio_errors(sample, np.arange(5), plain, 0.8 * variance, most)
    expected = np.array([plain.effect, variance, plain.p_values(), *plain.interval(0.05)]).T
    counted = []
    for j, name in enumerate("abc"):
        on = frame[name].to_numpy()
        side = 1 if pilot.weight * pilot.mean @ (2 * on - 1) <= 0 else -1
        weight = pilot.weight * (on == (side == 1))
        if (rate := np.average(pilot.mean, weights=weight)) > most / 2:
            continue
        seen = weight @ pilot.outcome / (weight @ pilot.mean)
        chance = weight**2 @ pilot.poisson / (weight @ pilot.mean) ** 2
        start, events = np.exp(side * plain.effect[j] + 1 - seen), seen / chance
        own, modelled = variance[j] - seen * chance, 0.8 * variance[j] - chance
        rest = (events * own + 10 * modelled) / (events + 10)
        chance = np.clip(chance + rest, 0.05 * chance, chance)
        figures = seen / chance, start * chance, max(rest, 0), 1, plain.df[j]
        count = CountErrors(*np.array(figures)[:, None])
        effect = side * np.log(max(start * seen, min(start * chance, 1) / 2))
        ends = 1 + np.ravel(count.interval(0.05))
        ends = ends.clip(stats.gamma.ppf(0.025, 0.5) * start * chance, max(most * start / rate, 1))
        ends = [effect, *side * np.log(ends)]
        relative = chance / max(seen, chance / 2) + max(rest, 0)
        expected[j] = effect, relative, count.p_values()[0], min(ends), max(ends)
        counted.append(side)
    assert counted == ([-1, 1, -1] if "exposure" in options else [1, 1])
    close(
        np.array([ours.effect, ours.variance, ours.p_values(), *ours.interval(0.05)]).T,
        expected,
        1e-6,
    )


def test_the_table_tests_a_drug_without_events_and_has_the_untreated_rate_as_baseline():
    frame = vector_records()
    frame.loc[frame["b"] == 1, "count"] = 0
    result = fitted(frame, **RATIOS | COUNTS, folds=2)[-1]
    ratios = np.exp(frame[VECTOR["treatment"]].to_numpy() @ result.table["effect"])
    close(result.baseline, (frame["count"] / ratios).sum() / frame["days"].sum())
    rare = result.table.iloc[1]
    close(rare["ci_low"] - rare["unshrunk"], np.log(2 * stats.gamma.ppf(0.025, 0.5)))
