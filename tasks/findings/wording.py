"""The study's own words: what its levels and rows are called, and the units of its effects."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import as_text
from manyarms.tasks.study.settings import Study

NOUNS = (
    "school hospital teacher district class classroom college university doctor surgeon physician "
    "nurse clinic ward practice provider facility site trust region county country state city "
    "centre center unit team programme program course tutor agency branch pharmacy judge court "
    "office store player batter"
)
SHORT = {"sch": "school", "schl": "school", "hosp": "hospital", "tch": "teacher"}
CODE = re.compile(r"[\W_]*(id|code|name|number|num|nbr|nr|no|key)$")
TIME_UNIT = re.compile(r"(?<![a-z])(minute|hour|day|week|month|year)s?(?![a-z])")
RATES = (1, 100, 1_000, 10_000, 100_000, 1_000_000)
IRREGULAR = {"people": "person", "children": "child", "women": "woman", "men": "man"}


@dataclass(frozen=True)
class Wording:
    """The nouns and units in which one study's results are told."""

    one: str  # "school"
    many: str  # "schools"
    rows: str  # "pupils"
    outcome: str  # "death within 30 days"
    is_vector: bool
    is_ratio: bool  # effects are logs, and are shown as ratios
    per: float  # what differences and means are multiplied by to be shown
    higher: str  # how an effect is said, with {} for its size
    lower: str
    measure: str  # what follows a mean: " infections per 1,000 days"
    unit: str  # of an effect
    better: str | None
    labels: Mapping[str, str]

    @classmethod
    def of(cls, study: Study, table: pd.DataFrame, facts: Mapping[str, str]) -> "Wording":
        """Choose the words from the study's settings, and the units from its effects' size."""
        name, per, is_vector = _outcome(study), 1.0, study.is_vector
        measure, unit = "", f"units of {name}"
        higher, lower = f"{{}} higher on {name}", f"{{}} lower on {name}"
        if study.exposure is not None:
            rate = table["unshrunk"].abs().max() if is_vector else table["observed"].mean()
            per = next((each for each in RATES if rate * each >= 0.5), RATES[-1] if rate > 0 else 1)
            time = study.labels.get(study.exposure, study.exposure)
            unit = f"{name} per {per:,} {time}" if per > 1 else f"{name} per {time}"
            measure, higher, lower = f" {unit}", f"{{}} more {unit}", f"{{}} fewer {unit}"
        elif facts.get("outcome") == "probability":
            per, what = 100.0, name
            if study.trials is not None:
                what = f"{name} out of {study.labels.get(study.trials, study.trials)}"
            measure, unit = "%", f"percentage points of {what}"
            higher, lower = (f"{{}} percentage points {x} on {what}" for x in ("higher", "lower"))
        if is_ratio := study.scale == "log":
            unit = f"times {'what it would be without' if is_vector else 'the baseline'}"
            higher = lower = f"{{}} {unit}"
        about = is_vector, is_ratio, per, higher, lower, measure, unit, study.better, study.labels
        one, many = _nouns(study)
        return cls(one, many, study.rows_are, name, *about)

    @property
    def about(self) -> str:
        """A sentence on the units of the effects, and how the files hold them."""
        if self.is_ratio:
            return "Effects are ratios, so 1 is no effect. The files hold their logarithms."
        scaled = f" The files hold them divided by {self.per:,.0f}." if self.per != 1 else ""
        return f"Effects are in {self.unit}.{scaled}"

    @property
    def zero(self) -> str:
        """The words for an effect of zero."""
        return "no effect" if self.is_vector else "the baseline"

    @property
    def first_rank(self) -> str:
        """The word for the level whose rank is 1."""
        return "best" if self.better else "highest"

    def name(self, column: str) -> str:
        """Give the label that the study has for a column, or else the column's name."""
        return self.labels.get(column, column)

    def side(self, is_above: bool) -> str:
        """Name a side of the baseline in one word: above or below, or else better or worse."""
        if self.better is None:
            return "above" if is_above else "below"
        return "better" if is_above == (self.better == "higher") else "worse"

    def beside_zero(self, is_above: bool) -> str:
        """Name a side in a phrase such as "above the baseline" or "worse than the baseline"."""
        return f"{self.side(is_above)}{' than' if self.better else ''} {self.zero}"

    def ranks(self, low: float, high: float, count: int) -> tuple[float, float]:
        """Give the ends of a rank as they are shown. In the files, rank 1 is always the highest."""
        return (count + 1 - high, count + 1 - low) if self.better == "lower" else (low, high)

    def counted(self, rows: float) -> str:
        """Write a number of rows with its noun, as in "63 patients"."""
        one = IRREGULAR.get(self.rows) or re.sub("ies$", "y", self.rows).removesuffix("s")
        return f"{rows:,.0f} {one if rows == 1 else self.rows}"

    def shown(self, effects: pd.Series) -> pd.Series:
        """Convert effects to the units that they are shown in."""
        return np.exp(effects) if self.is_ratio else self.per * effects

    def places(self, effects: pd.Series) -> int:
        """Choose the decimal places for some effects."""
        return 2 if self.is_ratio else decimal_places(self.per * effects)

    def number(self, effect: float, places: int) -> str:
        """Write an effect as a number, with more places if it would otherwise look like none."""
        if math.isnan(effect):
            return ""
        gap = math.expm1(min(effect, 700)) if self.is_ratio else self.per * effect
        if 1e-7 * 10**-places < abs(gap) <= 10**-places / 2:
            places = min(math.ceil(-math.log10(abs(gap))), places + 3)
        return f"{1 + gap:,.{places}f}" if self.is_ratio else f"{gap:+z,.{places}f}"

    def phrase(self, effect: float, places: int | None = None) -> str:
        """Say an effect in words, with so many decimal places or else with three digits."""
        if places is not None:
            size = self.number(effect, places).lstrip("+-")
        else:
            size = f"{math.exp(effect):.2f}" if self.is_ratio else figure(abs(effect) * self.per)
        return (self.higher if effect > 0 else self.lower).replace("{}", size, 1)

    def beside_baseline(self, effect: float, places: int) -> str:
        """Say an effect in words, with what it is measured from."""
        if not effect:
            return "no effect" if self.is_vector else "level with the baseline"
        if self.is_ratio or self.is_vector:
            return self.phrase(effect, places)
        return f"{self.phrase(effect, places)} than the baseline"

    def interval(self, low: float, high: float, places: int) -> str:
        """Say an interval with its unit, as in "+3.1 to +9.0 percentage points"."""
        unit = "percentage points" if self.measure == "%" and not self.is_ratio else self.unit
        return f"{self.number(low, places)} to {self.number(high, places)} {unit}"

    def mean(self, value: float) -> str:
        """Write a mean outcome with its unit."""
        return f"{figure(value * self.per)}{self.measure}"


def sentence_case(text: str) -> str:
    """Make the first letter a capital, and leave the others as they are."""
    return text[:1].upper() + text[1:]


def figure(value: float) -> str:
    """Write a number to three significant figures, or in full if it is in the thousands."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def decimal_places(values: pd.Series) -> int:
    """Choose enough decimal places to show three figures of a typical value."""
    typical = values[values.abs() > 0].abs().median()
    return 2 if math.isnan(typical) else min(max(2 - math.floor(math.log10(typical)), 0), 12)


def _outcome(study: Study) -> str:
    name = study.labels.get(study.outcome, study.outcome)
    if study.horizon is None or study.duration is None:
        return name
    horizon = as_text(study.horizon)
    if study.duration in study.labels and horizon not in name:
        return f"{name} within {horizon} {study.labels[study.duration]}"
    is_said = study.outcome in study.labels and re.search(r"\d|within", name)
    unit = TIME_UNIT.search(study.duration.lower())
    within = f"{horizon} {unit[1]}s" if unit else f"{horizon} of {study.duration}"
    return name if is_said else f"{name} within {within}"


def _nouns(study: Study) -> tuple[str, str]:
    """Give the singular and plural for a level, from the treatment's label or its name."""
    if study.is_vector:
        return "component", "components"
    column = study.treatment_columns[-1]
    word = re.split(r"[\W_]+", CODE.sub("", column.lower()))[-1]
    word = study.labels.get(column) or SHORT.get(word, word)
    if column not in study.labels and word not in NOUNS.split():
        of = " / ".join(study.treatment_columns)
        return f"level of {of}", f"levels of {of}"
    plural = word + ("es" if word.endswith(("s", "ch", "sh", "x")) else "s")
    return word, re.sub("(?<=[^aeiou])ys$", "ies", plural)
