"""What each column of the published tables means, for the workbook and for docs/outputs.md."""

# The columns of `estimates`. Another table's column of the same name means the same, of its own
# row.
ESTIMATES = {
    "period": "The period",
    "treatment": "The label of the level or component",
    "display_name": "Its name",
    "verdict": "In the workbook, its flag in the report's words",
    "n": "Its rows that were used",
    "n_set_aside": "Its rows that could not be used",
    "effective_n": "How many rows those are worth, after weighting",
    "exposure": "Its total time at risk, or its expected count",
    "trials": "Its total trials",
    "effect": "The best guess of its effect, with what could be luck discounted",
    "effect_low": "The lower end of the 95% posterior interval of bayes",
    "effect_high": "The upper end",
    "mean_outcome": "The baseline, moved by the effect",
    "unshrunk": "Its effect on its own record alone",
    "std_error": "The standard error of unshrunk",
    "ci_low": "The lower end of unshrunk's 95% interval",
    "ci_high": "The upper end",
    "p_value": "The chance of a record so far from no effect, if there were none",
    "q_value": "The same, allowing for how many were compared",
    "flag": "One of above, below, not distinguishable, not estimable and suppressed. Above is the "
    "side of the baseline, and not whether it did well.",
    "note": "Why to be careful with it, or why it has no figure",
    "band": "The band that it is sorted into",
    "band_probability": "The posterior chance that its true effect lies in that band",
    "lasso": "The lasso's estimate. A zero means too small to detect.",
    "subset": "Best subset's estimate. A zero means too small to detect.",
    "bayes": "The empirical Bayes estimate",
    "regression": "What the textbook regression gives, for comparison",
    "likely_rank_low": "One end of a 95% interval for its rank. Rank 1 is the highest.",
    "likely_rank_high": "The other end",
    "rank_low": "A bound on its rank that holds for all levels together, with 95% confidence",
    "rank_high": "The other bound",
    "observed": "Its raw mean. With duration, that is its risk, allowing for those who left.",
    "expected": "With the indirect estimand, the mean that was expected of its own people",
    "excess": "Observed less expected",
    "ratio": "Observed over expected",
    "imbalance_before": "Its people's largest gap from everyone, in standard deviations",
    "imbalance_after": "The same after weighting",
    "hidden_gap": "Its interval's distance from the baseline, over how far the covariates move a "
    "typical level. Something unmeasured would have to be so much stronger to undo it.",
    "robustness_value": "The share of the variance left in a component and in the outcome that "
    "something unmeasured must explain, for its interval to reach zero",
    "forecast": "The effect that is expected in the next period",
    "other_periods": "This period's effect, as the other periods predict it",
}
# The columns that are particular to each of the other tables.
OTHERS = {
    "subgroups": {
        "column": "One of the columns in subgroups",
        "value": "Its value, which is a kind of people",
        "effect": "The best guess of the level's effect on them, beside their kind at the baseline",
        "gap": "Their adjusted outcome less that of the level's other people",
        "gap_low": "The lower end of the gap's 95% interval",
        "gap_high": "The upper end",
    },
    "composite": {
        "n": "The level's rows in all of the groups together",
        "effect": "The weighted mean of the level's effects in the groups",
    },
    "parents": {
        "parent": "The label of the parent",
        "levels": "Its levels that have a figure",
        "effect": "The mean of their effects, by their rows",
    },
    "interactions": {
        "first": "One component of the pair",
        "second": "The other",
        "n": "The rows that have both",
        "effect": "What the two do together, beyond the sum of what each does alone",
        "ci_low": "The lower end of its 95% interval",
        "p_value": "The chance of so clear a pair among all that were searched, if there were none",
    },
    "dose_response": {
        "dose": "A dose of the component",
        "effect": "Its effect, beside none or the lowest dose",
        "ci_low": "The lower end of its 95% interval",
        "p_value": "The chance of so clear a bend among all that were searched, if there were none",
    },
    "fairness": {
        "covariate": "A covariate, or one value of a category",
        "correlation": "The correlation of the effects with its mean in each level",
        "quartile": "A quarter of the levels by that mean, where 1 is the lowest",
        "levels": "The levels in that quarter",
        "above": "Those of them that are flagged above",
        "below": "Those that are flagged below",
    },
    "calibration": {
        "decile": "A tenth of the rows by what their covariates predict, where 1 is the lowest",
        "expected": "Their mean outcome under the model",
        "observed": "Their mean outcome",
        "residual": "Observed less expected",
    },
    "exclusions": {"reason": "Why some of its rows were set aside", "rows": "How many"},
    "revisions": {
        f"{name}_earlier": f"Its {name} in the run that is amended"
        for name in ("n", "effect", "unshrunk", "flag")
    },
}


def meaning(table: str, column: str) -> str:
    """Say what a column of one of the tables means."""
    return OTHERS.get(table, {}).get(column) or ESTIMATES[column]
