"""The checks that matter, each with its verdict in a sentence."""

from collections.abc import Iterator
from dataclasses import dataclass

from manyarms.estimation.estimators.levels.effects import COMMON_EXTRAPOLATION
from manyarms.estimation.options import Options
from manyarms.estimation.result import Result
from manyarms.tasks.findings.wording import Wording, figure

FAR_FROM_ONE = 0.15  # a slope that is this far off matters, if it is also beyond chance


@dataclass(frozen=True)
class CheckSummary:
    """One check for the report: its title, whether it passed, and a sentence on what it found."""

    title: str
    passed: bool | None  # None if it was not made
    sentence: str


def check_summaries(result: Result, options: Options, words: Wording) -> Iterator[CheckSummary]:
    """Yield the verdict of each check that applies to a fit."""
    figures = result.diagnostics
    if (share := figures.get("share_extrapolated")) is not None and options.covariates:
        before, after = figures["imbalance_before"], figures["imbalance_after"]
        yield CheckSummary(
            "Overlap",
            share <= COMMON_EXTRAPOLATION,
            f"A typical {words.one}'s {words.rows} differ from everyone by {before:.2f} standard "
            f"deviations, on the covariate where they differ most. Weighting leaves {after:.2f}, "
            "which the outcome model allows for. "
            f"{share:.0%} of the {words.rows} are in {words.many} so unlike everyone that their "
            "figure is an extrapolation.",
        )
    for name, title, source, target in [
        ("forecast_slope", "Forecast", "half the rows", "the other half"),
        ("other_periods_slope", "Other periods", "the other periods", "each period"),
    ]:
        if (slope := figures.get(name)) is not None:
            error = figures[f"{name}_error"]
            yield CheckSummary(
                title,
                abs(slope - 1) <= max(FAR_FROM_ONE, 3 * error),
                f"Where {source} predict an effect of 1, {target} shows {slope:.2f} (give or take "
                f"{2 * error:.2f}). Near 1, the effects are neither overstated nor understated.",
            )
    if options.control_outcome is None:
        yield CheckSummary(
            "Control outcome",
            None,
            "None was given. An outcome that the treatment cannot have caused, such as an earlier "
            "one, could show what the covariates miss.",
        )
    elif "control_flagged" in figures:
        found = f"flags {figures['control_flagged']:,.0f}"
        if "control_slope" in figures:
            found += f", and its slope on these effects is {figures['control_slope']:.2f}"
        yield CheckSummary(
            "Control outcome",
            result.facts["control"] == "shows none",
            f"Fitted in the same way, {words.name(options.control_outcome)} {found}. With nothing "
            "left out, both should be near 0."
            + (
                " It grows with the follow-up, which may be the cause."
                if result.facts["control"] == "cannot tell"
                else ""
            ),
        )


def left_out(result: Result, words: Wording) -> list[str]:
    """Say what an unmeasured covariate would have to do to explain a flag away."""
    figures, table, name = result.diagnostics, result.table, result.facts.get("strongest")
    name = name and words.name(name)
    flagged = table[table["flag"].isin(["above", "below"])]
    if "adjustment" in figures:
        size = figures["adjustment"]
        moved = f"{size:.0%}" if words.is_ratio else f"{figure(size * words.per)} {words.unit}"
        sentences = [
            f"Allowing for the covariates moved a typical {words.one} by {moved}.",
            f"The strongest measured covariate, {name}, moved them {figures['strongest_gap']:.2f} "
            "times that far.",
        ]
        beyond = (flagged["hidden_gap"] > figures["strongest_gap"]).sum()
    elif table["robustness_value"].notna().any():
        sentences = [
            "A component's robustness is the share of the remaining variance, of both it and the "
            "outcome, that something unmeasured must explain to put its effect in doubt."
        ]
        if name is None:
            return sentences
        shares = figures["strongest_outcome_share"], figures["strongest_treatment_share"]
        sentences.append(
            f"The strongest measured covariate, {name}, explains {shares[0]:.1%} of the outcome's, "
            f"and at most {shares[1]:.1%} of one of the clearest components'."
        )
        beyond = (flagged["robustness_value"] > max(shares)).sum()
    else:
        return []
    stands = f"Of the {len(flagged):,} flags, {beyond:,} would stand against something as strong."
    return sentences + ([stands] if len(flagged) else [])
