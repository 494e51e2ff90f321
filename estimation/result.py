"""What an estimate returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import pandas as pd

from manyarms.estimation.display import as_html, as_text, draw
from manyarms.estimation.errors import Caution, InputError, in_order
from manyarms.estimation.inference.audit import Audit
from manyarms.estimation.inference.table import TABLES

# Every diagnostic, with its meaning. A result holds those that apply to it.
DIAGNOSTICS = {
    "rows": "Rows used",
    "rows_set_aside": "Rows set aside",
    "treatments": "Levels or components, k",
    "periods": "Periods",
    "baseline": "The value that effects are measured from",
    "flagged_above": "Flagged above",
    "flagged_below": "Flagged below",
    "joint_p_value": "Chance of levels differing this much if none had an effect",
    "cv_risk": "Cross-validated risk of the reported fit; all zeros would score 0",
    "cv_risk_lasso": "Cross-validated risk of the lasso",
    "cv_risk_subset": "Cross-validated risk of best subset",
    "cv_risk_bayes": "Cross-validated risk of empirical Bayes",
    "cv_risk_none": "Cross-validated risk with no penalty",
    "sparsity_lasso": "L1 norm of the lasso's effects",
    "sparsity_subset": "Effects that best subset keeps, s",
    "nonzero_lasso": "Effects that the lasso keeps",
    "subset_exact": "1 if best subset is exact, 0 if it is a search with swaps",
    "looks_sparse": "0 if the lasso keeps over 40% of the effects",
    "residual_variance": "Variance of the outcome that nothing explains",
    "oracle_rate": "s log k / n, times the residual variance",
    "dense_rate": "k / n, times the residual variance",
    "too_few_rows": "1 if n < k log k (levels) or n < s log k (vectors)",
    "share_spread": "Coefficient of variation of the levels' shares",
    "outcome_mse": "Squared error of the outcome model in new rows",
    "propensity_loss": "The treatment model's loss in new rows, less that of ignoring covariates",
    "largest_weight": "Largest row weight, where equal weights are 1",
    "share_bounded": "Share of rows whose weight was bounded",
    "share_negative_weights": "Share of rows with a negative weight",
    "effective_share": "Effective rows as a share of the rows",
    "effective_n_min": "Smallest effective size",
    "effective_n_median": "Median effective size",
    "imbalance_before": "Mean of each level's largest covariate gap, in standard deviations",
    "imbalance_after": "The same after weighting",
    "share_extrapolated": "Share of rows in levels whose estimate is an extrapolation",
    "cluster_correlation": "Correlation of residuals within a cluster",
    "forecast_slope": "Slope of one half's effects on their forecast from the other; 1 is ideal",
    "forecast_slope_error": "Standard error of that slope",
    "explained_by_level_covariates": "Share of the true spread that the level covariates explain",
    "explained_by_parent": "Share of the true spread that lies between parents, beyond that",
    "share_lasting": "Share of the true spread that lasts through all the periods",
    "share_drifting": "Share that drifts from period to period",
    "share_passing": "Share that is gone by the next period",
    "drift_persistence": "Correlation of the drifting part from one period to the next",
    "other_periods_slope": "Slope of a period's effects on what the others predict; 1 is ideal",
    "other_periods_slope_error": "Standard error of that slope",
    "other_periods_correlation": "Correlation of the unshrunk effects with that prediction",
    "period_correlation": "Correlation of a level's unshrunk effect from one period to the next",
    "variance_explained": "Share of the variance within levels that the covariates explain",
    "covariate_correlation": "Strongest correlation of the effects with a covariate's level means",
    "decile_residual": "Largest mean residual in a tenth of the rows, by their prognosis",
    "dispersion": "Variance of a typical row's count, over what chance alone would give it",
    "usual_spread": "Spread of ordinary levels that are one row each, as a share of the baseline",
    "adjustment": "Root mean square of what the covariates moved the levels by",
    "strongest_gap": "The strongest covariate's part in that",
    "strongest_outcome_share": "The strongest covariate's share of the outcome's variance left",
    "strongest_treatment_share": "Its largest such share in one of the clearest components",
    "control_flagged": "Flagged on the control outcome",
    "control_slope": "Slope of the control outcome's effects on the outcome's; 0 is ideal",
    "control_slope_error": "Standard error of that slope",
    "reliability": "Share of the variance of the unshrunk effects that is not noise",
    "smallest_eigenvalue": "Smallest eigenvalue of the standardised G on the selected set",
    "debiased": "1 if unshrunk is debiased because k is near or above n",
    "share_recurring": "Share of second-fold rows whose combination occurs in the first fold",
    "true_error": "Squared error of the effects against a known truth",
    "true_error_unshrunk": "The same for the unshrunk effects",
    "support_recall": "Share of the true effects that best subset keeps",
    "support_precision": "Share of what best subset keeps that is a true effect",
    "coverage": "Share of the intervals that hold the truth",
    "delta_n": "Root mean square of true over estimated propensity, less 1",
    "epsilon_n": "Root mean square error of the outcome model against the truth",
}


ADDED_OVER_GROUPS = ("rows", "treatments", "flagged_above", "flagged_below", "control_flagged")


def empty_table(name: str) -> pd.DataFrame:
    """Give one of the tables beside the main one, with its columns and no rows."""
    return pd.DataFrame(columns=TABLES[name])


@dataclass(frozen=True, repr=False)
class Result:
    """The estimates, with what is needed to judge them. docs/outputs.md describes each part."""

    table: pd.DataFrame  # one row per level or component
    baseline: float
    diagnostics: dict[str, float]
    method: str  # the fit reported as `effect`
    tuning: pd.DataFrame  # method, sparsity, nonzero, risk: one row per candidate fit
    set_aside: dict[str, int]  # reason -> rows
    warnings: tuple[str, ...]
    facts: dict[str, str] = field(default_factory=dict)  # for the report, such as a name
    cautions: tuple[Caution, ...] = ()  # `warnings`, with their codes
    audit: Audit | None = field(default=None, compare=False)
    # The tables beside the main one. Each is empty where it does not apply.
    subgroups: pd.DataFrame = field(default_factory=partial(empty_table, "subgroups"))
    composite: pd.DataFrame = field(default_factory=partial(empty_table, "composite"))
    parents: pd.DataFrame = field(default_factory=partial(empty_table, "parents"))
    interactions: pd.DataFrame = field(default_factory=partial(empty_table, "interactions"))
    dose_response: pd.DataFrame = field(default_factory=partial(empty_table, "dose_response"))
    fairness: pd.DataFrame = field(default_factory=partial(empty_table, "fairness"))
    calibration: pd.DataFrame = field(default_factory=partial(empty_table, "calibration"))
    exclusions: pd.DataFrame = field(default_factory=partial(empty_table, "exclusions"))

    def summary(self) -> str:
        """Give the answer, the largest effects and the warnings, as text."""
        return as_text(self)

    def plot(self, ax: Any = None) -> Any:
        """Plot each effect with its interval on a matplotlib Axes, and return that."""
        return draw(self, ax)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return as_html(self)

    @property
    def rows(self) -> pd.DataFrame:
        """A table of each record's `expected` outcome at the baseline, `weight` and `contribution`.

        A level's contributions sum to its `unshrunk`. The table is made on request.
        """
        return self._audit("rows").rows(self.table)

    @property
    def adjustments(self) -> pd.DataFrame:
        """What each covariate adds on the way from a level's raw mean to its adjusted one."""
        return self._audit("adjustments").adjustments(self.table)

    def compare(self, first: object, second: object) -> pd.Series:
        """Give the first level's `unshrunk` less the second's, without the error that they share.

        With `by` or `period`, name a level by a tuple of its group, its period and its label.
        """
        return self._audit("compare").compare(self.table, first, second)

    def _audit(self, wanted: str) -> Audit:
        if self.audit is None:
            raise InputError(
                "This result has no {}. That needs a treatment with levels that can be compared, "
                'protocol "crossfit", and a result made by this version.',
                wanted,
            )
        return self.audit


def warned(result: Result, cautions: Sequence[Caution]) -> Result:
    """Give a result these cautions, the gravest first."""
    cautions = in_order(cautions)
    return replace(result, warnings=tuple(map(str, cautions)), cautions=tuple(cautions))


def with_counts(result: Result, table: pd.DataFrame) -> Result:
    """Put another table of levels in a result, and count its rows, levels and flags again."""
    counts = {f"flagged_{side}": (table["flag"] == side).sum() for side in ("above", "below")}
    counts |= {"rows": table["n"].sum(), "treatments": table["treatment"].nunique()}
    diagnostics = result.diagnostics | {name: float(count) for name, count in counts.items()}
    return replace(result, table=table, diagnostics=diagnostics)


def stacked(tables: Mapping[tuple[str, ...], pd.DataFrame], names: Sequence[str]) -> pd.DataFrame:
    """Stack the tables of groups or periods, with their labels in front under these `names`."""
    filled = {labels: table for labels, table in tables.items() if len(table)} or dict(
        [*tables.items()][:1]
    )
    keyed = [
        pd.concat(
            [pd.DataFrame(dict(zip(names, labels, strict=True)), table.index, dtype="str"), table],
            axis=1,
        )
        for labels, table in filled.items()
    ]
    return pd.concat(keyed, ignore_index=True)


def added_over_groups(results: Sequence[Result]) -> dict[str, float]:
    """Sum those diagnostics of the groups' results that are counts."""
    names = [name for name in ADDED_OVER_GROUPS if name in results[0].diagnostics]
    return {name: sum(each.diagnostics.get(name, 0) for each in results) for name in names}
