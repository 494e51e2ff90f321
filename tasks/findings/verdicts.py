"""Why a level is flagged or is not, in words that agree with the intervals beside them."""

from dataclasses import dataclass
from typing import Any

from manyarms.estimation.options import Options
from manyarms.tasks.findings.wording import Wording

NEAR = 2  # a q-value or p-value within this factor of alpha could fall on either side next time
FLAGGED = ("above", "below")


@dataclass(frozen=True)
class Verdict:
    """A level's verdict, in a few words and in a sentence."""

    brief: str  # for a table
    sentence: str


def verdict(row: Any, compared: int, options: Options, words: Wording) -> Verdict:
    """Say why a row of the table is flagged or is not, among so many that were `compared`."""
    if row.flag == "suppressed":
        return Verdict("withheld", f"Its figures are withheld: {row.note}.")
    if row.flag == "not estimable":
        why = f": {row.note}" if row.note else ""
        return Verdict("not estimable", f"It has no interval, and so no flag{why}.")
    if not words.is_vector and options.baseline_level([row.treatment]) is not None:
        return Verdict("the baseline", "It is the baseline, from which the others are measured.")
    side, where = words.side(row.unshrunk > 0), words.beside_zero(row.unshrunk > 0)
    is_near = 1 / NEAR < getattr(row, options.flag_by) / options.alpha < NEAR
    is_apart = row.ci_low > 0 or row.ci_high < 0
    guess_is_apart = row.effect_low > 0 or row.effect_high < 0
    many = f"{compared:,} {words.many}"
    if row.flag in FLAGGED:
        brief = f"{side}, only just" if is_near else side
        near = ", though only just" if is_near else ""
        if not is_apart:
            text = f"its own record is {where} by this study's rule, but not at 95% confidence"
            return Verdict(f"{side}, by this study's rule", f"Flagged: {text}.")
        text = f"its own record is clearly {where}"
        if options.flag_by == "q_value" and compared > 1:
            text += f", even allowing for luck among {many}"
        text += near
        if row.effect_low <= 0 <= row.effect_high:
            text += f"; yet once luck is discounted, the true effect could still be {_none(words)}"
        return Verdict(brief, f"Flagged: {text}.")
    near = ", and it only just misses a flag" if is_near else ""
    if is_apart:
        why = f"among {many} some would differ this much by luck"
        if options.flag_by == "p_value" or compared == 1:
            why = "not by enough for this study's rule"
        brief = "only just not flagged" if is_near else "not flagged: may be luck"
        return Verdict(
            brief, f"Not flagged: taken alone its own record is {where}, but {why}{near}."
        )
    text = f"its own record cannot be told from {words.zero}{near}"
    if guess_is_apart:
        text += (
            "; but with what the other records suggest, it is likely to be "
            f"{words.beside_zero(row.effect_low > 0)}"
        )
    return Verdict("only just not flagged" if is_near else "not flagged", f"Not flagged: {text}.")


def rule(options: Options) -> str:
    """State the rule by which rows are flagged."""
    if options.flag_by == "q_value":
        return (
            "A flag allows for how many comparisons were made: about "
            f"{100 * options.alpha:g}% of the flags, at most, are expected to be chance."
        )
    return (
        f"The rule for a flag is a p-value under {options.alpha:g}, with no allowance for how many "
        f"comparisons were made: chance alone would flag about {100 * options.alpha:g}% of all."
    )


def _none(words: Wording) -> str:
    return "a ratio of 1" if words.is_ratio else "zero"


def flag_in_words(flag: str, words: Wording) -> str:
    """Say a flag as the report does."""
    if flag in FLAGGED:
        return f"flagged {words.side(flag == 'above')}"
    return {"not distinguishable": "not flagged", "suppressed": "withheld"}.get(flag, flag)
