"""The answer in words, for the terminal, the report and Prefect."""

import math
import re
import textwrap

import pandas as pd

from manyarms.estimation.inference.table import ALPHA
from manyarms.estimation.result import Result
from manyarms.tasks.findings.results import Findings

METHODS = {
    "lasso": "the lasso",
    "subset": "best subset",
    "bayes": "empirical Bayes shrinkage",
    "none": "the unshrunk estimate",
}
LARGEST = 5  # on each side of zero
MOST_WARNINGS = 12


def answer(findings: Findings) -> list[str]:
    """Sentences, the most important first."""
    options, flags = findings.options, findings.table["flag"].value_counts()
    above, below, total = flags.get("above", 0), flags.get("below", 0), flags.sum()
    within = f" within {' and '.join(findings.study.by)}" if findings.study.by else ""
    if options.chosen_kind == "levels":
        what = f"{total:,} levels of {' / '.join(options.treatment_columns)}{within}"
        found = f"{above:,} clearly above the baseline on {options.outcome} and {below:,} below"
        opening = f"Of {what}, the data show {found}."
    else:
        found = f"{above:,} that clearly raise {options.outcome} and {below:,} that lower it"
        opening = f"Of {total:,} components of the treatment{within}, the data show {found}."
    if findings.table["effect"].isna().all():
        return ["Nothing can be estimated; the notes say why.", row_count(findings)]
    if findings.table["q_value"].isna().all():
        opening = "This estimator gives no intervals, so nothing is flagged."
    sentences = [opening, *_whether_levels_differ(findings)]
    if same := flags.get("not distinguishable", 0):
        zero = "the baseline" if options.chosen_kind == "levels" else "zero"
        sentences.append(f"{same:,} are too uncertain, or too close to {zero}, to call.")
    if findings.table["q_value"].notna().any() and (lost := flags.get("not estimable", 0)):
        sentences.append(f"{lost:,} cannot be estimated; their notes say why.")
    if withheld := flags.get("suppressed", 0):
        fewest = findings.study.suppress_below
        sentences.append(f"{withheld:,} with fewer than {fewest} rows are withheld.")
    if findings.study.by:
        groups = " and ".join(findings.study.by)
        sentences.append(f"{len(findings.results):,} groups of {groups} were fitted separately.")
    else:
        sentences += about_fit(next(iter(findings.results.values())), findings)
    return [*sentences, row_count(findings)]


def _whether_levels_differ(findings: Findings) -> list[str]:
    tests = [result.diagnostics.get("joint_p_value") for result in findings.results.values()]
    if not (known := [p for p in tests if p is not None]):
        return []
    if findings.study.by:
        differ = sum(p < ALPHA for p in known)
        return [f"Tested jointly, the levels differ in {differ:,} of {len(known):,} groups."]
    p = "p < 0.001" if known[0] < 0.001 else f"p = {known[0]:.2g}"
    verdict = "differ by" if known[0] < ALPHA else "do not clearly differ by"
    return [f"Taken together, the levels {verdict} more than chance (joint test, {p})."]


def about_fit(result: Result, findings: Findings) -> list[str]:
    options, figures = findings.options, result.diagnostics
    if math.isnan(result.baseline):
        return ["Nothing can be estimated."]
    tuned = options.method == "auto" and result.method != "bayes"
    chosen = ", chosen by cross-validation" if tuned else ""
    sentences = [f"Effects come from {METHODS[result.method]}{chosen}."]
    if options.chosen_kind == "levels":
        sentences += [_about_baseline(result, findings), *_about_pooling(result, findings)]
    if "true_error" in figures:
        sentences.append(
            f"Against the known truth the squared error is {figures['true_error']:.2g} "
            f"({figures['true_error_unshrunk']:.2g} unshrunk), and {figures['coverage']:.0%} of "
            "the intervals hold it."
        )
    return sentences


def _about_pooling(result: Result, findings: Findings) -> list[str]:
    options, figures, sources = findings.options, result.diagnostics, []
    if (share := figures.get("explained_by_level_covariates")) is not None:
        names = ", ".join(options.level_covariates)
        sources.append(f"levels that are alike in {names} ({share:.0%} of the spread)")
    if (share := figures.get("explained_by_parent")) is not None:
        sources.append(f"levels with the same {options.parent} ({share:.0%} of the spread)")
    if not sources:
        return []
    return [f"Effects, but not flags, also borrow from {' and from '.join(sources)}."]


def _about_baseline(result: Result, findings: Findings) -> str:
    choice, value = findings.options.chosen_baseline, f"{result.baseline:,.4g}"
    if findings.options.from_parent:
        return f"Each level is measured from the mean of its own {findings.options.parent}."
    if findings.options.estimand == "indirect":
        less = f", less {value}" if result.baseline else ""
        return f"Each is a level's excess over what is expected of its own people{less}."
    if choice in ("median", "mean"):
        return f"The baseline is {value}, the adjusted outcome of the {choice} level."
    named = f", the adjusted outcome of {choice}" if isinstance(choice, str) else ""
    return f"The baseline is {value}{named}."


def row_count(findings: Findings) -> str:
    reasons = ", ".join(f"{rows:,} with {why}" for why, rows in findings.exclusions.items())
    aside = f"{findings.rows_read - findings.rows_used:,} set aside"
    read = "came from the query" if findings.ledger.queried else "were read"
    counts = f"{findings.rows_read:,} rows {read}: {findings.rows_used:,} used and {aside}"
    return f"{counts} ({reasons})." if reasons else f"{counts}."


def largest_effects(findings: Findings) -> pd.DataFrame:
    """As text, from both ends. Flagged rows are preferred: a large effect alone may be luck."""
    table = findings.table[findings.table["effect"].notna()]
    if table.empty:
        return table[[*findings.study.by, "treatment", "flag"]]
    clear = table["flag"].isin(["above", "below"])
    if (notable := clear | (table["effect"] != 0)).any():
        table = table[notable]
    rank = table.assign(clear=clear, size=table["effect"].abs(), raw=table["unshrunk"].abs())
    rank = rank.sort_values(["clear", "size", "raw"], ascending=False)
    top = rank.groupby(rank["unshrunk"] > 0).head(LARGEST)
    top = top.sort_values(["effect", "unshrunk"], ascending=False)
    places = decimal_places(top["unshrunk"])

    def shown(name: str) -> pd.Series:
        return top[name].map(lambda value: "" if math.isnan(value) else f"{value:+,.{places}f}")

    def between(low: str, high: str) -> pd.Series:
        return (shown(low) + " to " + shown(high)).replace(" to ", "")

    columns = {"rows": top["n"].map("{:,.0f}".format), "effect": shown("effect")}
    if findings.has_own_intervals:
        best, worst = (top[f"likely_rank_{end}"].map("{:,.0f}".format) for end in ("low", "high"))
        columns["95% interval"] = between("effect_low", "effect_high")
        columns |= {"likely rank": best + " to " + worst, "unshrunk": shown("unshrunk")}
    else:
        columns |= {"unshrunk": shown("unshrunk"), "95% interval": between("ci_low", "ci_high")}
    return top[[*findings.study.by, "treatment"]].assign(**columns, flag=top["flag"])


def about_columns(findings: Findings) -> str:
    if not findings.has_own_intervals:
        return "The effect is the best guess; the interval and the flag belong to the unshrunk one."
    return (
        "The effect is the best guess, and borrows from the other levels. The flag uses the "
        "unshrunk estimate instead, so that a level is only ever flagged on its own record."
    )


def decimal_places(values: pd.Series) -> int:
    """Enough for three figures of a typical value."""
    typical = values[values.abs() > 0].abs().median()
    return 2 if math.isnan(typical) else min(max(2 - math.floor(math.log10(typical)), 0), 12)


def for_terminal(findings: Findings) -> str:
    def paragraph(text: str, lead: str = "") -> str:
        return textwrap.fill(
            printable(text), 100, initial_indent=lead, subsequent_indent=" " * len(lead)
        )

    table = largest_effects(findings).map(printable).rename(columns=printable)
    parts = [paragraph(" ".join(answer(findings)))]
    if len(table):
        parts.append(f"Largest effects:\n{table.to_string(index=False)}")
        parts.append(paragraph(about_columns(findings)))
    if warnings := _first_warnings(findings):
        parts.append("\n".join(paragraph(each, "Warning: ") for each in warnings))
    return "\n\n".join(parts)


def as_markdown(findings: Findings, links: dict[str, str]) -> str:
    table = largest_effects(findings)
    rows = [map(escaped, table.columns), ["---"] * table.shape[1], *table.map(escaped).to_numpy()]
    return "\n\n".join(
        [
            escaped(" ".join(answer(findings))),
            " | ".join(f"[{name}]({address})" for name, address in links.items()),
            "\n".join(f"| {' | '.join(row)} |" for row in rows),
            escaped(about_columns(findings)),
            "\n".join(f"- {escaped(warning)}" for warning in _first_warnings(findings)),
        ]
    )


def printable(text: str) -> str:
    """Control characters in a label could move the cursor or recolour the terminal."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def escaped(text: str) -> str:
    return re.sub(r"[!#&*:<>@\[\\\]_`|~$]", lambda sign: f"&#{ord(sign[0])};", printable(text))


def _first_warnings(findings: Findings) -> list[str]:
    warnings = findings.warnings
    more = len(warnings) - MOST_WARNINGS
    return warnings[:MOST_WARNINGS] + [f"There are {more:,} more in the report."] * (more > 0)
