"""The answer in words, for the terminal, the report and Prefect."""

import math

import pandas as pd

from manyarms.estimation.inference.table import ALPHA
from manyarms.estimation.options import Options
from manyarms.estimation.result import Result
from manyarms.tasks.findings.ratings import Ratings
from manyarms.tasks.findings.results import Findings
from manyarms.tasks.findings.side_tables import about_side_tables
from manyarms.tasks.findings.verdicts import FLAGGED, flag_in_words, rule
from manyarms.tasks.findings.wording import Wording

METHODS = {
    "lasso": "the lasso",
    "subset": "best subset",
    "bayes": "empirical Bayes shrinkage",
    "none": "the unshrunk estimate",
}
LARGEST = 5  # on each side of zero


def answer(findings: Findings) -> list[str]:
    """Answer the study's question in sentences, the most important first."""
    table, words = findings.latest, findings.words
    flags = table["flag"].value_counts()
    if table["effect"].isna().all():
        return ["Nothing can be estimated; the notes say why.", row_count(findings)]
    sentences = [_opening(findings, words), *_whether_levels_differ(findings, words)]
    if same := _uncalled(table, findings.options):
        are = "is" if same == 1 else "are"
        sentences.append(f"{same:,} {are} too uncertain, or too close to {words.zero}, to call.")
    if table["q_value"].notna().any() and (lost := flags.get("not estimable", 0)):
        why = "its note says" if lost == 1 else "their notes say"
        sentences.append(f"{lost:,} cannot be estimated; {why} why.")
    if withheld := flags.get("suppressed", 0):
        are = "is" if withheld == 1 else "are"
        sentences.append(f"{withheld:,} {are} withheld, to keep small counts private.")
    sentences += _most_notable(findings, words) + _with_cautions(findings)
    sentences += about_side_tables(findings)
    if findings.study.by:
        groups = " and ".join(map(words.name, findings.study.by))
        count = len(findings.results)
        fitted = f"{count:,} groups of {groups} were fitted separately."
        sentences.append(fitted if count > 1 else f"There is only one group of {groups}.")
        sentences += _questions(findings, words)
        if findings.options.is_vector:
            sentences.append(_for_whom(findings.options))
    else:
        sentences += about_fit(next(iter(findings.results.values())), findings)
    sentences += [rule(findings.options)] if table["q_value"].notna().any() else []
    return [*sentences, row_count(findings)]


def _uncalled(table: pd.DataFrame, options: Options) -> int:
    """Count the rows that are not flagged, but for a level that is itself the baseline."""
    labels = table["treatment"][table["flag"] == "not distinguishable"].tolist()
    baseline = options.baseline_level(labels)
    return len(labels) - (0 if baseline is None else labels.count(labels[baseline]))


def _opening(findings: Findings, words: Wording) -> str:
    table, options, by = findings.latest, findings.options, findings.study.by
    if table["q_value"].isna().all():
        return "This estimator gives no intervals, so nothing is flagged."
    above, below = ((table["flag"] == side).sum() for side in ("above", "below"))
    what, outcome = f"{len(table):,} {words.one if len(table) == 1 else words.many}", words.outcome
    first, second = (below, above) if words.better == "lower" else (above, below)
    is_above = words.better != "lower"
    found = (
        f"{first:,} clearly {words.beside_zero(is_above)} on {outcome} and {second:,} "
        f"{words.side(not is_above)}"
    )
    if options.is_vector:
        what += " of the treatment"
        raises = "raises" if above == 1 else "raise"
        lowers = "lowers" if below == 1 else "lower"
        up, down = ((f" ({words.side(x)})" if words.better else "") for x in (True, False))
        found = (
            f"{above:,} that clearly {raises} {outcome}{up} and {below:,} that {lowers} it{down}"
        )
    if by and len(table) > table["treatment"].nunique():
        what = f"{len(table):,} ratings of {table['treatment'].nunique():,} {words.many}"
    if by:
        what += f" by {' and '.join(map(words.name, by))}"
    if options.period is not None:
        periods = table["period"].unique()
        what += f" in {periods[0] if len(periods) == 1 else 'their latest period'}"
    return f"Of {what}, the data show {found}."


def _most_notable(findings: Findings, words: Wording) -> list[str]:
    table = findings.latest
    flagged = table[table["flag"].isin(["above", "below"]) & (table["effect"] != 0)]
    if flagged.empty:
        return []
    row = flagged.loc[[flagged["effect"].abs().idxmax()]]
    name, size = findings.named(row).item(), words.phrase(row["effect"].item())
    if name.isdigit() and " " not in words.one:
        name = f"{words.one} {name}"
    group = "".join(f" in {row[column].item()}" for column in findings.study.by)
    return [f"The largest clear effect is that of {name}{group}: {size}."]


def _with_cautions(findings: Findings) -> list[str]:
    """Say how many of the flagged carry a caution.

    A vector's notes that only say what a component is compared with do not count.
    """
    table = findings.latest
    notes = table["note"][table["flag"].isin(FLAGGED)].str.split("; ").explode()
    notes = notes[(notes != "") & ~notes.str.contains("compared with")]
    if not (count := notes.index.nunique()):
        return []
    carry = "carries" if count == 1 else "carry"
    return [f'{count:,} of the flagged {carry} a caution, such as "{notes.mode()[0]}".']


def _whether_levels_differ(findings: Findings, words: Wording) -> list[str]:
    tests = [result.diagnostics.get("joint_p_value") for result in findings.results.values()]
    if not (known := [p for p in tests if p is not None]):
        return []
    if findings.study.by:
        differ = sum(p < ALPHA for p in known)
        return [f"Tested jointly, the {words.many} differ in {differ:,} of {len(known):,} groups."]
    p = "p < 0.001" if known[0] < 0.001 else f"p = {known[0]:.2g}"
    verdict = "differ by" if known[0] < ALPHA else "do not clearly differ by"
    return [f"Taken together, the {words.many} {verdict} more than chance (joint test, {p})."]


def about_fit(result: Result, findings: Findings) -> list[str]:
    """Say where one fit's effects come from, and what they are measured from."""
    options, figures, words = findings.options, result.diagnostics, findings.words
    if math.isnan(result.baseline):
        return ["Nothing can be estimated."]
    tuned = options.method == "auto" and result.method != "bayes"
    chosen = ", chosen by cross-validation" if tuned else ""
    sentences = [f"Effects come from {METHODS[result.method]}{chosen}."]
    if (model := result.facts.get("model", "none")) != "none":
        sentences.append(f"The outcome model is: {model}.")
    if not options.is_vector:
        sentences += [
            _about_baseline(result, options, words),
            *_about_pooling(result, options, words),
        ]
        sentences += _question(result, words)
    else:
        sentences += [_for_whom(options), *_differing(result, options)]
    if "share_lasting" in figures:
        sentences.append(
            f"Over {figures['periods']:.0f} periods, {figures['share_lasting']:.0%} of the spread "
            f"between {words.many} lasts, {figures['share_drifting']:.0%} drifts and "
            f"{figures['share_passing']:.0%} passes. Effects borrow from the other periods that "
            "far, and flags do not."
        )
    if "true_error" in figures:
        sentences.append(
            f"Against the known truth the squared error is {figures['true_error']:.2g} "
            f"({figures['true_error_unshrunk']:.2g} unshrunk), and {figures['coverage']:.0%} of "
            "the intervals hold it."
        )
    return sentences


def _for_whom(options: Options) -> str:
    """Say whom a vector's effects are averaged over."""
    if options.estimand == "indirect":
        return "Each is the average effect on those who have the component."
    if options.chosen_weighting == "residual":
        return "Each is an average that weights people by how unpredictable their treatment is."
    return "Each is the average effect if everyone were given the component."


def _differing(result: Result, options: Options) -> list[str]:
    if (names := result.facts.get("differing")) is None:
        return []
    other = "direct" if options.estimand == "indirect" else "indirect"
    return [
        f"For {names}, the effect on those who have it clearly differs from that on everyone. "
        f'Estimand "{other}" gives the other one.'
    ]


def _question(result: Result, words: Wording) -> list[str]:
    """Say which question the flags answer, where each level is one row."""
    if (spread := result.diagnostics.get("usual_spread")) is None:
        return []
    if not spread:
        return ["A flag means different from the expected rate."]
    return [
        f"Ordinary {words.many} differ by about {spread:.0%} beyond chance, so a flag means "
        f"unusual among {words.many}, and not just different from the expected rate."
    ]


def _questions(findings: Findings, words: Wording) -> list[str]:
    spreads = [fit.diagnostics.get("usual_spread") for fit in findings.results.values()]
    unusual, different = sum(map(bool, spreads)), spreads.count(0)
    meanings = [f"unusual among {words.many} in {unusual:,} groups"] if unusual else []
    meanings += [f"different from the expected rate in {different:,} groups"] if different else []
    return [f"A flag means {', and '.join(meanings)}."] if meanings else []


def _about_pooling(result: Result, options: Options, words: Wording) -> list[str]:
    figures, sources = result.diagnostics, []
    share = figures.get("explained_by_level_covariates")
    if share is not None and not options.from_similar:
        names = ", ".join(map(words.name, options.level_covariates))
        sources.append(f"{words.many} that are alike in {names} ({share:.0%} of the spread)")
    if (share := figures.get("explained_by_parent")) is not None:
        sources.append(
            f"{words.many} with the same {words.name(str(options.parent))} ({share:.0%} of the "
            "spread)"
        )
    if not sources:
        return []
    return [f"Effects, but not flags, also borrow from {' and from '.join(sources)}."]


def _about_baseline(result: Result, options: Options, words: Wording) -> str:
    choice, value = options.chosen_baseline, words.mean(result.baseline)
    if options.from_parent:
        return (
            f"Each {words.one} is measured from the mean of its own "
            f"{words.name(str(options.parent))}."
        )
    if options.from_similar:
        alike = " and ".join(map(words.name, options.level_covariates))
        return f"Each {words.one} is measured from {words.many} that are like it in {alike}."
    if options.estimand == "indirect":
        less = f", less {value}" if result.baseline else ""
        return f"Each {words.one} is measured from what is expected of its own people{less}."
    what = "raw mean" if result.facts.get("adjusted") == "no" else "adjusted outcome"
    if choice in ("median", "mean"):
        return f"The baseline is {value}, the {what} of the {choice} {words.one}."
    named = f", the {what} of {choice}" if isinstance(choice, str) else ""
    return f"The baseline is {value}{named}."


def row_count(findings: Findings) -> str:
    """Say how many rows were read, used and set aside, and why."""
    reasons = ", ".join(f"{rows:,} with {why}" for why, rows in findings.exclusions.items())
    aside = f"{findings.rows_read - findings.rows_used:,} set aside"
    read = "came from the query" if findings.ledger.queried else "were read"
    counts = f"{findings.rows_read:,} rows {read}: {findings.rows_used:,} used and {aside}"
    if len(findings.validation.withheld):
        counts = f"Leaving out those that are withheld, {counts}"
    return f"{counts} ({reasons})." if reasons else f"{counts}."


def largest_effects(findings: Findings) -> pd.DataFrame:
    """Give the largest effects from both ends, as text.

    Flagged rows are preferred, since a large effect alone may be luck.
    """
    table, words = findings.latest.dropna(subset="effect"), findings.words
    if table.empty:
        return table[[*findings.study.by, "treatment", "flag"]]
    clear = table["flag"].isin(["above", "below"])
    if (notable := clear | (table["effect"] != 0)).any():
        table = table[notable]
    rank = table.assign(clear=clear, size=table["effect"].abs(), raw=table["unshrunk"].abs())
    rank = rank.sort_values(["clear", "size", "raw"], ascending=False)
    top = rank.groupby(rank["unshrunk"] > 0).head(LARGEST)
    top = top.sort_values(["effect", "unshrunk"], ascending=words.better == "lower")
    ratings = findings.ratings()

    def shown(name: str) -> pd.Series:
        return top[name].map(lambda effect: words.number(effect, ratings.places[0]))

    columns = {
        "name": findings.named(top),
        "verdict": [ratings.verdict(row).brief for row in top.index],
        words.rows: top["n"].map("{:,.0f}".format),
        "own record": shown("unshrunk"),
        "95% interval": (shown("ci_low") + " to " + shown("ci_high")).replace(" to ", ""),
        "best guess": shown("effect"),
    }
    if (table["n"] == 1).all():  # as in a table of totals
        del columns[words.rows]
    groups = top[findings.study.by].rename(columns=words.name)
    return pd.concat([groups, pd.DataFrame(columns, top.index)], axis=1)


def about_columns(findings: Findings) -> str:
    """Explain the units and the columns of the table of largest effects."""
    words = findings.words
    borrows = f", by leaning on the other {words.many}" if findings.has_own_intervals else ""
    return (
        f"{words.about} The verdict and the interval rest on its own record alone. The best guess "
        f"discounts what could be luck{borrows}."
    )


def changed_flags_as_text(changes: pd.DataFrame, ratings: Ratings) -> pd.DataFrame:
    """Write each changed flag with its own record, in the earlier run and now."""
    words, places = ratings.words, ratings.places[0]
    if changes.empty:
        return changes
    table = changes.loc[:, :"treatment"].rename(columns={"treatment": "name"})
    if "display_name" in ratings.table:
        names = dict(zip(ratings.table["treatment"], ratings.table["display_name"], strict=True))
        table.iloc[:, -1] = [
            x if names.get(x, x) == x else f"{names[x]} ({x})" for x in changes["treatment"]
        ]
    for title, suffix in (("before", "_earlier"), ("now", "")):
        both = zip(changes[f"flag{suffix}"], changes[f"unshrunk{suffix}"], strict=True)
        cells = [
            f"{flag_in_words(flag, words)} ({words.number(x, places)})".removesuffix(" ()")
            for flag, x in both
        ]
        table.insert(table.shape[1], title, cells, allow_duplicates=True)
    return table
