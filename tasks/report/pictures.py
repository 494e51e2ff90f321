"""The small pictures of a level's page, as SVG that needs no script."""

import math
from dataclasses import dataclass
from html import escape

import numpy as np

from manyarms.tasks.findings.wording import Wording
from manyarms.tasks.story.blocks import Interval

WIDTH, LEFT, RIGHT = 560, 120, 10  # the labels of the intervals stand in the left margin
BINS = 40
BARS_END, FIRST_LINE, BETWEEN_LINES = 76, 96, 24  # distances from the top
HISTORY_HEIGHT, MOST_PERIOD_LABELS = 120, 4


@dataclass(frozen=True)
class Spread:
    """The histogram of a fit's best guesses, which all its levels' pictures start with."""

    svg: str
    least: float
    span: float

    @classmethod
    def of(cls, effects: np.ndarray, words: Wording, places: int) -> "Spread":
        """Draw the bars and the baseline, with room on both sides for the intervals."""
        least, most = min(effects.min(), 0), max(effects.max(), 0)
        margin = 0.4 * (most - least) or 1.0
        least, span, step = least - margin, most - least + 2 * margin, (WIDTH - LEFT - RIGHT) / BINS
        counts = np.histogram(effects, BINS, (least, least + span))[0]
        heights = np.maximum(52 * counts / counts.max(), 1.5)
        bars = "".join(
            f"M{LEFT + j * step:.0f} {BARS_END}v-{heights[j]:.0f}h{step - 1:.0f}V{BARS_END}z"
            for j in np.flatnonzero(counts)
        )
        zero, foot = cls("", least, span).across(0), FIRST_LINE + 2 * BETWEEN_LINES + 6
        left, right = (
            words.number(x, places) + (f" ({words.side(x > 0)})" if words.better else "")
            for x in (least, least + span)
        )
        svg = (
            f'<svg viewBox="0 0 {WIDTH} {foot + 6}" role="img" aria-label="Its figures among all '
            "the "
            f'{escape(words.many)}"><path d="{bars}" class="others"/>'
            f'<path d="M{zero:.0f} 20V{foot - 18}" class="baseline"/>'
            f'<text x="{zero:.0f}" y="16" '
            f'text-anchor="middle">{words.zero.removeprefix("the ")}</text>'
            f'<text x="{LEFT}" y="{foot}">{left}</text>'
            f'<text x="{WIDTH - RIGHT}" y="{foot}" text-anchor="end">{right}</text>'
        )
        return cls(svg, least, span)

    def across(self, effect: float) -> float:
        """Place an effect in the picture, or at its edge."""
        share = min(max((effect - self.least) / self.span, 0), 1)
        return LEFT + (WIDTH - LEFT - RIGHT) * share

    def ending(self, intervals: tuple[Interval, ...]) -> str:
        """Finish the picture with one level's intervals. An arrow marks one that runs off it."""
        marks = []
        for line, each in enumerate(intervals):
            y = FIRST_LINE + line * BETWEEN_LINES
            if math.isnan(each.estimate):
                continue
            marks.append(f'<text x="0" y="{y + 5}">{each.label}</text>')
            if not math.isnan(each.low):
                path = f"M{self.across(each.low):.0f} {y}H{self.across(each.high):.0f}"
                if each.low < self.least:
                    path += f"M{LEFT + 7} {y - 5}l-7 5l7 5"
                if each.high > self.least + self.span:
                    path += f"M{WIDTH - RIGHT - 7} {y - 5}l7 5l-7 5"
                marks.append(f'<path d="{path}" class="interval"/>')
            marks.append(f'<circle cx="{self.across(each.estimate):.0f}" cy="{y}" r="6"/>')
        return f"{''.join(marks)}</svg>"


def history(intervals: tuple[Interval, ...], words: Wording, places: int) -> str:
    """Draw a level's own record in each period, against the baseline."""
    ends = [x for each in intervals for x in (each.low, each.high) if math.isfinite(x)]
    least, most = min(0, *ends), max(0, *ends)
    step, top = (WIDTH - LEFT - RIGHT) / len(intervals), 12

    def down(effect: float) -> float:
        share = (most - effect) / ((most - least) or 1)
        return top + (HISTORY_HEIGHT - top) * min(max(share, 0), 1)

    marks = [
        f'<path d="M{LEFT} {down(0):.0f}H{WIDTH - RIGHT}" class="baseline"/>',
        f'<text x="0" y="{down(0) + 5:.0f}">baseline</text>',
    ]
    for end in (least, most):
        if abs(down(end) - down(0)) > 20:  # or it would be written over "baseline"
            marks.append(f'<text x="0" y="{down(end) + 5:.0f}">{words.number(end, places)}</text>')
    stride = math.ceil(len(intervals) / MOST_PERIOD_LABELS)
    for j, each in enumerate(intervals):
        x = LEFT + (j + 0.5) * step
        if not math.isnan(each.low):
            marks.append(
                f'<path d="M{x:.0f} {down(each.low):.0f}V{down(each.high):.0f}" class="interval"/>'
                f'<circle cx="{x:.0f}" cy="{down(each.estimate):.0f}" r="5"/>'
            )
        if (len(intervals) - 1 - j) % stride == 0:
            anchor = "end" if x > WIDTH - 60 else "middle"
            marks.append(
                f'<text x="{x + 10 if anchor == "end" else x:.0f}" y="{HISTORY_HEIGHT + 24}" '
                f'text-anchor="{anchor}">'
                f"{escape(each.label[:11])}</text>"
            )
    return (
        f'<svg viewBox="0 0 {WIDTH} {HISTORY_HEIGHT + 30}" role="img" aria-label="Its own record '
        "in "
        f'each period">{"".join(marks)}</svg>'
    )
