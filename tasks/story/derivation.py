"""How a level's figure was made: from its raw mean, through its intake, to its effect."""

import math
from collections.abc import Iterator
from typing import Any

from manyarms.estimation.estimators.levels.tracing import REST
from manyarms.tasks.findings.ratings import Ratings
from manyarms.tasks.findings.wording import Wording, sentence_case
from manyarms.tasks.story.blocks import Block, Table, Words

MOST_COVARIATES = 6  # that are shown apart, so that a page prints on one sheet


def steps(ratings: Ratings, at: int) -> Iterator[Block]:
    """Go from the level's raw mean to its effect, one step at a time."""
    row, words, (places, of_means) = ratings.rows[at], ratings.words, ratings.places_at(at)
    base, adjusted = _means(words, row)

    def line(step: str, mean: float, effect: float = math.nan) -> tuple[str, ...]:
        return (
            step,
            f"{words.per * mean:z,.{of_means}f}{'%' if words.measure == '%' else ''}",
            words.number(effect, places),
        )

    lines = [line("Its raw mean", row.observed)]
    half = ", with half an event" if words.is_ratio and row.observed <= 0 else ""
    if ratings.study.estimand == "indirect":
        lines.append(line(f"The baseline: what was expected of its own {words.rows}", base))
        lines.append(line(f"So, on its own record{half}", adjusted, row.unshrunk))
    else:
        alike = (
            f"If its {words.rows} were like everyone's"
            if ratings.study.covariates
            else "On its own record"
        )
        lines += [line(_baseline(ratings), base), line(alike + half, adjusted, row.unshrunk)]
    lines.append(line("The best guess", row.mean_outcome, row.effect))
    yield Words("heading", "From the raw mean to the effect")
    mean = words.measure.strip() if words.measure[1:] else words.outcome
    yield Table(("Step", sentence_case(mean), "Effect"), lines)


def adjustment(ratings: Ratings, at: int) -> Iterator[Block]:
    """Show how the level's people differ from everyone, and how far each difference moves it."""
    parts = [
        part
        for part in ratings.beside("adjustments", at)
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


def _means(words: Wording, row: Any) -> tuple[float, float]:
    """Give what a level is measured from, and its mean on its own record."""
    if words.is_ratio:
        return (base := row.mean_outcome / math.exp(row.effect)), base * math.exp(row.unshrunk)
    return (base := row.mean_outcome - row.effect), base + row.unshrunk


def _baseline(ratings: Ratings) -> str:
    """Say what the baseline is, without another level's name."""
    study, one = ratings.study, ratings.words.one
    if study.from_parent:
        return f"The baseline: the mean of its own {ratings.words.name(str(study.parent))}"
    if study.from_similar:
        return f"The baseline: {ratings.words.many} like it"
    if isinstance(choice := study.chosen_baseline, float):
        return "The baseline: a set standard"
    typical = {"median": f"the middle {one}", "mean": f"the average {one}"}
    return f"The baseline: {typical.get(choice, f'a chosen {one}')}"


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
