"""One level's story, for its page, its exported file and the terminal. It names no other level."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from manyarms.estimation.estimators.levels.tracing import REST
from manyarms.tasks.findings.ratings import Labels, Ratings
from manyarms.tasks.findings.verdicts import FLAGGED, rule
from manyarms.tasks.findings.wording import Wording, figure

MOST_COVARIATES, MOST_PERIODS = 6, 10
RUN_CAUTIONS = {
    ("adjusted", "no"): "This rating is not adjusted: it allows for no covariates, so any "
    "difference between the people served is counted as an effect.",
    ("control", "shows bias"): "The control outcome shows bias: part of these effects comes from "
    "something that the records miss.",
}
PLAINER = {
    "one row": "It rests on one record.",
    "fewer than five effective rows": "It rests, in effect, on fewer than five records.",
    "extrapolation: its intake is unlike the population": "Its people are so unlike everyone's "
    "that its figure leans on the model.",
    "no events": "It had no events at all.",
}


@dataclass(frozen=True)
class Words:
    kind: str  # title, about, answer, caution, heading, text, key (to a picture) or item
    text: str
    tone: str = ""  # of a verdict: above, below, better or worse


@dataclass(frozen=True)
class Table:
    headings: tuple[str, ...]
    lines: Sequence[tuple[str, ...]]


@dataclass(frozen=True)
class Position:
    """The level's effect and interval, to be drawn among its peers'."""

    peers: Labels
    effect: float
    low: float
    high: float


Block = Words | Table | Position


def story(ratings: Ratings, page: Labels) -> Iterator[Block]:
    rows = ratings.pages[page]
    at = next((j for j in rows[::-1] if not math.isnan(ratings.rows[j].effect)), rows[-1])
    row, words = ratings.rows[at], ratings.words
    yield from _title(ratings, at)
    yield Words(
        "answer",
        ratings.verdict(at).sentence,
        words.side(row.flag == "above") * (row.flag in FLAGGED),
    )
    if math.isnan(row.effect):
        return
    facts = ratings.facts[page[:-1]]
    cautions = [text for (fact, value), text in RUN_CAUTIONS.items() if facts.get(fact) == value]
    notes = [PLAINER.get(x) or f"{x[0].upper()}{x[1:]}." for x in row.note.split("; ") if x]
    if cautions or notes:
        yield Words("caution", " ".join([*cautions, *notes]))
    yield from _figures(ratings, at)
    yield from _since_last_run(ratings, at)
    if not math.isnan(row.observed) and not math.isnan(row.unshrunk):
        yield from _steps(ratings, at)
        yield from _adjustment(ratings, at)
    yield from _among_the_others(ratings, at)
    if ratings.study.period is not None:
        yield from _over_time(ratings, rows)
    yield from _limits(ratings, row, page[:-1])


def _title(ratings: Ratings, at: int) -> Iterator[Block]:
    row, words, study, name = ratings.rows[at], ratings.words, ratings.study, ratings.name(at)
    is_code = name.isdigit() and " " not in words.one
    yield Words("title", f"{words.one[0].upper()}{words.one[1:]} {name}" if is_code else name)
    about = [f"{words.one} {row.treatment}"] * (name != row.treatment)
    named = zip([*study.by, *filter(None, [study.period])], ratings.keys[at], strict=False)
    about += [f"{words.name(column)}: {label}" for column, label in named]
    if not math.isnan(row.n):
        about += [words.counted(row.n)] * (row.n > 1 or not (study.exposure or study.trials))
        for size in ("exposure", "trials"):
            if (column := getattr(study, size)) and getattr(row, size, 0) > 0:
                about.append(f"{figure(getattr(row, size))} {words.name(column)}")
                if study.sample_weight is None:
                    about.append(f"{row.observed * getattr(row, size):,.0f} {words.outcome}")
    yield Words("about", " · ".join([*about, f"{study.name}, run {ratings.run}"]))


def _figures(ratings: Ratings, at: int) -> Iterator[Block]:
    row, words, places = ratings.rows[at], ratings.words, ratings.places_at(at)[0]

    def between(low: float, high: float) -> str:
        return f"between {words.number(low, places)} and {words.number(high, places)}"

    if not math.isnan(row.ci_low):
        own = f"On its own record it is {_said(words, row.unshrunk, places)}"
        yield Words(
            "text",
            f"{own}, and is likely to lie {between(row.ci_low, row.ci_high)} (95% interval).",
        )
    guess = (
        "The figure to quote is the best guess, which discounts what could be luck: "
        f"{_said(words, row.effect, places)}"
    )
    if ratings.study.method in ("auto", "bayes") and not math.isnan(row.effect_low):
        guess += (
            f" (95% interval {words.number(row.effect_low, places)} to "
            f"{words.number(row.effect_high, places)})"
        )
    yield Words(
        "text", f"{guess}.{f' {words.better.capitalize()} is better.' if words.better else ''}"
    )


def _said(words: Wording, effect: float, places: int) -> str:
    if not effect:
        return "no effect" if words.is_vector else "level with the baseline"
    return words.phrase(effect, places) + " than the baseline" * (
        not words.is_ratio and not words.is_vector
    )


def _since_last_run(ratings: Ratings, at: int) -> Iterator[Block]:
    for flag, _, unshrunk, now in ratings.earlier.get(ratings.keys[at], ()):
        words, places = ratings.words, ratings.places_at(at)[0]
        text = (
            f"Its flag has changed. In run {ratings.previous} it was {flag_in_words(flag, words)}"
        )
        if not math.isnan(unshrunk):
            text += (
                f", with {words.number(unshrunk, places)} on its own record, against "
                f"{words.number(now, places)} now"
            )
        yield Words("text", f"{text}.")


def flag_in_words(flag: str, words: Wording) -> str:
    if flag in FLAGGED:
        return f"flagged {words.side(flag == 'above')}"
    return {"not distinguishable": "not flagged", "suppressed": "withheld"}.get(flag, flag)


def _means(words: Wording, row: Any) -> tuple[float, float]:
    """What it is measured from, and its mean on its own record."""
    if words.is_ratio:
        return (base := row.mean_outcome / math.exp(row.effect)), base * math.exp(row.unshrunk)
    return (base := row.mean_outcome - row.effect), base + row.unshrunk


def _baseline(ratings: Ratings) -> str:
    """What it is, without another level's name."""
    study, one = ratings.study, ratings.words.one
    if study.from_parent:
        return f"The baseline: the mean of its own {ratings.words.name(str(study.parent))}"
    if isinstance(choice := study.chosen_baseline, float):
        return "The baseline: a set standard"
    typical = {"median": f"the middle {one}", "mean": f"the average {one}"}
    return f"The baseline: {typical.get(choice, f'a chosen {one}')}"


def _steps(ratings: Ratings, at: int) -> Iterator[Block]:
    row, words, (places, of_means) = ratings.rows[at], ratings.words, ratings.places_at(at)
    base, adjusted = _means(words, row)

    def line(step: str, mean: float, effect: float = math.nan) -> tuple[str, ...]:
        return (
            step,
            f"{words.per * mean:z,.{of_means}f}{'%' * (words.measure == '%')}",
            words.number(effect, places),
        )

    lines = [line("Its raw mean", row.observed)]
    if ratings.study.estimand == "indirect":
        lines.append(line(f"The baseline: what was expected of its own {words.rows}", base))
        lines.append(line("So, on its own record", adjusted, row.unshrunk))
    else:
        alike = (
            f"If its {words.rows} were like everyone's"
            if ratings.study.covariates
            else "On its own record"
        )
        lines += [line(_baseline(ratings), base), line(alike, adjusted, row.unshrunk)]
    lines.append(line("The best guess", row.mean_outcome, row.effect))
    yield Words("heading", "From the raw mean to the effect")
    mean = words.measure.strip() if words.measure[1:] else words.outcome
    yield Table(("Step", f"{mean[0].upper()}{mean[1:]}", "Effect"), lines)


def _adjustment(ratings: Ratings, at: int) -> Iterator[Block]:
    parts = [
        part
        for part in ratings.parts.get(ratings.keys[at], ())
        if part.covariate != REST and not (math.isnan(part.adjustment) and math.isnan(part.own_low))
    ]
    if not parts:
        return
    row, words, places = ratings.rows[at], ratings.words, ratings.places_at(at)[1]
    whole, lines = _means(words, row)[1] - row.observed, []
    is_indirect = ratings.study.estimand == "indirect"
    sign = -1 if is_indirect else 1
    parts.sort(key=lambda part: 0 if math.isnan(part.adjustment) else -abs(part.adjustment))
    for part in parts[:MOST_COVARIATES]:
        label = words.name(part.covariate) + (f": {part.value}" if part.value.strip() else "")
        if math.isnan(part.adjustment):
            lines.append((label, *_intake(part), "not shown apart"))
        else:
            moved = sign * words.per * part.adjustment
            lines.append((label, *_intake(part), f"{moved:+z,.{places}f}"))
            whole -= part.adjustment
    headings = ("Allowed for", f"Its {words.rows}", "Everyone", "Moves it by")
    if is_indirect:
        yield Words("heading", "What set the expectation")
        yield Words(
            "text",
            f"How far each moves what is expected of its {words.rows}, from what is "
            "expected of everyone.",
        )
        yield Table(headings, lines)
        return
    yield Words("heading", "What made the adjustment")
    yield Words(
        "text",
        f"How far each moves its raw mean, as its {words.rows} differ from everyone.",
    )
    yield Table(
        headings,
        [
            *lines,
            ("These in combination, and all else", "", "", f"{words.per * whole:+z,.{places}f}"),
        ],
    )


def _intake(part: Any) -> tuple[str, str]:
    """Write a level's own mean or share of a covariate, and everyone's."""
    if not math.isnan(part.own_low):
        own = f"over {part.own_low:.0%}" if part.own_low else f"under {part.own_high:.0%}"
        return own, f"{part.everyone:.0%}"
    if math.isnan(part.own):
        return "", ""
    if part.value:
        return f"{part.own:.0%}", f"{part.everyone:.0%}"
    places = next(
        (j for j in range(6) if math.isclose(round(part.own, j), part.own, rel_tol=1e-6)), 6
    )
    return f"{part.own:z,.{places}f}", f"{part.everyone:z,.{max(places, 1)}f}"


def _among_the_others(ratings: Ratings, at: int) -> Iterator[Block]:
    row, words, key = ratings.rows[at], ratings.words, ratings.keys[at][:-1]
    is_own = ratings.study.method in ("auto", "bayes") and not math.isnan(row.effect_low)
    ends = (row.effect_low, row.effect_high) if is_own else (row.ci_low, row.ci_high)
    yield Words("heading", f"Among the other {words.many}")
    yield Position(key, row.effect, *(row.effect if math.isnan(x) else x for x in ends))
    yield Words(
        "key",
        f"The bars are all the {words.many}. The dot and its line are this one's best guess and "
        "interval.",
    )
    if not math.isnan(row.likely_rank_low):
        count = len(ratings.peers[key].effects)
        best, worst = words.ranks(row.likely_rank_low, row.likely_rank_high, count)
        likely = f"{best:,.0f}" if best == worst else f"between {best:,.0f} and {worst:,.0f}"
        yield Words(
            "text",
            f"Its rank among {count:,} is likely to be {likely}, where 1 is the "
            f"{words.first_rank}.",
        )


def _over_time(ratings: Ratings, rows: list[int]) -> Iterator[Block]:
    words, lines = ratings.words, []
    for at in rows[-MOST_PERIODS:]:
        row, places = ratings.rows[at], ratings.places_at(at)[0]
        effect, own, low, high = (
            words.number(x, places) for x in (row.effect, row.unshrunk, row.ci_low, row.ci_high)
        )
        count = "" if math.isnan(row.n) else f"{row.n:,.0f}"
        lines.append(
            (
                ratings.keys[at][-2],
                count,
                effect,
                own,
                f"{low} to {high}" * bool(low),
                ratings.verdict(at).brief,
            )
        )
    yield Words("heading", "Over time")
    yield Table(
        ("Period", words.rows.capitalize(), "Best guess", "Own record", "95% interval", "Verdict"),
        lines,
    )
    if not math.isnan(forecast := ratings.rows[rows[-1]].forecast):
        yield Words(
            "text", f"The forecast for the next period is {_said(words, forecast, places)}."
        )


def _limits(ratings: Ratings, row: Any, group: Labels) -> Iterator[Block]:
    words, figures = ratings.words, ratings.diagnostics[group]
    yield Words("heading", "How far to trust it")
    yield Words("item", rule(ratings.study))
    if figures.get("usual_spread"):
        yield Words(
            "item",
            f"Ordinary {words.many} differ by more than chance, so a flag means unusual among "
            f"{words.many}.",
        )
    if row.flag in FLAGGED and row.hidden_gap > 0:
        yield Words(
            "item",
            "To explain this away, something unmeasured would have to move it "
            f"{row.hidden_gap:.1f} "
            f"times as far as all the covariates move a typical {words.one}.",
        )
    if row.flag in FLAGGED and row.robustness_value > 0:
        yield Words(
            "item",
            "To explain this away, something unmeasured would have to account for "
            f"{row.robustness_value:.1%} of what is left of both it and the outcome.",
        )
    yield Words(
        "item",
        f"If its {words.rows} differ in ways that were not recorded, that is in these figures too.",
    )
    yield Words(
        "item", "A flag is a reason to look closer. The lack of one does not show that all is well."
    )
