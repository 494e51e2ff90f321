"""From the levels' errors and posteriors to the table: folds' risks, ranks, ratios and notes."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from formula_records import LEVELS, close, codes_of, fitted, indicators, level_records
from scipy import stats

from manyarms.estimation.estimators.levels.effects import LevelFit
from manyarms.estimation.families.student import StudentErrors
from manyarms.estimation.inference.table import confine, inference_columns
from manyarms.estimation.options import Options
from manyarms.estimation.shrinkage.posterior import Posterior

RATIOS = {"outcome": "count", "exposure": "days", "scale": "log"}


def test_flags_and_ranks_come_from_q_values_and_bonferroni_intervals():
    effect = np.linspace(-7.1, 9, 25)
    errors = StudentErrors(effect, np.ones(25), np.full(25, 30.0), np.zeros(25))
    columns, reach = (
        inference_columns(errors, Options(outcome="y", treatment="a"), ranked=slice(None)),
        stats.t.isf(0.025 / 25, 30),
    )
    q = stats.false_discovery_control(2 * stats.t.sf(np.abs(effect), 30))
    close([columns["q_value"], columns["ci_high"]], [q, effect + stats.t.isf(0.025, 30)])
    flags = np.select([q >= 0.05, effect > 0], ["not distinguishable", "above"], "below")
    assert list(columns["flag"]) == list(flags)
    surely_above = np.subtract.outer(effect, effect) > 2 * reach
    close(columns["rank_low"], 1 + surely_above.sum(axis=0))
    close(columns["rank_high"], 25 - surely_above.sum(axis=1))


def test_effects_are_cut_to_their_limits_but_never_away_from_zero():
    values = np.array([-3, 3, -3, 3.0])
    cut = confine(
        {"ci_low": values, "std_error": values},
        np.array([-1, -1, 0.5, -2]),
        np.array([2, 2, 2, -0.5]),
    )
    close([cut["ci_low"], cut["std_error"]], [[-1, 2, 0, 0], values])


@pytest.mark.parametrize(
    "options", [{"sample_weight": "weight"}, {"level_weights": "equal"}, RATIOS]
)
def test_risks_and_the_forecast_check_come_from_each_folds_own_pseudo_outcomes(options):
    part, _, scores, result = fitted(level_records(), **LEVELS | options, folds=3)
    sample, fit, figures = part.sample, LevelFit(part, scores), result.diagnostics
    level, unshrunk = sample.levels.code, result.table["unshrunk"].to_numpy()
    member, difference = indicators(level).T * sample.weight, fit.scale.differences.effect
    mass, deviation = member.sum(axis=1), scores.errors.deviation
    importance = np.full(12, 1 / 12) if "level_weights" in options else mass / 600
    # A log's slope is taken at the geometric mean of the baseline and the level's rate.
    slope = 1 / (result.baseline * np.exp(unshrunk / 2)) if options is RATIOS else 1

    def from_rows(rows):
        gap = member @ (rows * deviation) / (member @ rows)
        shrunk = fit.bayes.posterior_if(difference + gap, member @ rows / mass)
        shrunk = fit.bayes.from_baseline(shrunk).mean
        return unshrunk + slope * gap, np.log1p(
            shrunk / result.baseline
        ) if options is RATIOS else shrunk

    risks = np.zeros(2)
    for rows in indicators(part.folds.fold).T:
        effects, seen = np.array(from_rows(1 - rows)), from_rows(rows)[0]
        risks += (effects**2 - 2 * effects * seen) @ (importance * (member @ rows) / mass)
    close(
        [figures["cv_risk_none"], figures["cv_risk_bayes"], figures["cv_risk"]],
        risks[[0, 1, 1]],
        1e-5,
    )

    half = 1.0 * part.folds.half
    (one, from_one), (other, from_other) = from_rows(half), from_rows(1 - half)
    line = sm.WLS(
        np.r_[other, one],
        sm.add_constant(np.r_[from_one, from_other]),
        np.r_[member @ (1 - half), member @ half],
    )
    line = line.fit(
        cov_type="cluster", cov_kwds={"groups": np.tile(range(12), 2), "use_correction": False}
    )
    close(
        [figures["forecast_slope"], figures["forecast_slope_error"]],
        [line.params[1], line.bse[1]],
        1e-5,
    )


@pytest.mark.parametrize(
    "options", [{}, {"baseline": "level:3"}, {"outcome": "event", "estimand": "indirect"}]
)
def test_the_table_shows_the_posterior_and_the_diagnostics_sum_it_up(options):
    part, _, scores, result = fitted(level_records(), **LEVELS | options, folds=2)
    bayes, table, figures = LevelFit(part, scores).bayes, result.table, result.diagnostics
    posterior = bayes.from_baseline(bayes.posterior())
    close(table[["likely_rank_low", "likely_rank_high"]].T, posterior.rank_interval(0.05))
    posterior = posterior.less(3) if "baseline" in options else posterior
    centre = result.baseline + (table["expected"] if "estimand" in options else 0)
    shown = np.array([posterior.mean, *posterior.interval(0.05)])
    shown = np.maximum(shown, -centre.to_numpy()) if "outcome" in options else shown
    close(table[["effect", "effect_low", "effect_high"]].T, shown)
    close(table["mean_outcome"], centre + posterior.mean)
    rows = 1 / (scores.influence.weight**2 @ indicators(part.sample.levels.code))
    close(table["effective_n"], rows)
    noise = np.average(table["std_error"] ** 2, weights=table["n"])
    moved = table["expected"] if "estimand" in options else table["observed"] - table["unshrunk"]
    expected = {
        "reliability": 1 - noise / np.cov(table["unshrunk"], aweights=table["n"], ddof=0),
        "effective_share": rows.sum() / 600,
        "adjustment": np.std(moved),
    }
    close([figures[name] for name in expected], list(expected.values()))


@pytest.mark.parametrize("baseline", ["mean", "level:3"])
def test_a_ratios_interval_scales_the_baselines_error_by_the_ratio_at_each_end(baseline):
    frame = level_records()
    frame.loc[frame["level"] == 0, "count"] = 0
    part, _, scores, result = fitted(frame, **LEVELS | RATIOS, baseline=baseline, folds=2)
    table, own, rate = result.table, scores.errors.own, result.baseline
    found, others = LevelFit(part, scores).scale.baseline, ~table["treatment"].isin(["0", "3"])

    def errors_at(log_ratio):
        added = found.added * np.exp(2 * log_ratio.to_numpy()) + (found.loadings**2).sum(axis=1)
        return own.less(found.value, found.scale, added)

    half = scores.errors.null_variance[0] / rate / 2
    close(table["unshrunk"], np.log(np.r_[half, own.effect[1:]] / rate))
    close(table["ci_low"][0], np.log(2 * half * stats.gamma.ppf(0.025, 0.5) / rate))
    assert list(table["note"].str.contains("no events")) == [True] + [False] * 11
    close(
        table["std_error"],
        errors_at(table["unshrunk"]).std_error / rate / np.exp(table["unshrunk"]),
    )
    close(table["p_value"], errors_at(0 * table["unshrunk"]).p_values())
    for side, name in enumerate(["ci_low", "ci_high"]):
        ends = np.log((1 + errors_at(table[name]).interval(0.05)[side] / rate)[others])
        np.testing.assert_allclose(table[name][others], ends, atol=0.01)  # five rounds, not a limit
    close(table["mean_outcome"], rate * np.exp(table["effect"]))
    close(result.diagnostics["adjustment"], np.std(np.log(table["observed"][1:] / own.effect[1:])))


@pytest.mark.parametrize("level", [None, 3])
def test_a_posterior_for_a_ratio_is_lognormal_where_a_normal_would_pass_zero(level):
    baseline = "mean" if level is None else "level:3"
    part, _, scores, result = fitted(level_records(), **LEVELS | RATIOS, baseline=baseline, folds=2)
    ratio, error, z = np.linspace(0.2, 2, 12), 0.15, stats.norm.ppf(0.975)
    parts = np.ones(12), result.baseline * (ratio - 1), np.full(12, (result.baseline * error) ** 2)
    below = np.r_[z * error / ratio[0], -np.log(1 - z * error / ratio[1:])]
    above, middle = np.log(1 + z * error / ratio), np.log(ratio)
    if level:
        below, above = np.hypot(below, above[3]), np.hypot(above, below[3])
        middle, below[3], above[3] = middle - middle[3], 0, 0
    ours = LevelFit(part, scores).scale.interval(Posterior(*(x[:, None] for x in parts)))
    close(ours, [middle - below, middle + above])


def test_a_rate_and_its_ratio_stay_within_what_a_probability_allows():
    frame = level_records()
    frame.loc[frame["level"] == 0, "event"] = 1
    frame.loc[frame["level"] == 1, "event"] = 0
    for scale, top in (("difference", lambda p: 1 - p), ("log", lambda p: -np.log(p))):
        result = fitted(frame, **LEVELS | {"outcome": "event", "scale": scale, "folds": 2})[-1]
        close(result.table["ci_high"][0], top(result.baseline), 1e-6)
    frame = frame.assign(
        y=np.where(frame["level"] == 0, frame["days"] / 1e3, np.exp(frame["y"] / 4))
    )
    result = fitted(frame, **LEVELS | {"covariates": [], "folds": 2})[-1]
    close(result.table["ci_low"][0], -result.baseline)


def test_notes_for_few_rows_and_a_warning_for_much_extrapolation():
    frame = level_records(300, 5)
    frame["level"] = np.r_[0, [1] * 2, [2] * 4, [3] * 5, [4] * 288]
    part, _, scores, result = fitted(
        frame, **LEVELS | {"covariates": [], "baseline": 1.0, "folds": 2}
    )
    assert list(result.table["note"]) == [
        "one row",
        *["fewer than five effective rows"] * 2,
        "",
        "",
    ]
    assert "baseline as number" in codes_of(result)
    for share in (0.19, 0.21):
        effects = LevelFit(
            part, replace(scores, diagnostics={"share_extrapolated": share})
        ).effects()
        assert ("poor overlap" in [each.code for each in effects.warnings]) == (share > 0.2)
