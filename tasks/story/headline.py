"""The top of a level's page: who it is, its verdict, any caution, and its figures."""

import math
from collections.abc import Iterator

from manyarms.estimation.screening.policy import STOPS
from manyarms.tasks.findings.ratings import Ratings
from manyarms.tasks.findings.verdicts import FLAGGED, flag_in_words
from manyarms.tasks.findings.wording import figure, sentence_case
from manyarms.tasks.story.blocks import Block, Words

# The run's warnings that change how any verdict reads, by their codes. The report's own words for
# them may name other levels, so pages have these instead.
RUN_CAUTIONS = {
    "unadjusted": "This rating is not adjusted: it allows for no covariates, so any difference "
    "between the people served is counted as an effect.",
    "control shows bias": "The control outcome differs too, which no {one} can have caused. So "
    "part of these effects may come from something that the records miss.",
    "competing event differs": "The {many} differ in how soon follow-up ends in another way, such "
    "as by discharge. Where that comes sooner there is less time for the outcome, so the risk "
    "looks lower.",
    "poor overlap": "The {many} serve very different people, so the comparison leans on the model.",
    "few followed": "Few were followed to the end, so the risks lean on a model of who left.",
    "few clusters": "The records fall into few clusters, so the intervals are rough.",
    "crossed clusters": "Some records are related in a way that the intervals do not allow for.",
    "weak covariate": "One covariate can hardly be told from the {one} itself, which widens "
    "the intervals.",
    "check failed": "The records failed one of the study's own checks.",
    "accepted": "A check doubted the records, and it was decided to use them as they are.",
}
# Plainer words for the notes of the table.
NOTES = {
    "one row": "It rests on one record.",
    "fewer than five effective rows": "It rests, in effect, on fewer than five records.",
    "extrapolation: its intake is unlike the population": "Its people are so unlike everyone's "
    "that its figure leans on the model.",
    "no events": "It had no events at all.",
    "many outcomes missing": "Far more of its outcomes are missing than its intake explains. Its "
    "interval and flag hold whatever those outcomes were, and its best guess is only of those who "
    "are left.",
}
HALF_EVENT = "A ratio cannot be made of no events, so its own record counts half of one."


def title(ratings: Ratings, at: int) -> Iterator[Block]:
    """Name the level, with its group, its period and its size."""
    row, words, study, name = ratings.rows[at], ratings.words, ratings.study, ratings.name(at)
    is_code = name.isdigit() and " " not in words.one
    yield Words("title", f"{sentence_case(words.one)} {name}" if is_code else name)

    about = [] if name == row.treatment else [f"{words.one} {row.treatment}"]
    named = zip([*study.by, *filter(None, [study.period])], ratings.keys[at], strict=False)
    about += [f"{words.name(column)}: {label}" for column, label in named]
    size = "exposure" if study.exposure else "trials" if study.trials else None
    if row.n > (1 if size else 0):  # one row of a table of totals is not one person
        about.append(words.counted(row.n))
    if size and getattr(row, size, 0) > 0:
        about.append(f"{figure(getattr(row, size))} {words.name(getattr(study, size))}")
    for details in ratings.beside("details", at):
        if not math.isnan(details.events):
            about.append(f"{words.outcome}: {details.events:,.0f}")
    yield Words("about", " · ".join([*about, f"{study.name}, run {ratings.run}"]))


def answer(ratings: Ratings, at: int, is_latest: bool) -> Iterator[Block]:
    """Give the verdict, and say which period it is of. `is_latest` is among the level's own."""
    row, key, sentence = ratings.rows[at], ratings.keys[at], ratings.verdict(at).sentence
    tone = ratings.words.side(row.flag == "above") if row.flag in FLAGGED else ""
    if ratings.study.period is None:
        yield Words("answer", sentence, tone)
        return
    period, latest = key[-2], ratings.periods.get(key[:-2], key[-2])
    if is_latest and period != latest and not math.isnan(row.effect):
        yield Words("answer", f"It has no rating for {latest}. Its last was for {period}.")
        yield Words("text", f"{period}. {sentence}")
    else:
        yield Words("answer", f"{period}. {sentence}", tone)


def revision(ratings: Ratings, at: int) -> Iterator[Block]:
    """Say how an amendment changed the level's figures. No other run is ever quoted."""
    if (amendment := ratings.amendment) is None:
        return
    words = ratings.words
    # The reason is left out: it is written for the whole amendment, and may name other levels.
    for line in ratings.beside("revisions", at):
        if line.flag_earlier == "absent":
            yield Words("text", f"This rating is new since run {amendment.run}.")
            continue
        text = (
            f"This rating was revised because its records changed. In run {amendment.run} it was "
            f"{flag_in_words(line.flag_earlier, words)}"
        )
        if not math.isnan(line.unshrunk_earlier + line.unshrunk):
            own, effect = (
                words.number(x, ratings.places_at(at)[0])
                for x in (line.unshrunk_earlier, line.effect_earlier)
            )
            text += f", with {own} on its own record and a best guess of {effect}"
        yield Words("text", f"{text}.")


def cautions(ratings: Ratings, at: int) -> Iterator[Block]:
    """Pass on the warnings of the run, and the level's own notes."""
    row, words = ratings.rows[at], ratings.words
    group = ratings.keys[at][: len(ratings.study.by)]
    codes = set(ratings.facts[group].get("warnings", "").split(";"))
    if codes & STOPS.keys():
        codes.add("accepted")
    said = [
        x.format(one=words.one, many=words.many)
        for code, x in RUN_CAUTIONS.items()
        if code in codes
    ]
    notes = [note for note in row.note.split("; ") if note]
    said += [NOTES.get(note) or f"{sentence_case(note)}." for note in notes]
    if words.is_ratio and "no events" in notes:
        said.append(HALF_EVENT)
    if said:
        yield Words("caution", " ".join(said))


def figures(ratings: Ratings, at: int) -> Iterator[Block]:
    """Give the level's own record and the best guess, each with its interval."""
    row, words, places = ratings.rows[at], ratings.words, ratings.places_at(at)[0]
    if ratings.is_baseline(at):
        return
    if not math.isnan(row.ci_low):
        yield Words(
            "text",
            f"On its own record it is {words.beside_baseline(row.unshrunk, places)}. The 95% "
            f"interval is {words.interval(row.ci_low, row.ci_high, places)}.",
        )
    guess = (
        "The figure to quote is the best guess, which discounts what could be luck: "
        f"{words.beside_baseline(row.effect, places)}"
    )
    if ratings.has_own_interval(at):
        guess += f" (95% interval {words.interval(row.effect_low, row.effect_high, places)})"
    better = f" {words.better.capitalize()} is better." if words.better else ""
    yield Words("text", f"{guess}.{better}")
