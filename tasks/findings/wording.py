"""The study's own words: what its levels are called, and the units of its effects."""

import math
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import as_text
from manyarms.estimation.options import Options
from manyarms.estimation.result import Result

NOUNS = (
    "school hospital teacher district class classroom college university doctor surgeon physician "
    "nurse clinic ward practice provider facility site trust region county country state city "
    "centre center unit team programme program course tutor agency branch pharmacy judge court "
    "office store player batter"
)
SHORT = {"sch": "school", "schl": "school", "hosp": "hospital", "tch": "teacher"}
CODE = re.compile(r"[\W_]*(id|code|name|number|num|nbr|nr|no|key)$")
RATES = (1, 100, 1_000, 10_000, 100_000, 1_000_000)


@dataclass(frozen=True)
class Wording:
    one: str  # "school"
    many: str  # "schools"
    is_ratio: bool  # effects are logs, and are shown as ratios
    per: float  # what differences and means are multiplied by to be shown
    higher: str  # how an effect is said, with {} for its size
    lower: str
    measure: str  # what follows a mean: " infections per 1,000 days"
    unit: str  # of an effect

    @classmethod
    def of(cls, options: Options, result: Result) -> "Wording":
        name, per = options.outcome, 1.0
        measure, unit = "", f"units of {name}"
        higher, lower = f"{{}} higher on {name}", f"{{}} lower on {name}"
        if options.exposure is not None:
            observed = result.table["observed"].mean()
            rate = observed if observed > 0 else abs(result.baseline)
            per = next((each for each in RATES if rate * each >= 0.5), RATES[-1] if rate > 0 else 1)
            unit = f"{name} per {f'{per:,} ' * (per > 1)}{options.exposure}"
            measure, higher, lower = f" {unit}", f"{{}} more {unit}", f"{{}} fewer {unit}"
        elif result.facts.get("outcome") == "probability":
            per, what = 100.0, name
            if options.trials is not None:
                what = f"{name} out of {options.trials}"
            if options.horizon is not None:
                what = f"{name} by {options.duration} {as_text(options.horizon)}"
            measure, unit = "%", f"percentage points of {what}"
            higher, lower = (
                f"{{}} percentage points {word} on {what}" for word in ("higher", "lower")
            )
        if is_ratio := options.scale == "log":
            base = "the baseline" if options.chosen_kind == "levels" else "what it would be without"
            higher = lower = f"{{}} times {base}"
            unit = f"times {base}"
        return cls(*_nouns(options), is_ratio, per, higher, lower, measure, unit)

    @property
    def about(self) -> str:
        if self.is_ratio:
            return "Effects are ratios, so 1 is no effect. The files hold their logarithms."
        scaled = f" The files hold them divided by {self.per:,.0f}." * (self.per != 1)
        return f"Effects are in {self.unit}.{scaled}"

    def shown(self, effects: pd.Series) -> pd.Series:
        return np.exp(effects) if self.is_ratio else self.per * effects

    def places(self, effects: pd.Series) -> int:
        return 2 if self.is_ratio else decimal_places(self.per * effects)

    def numbers(self, effects: pd.Series, places: int) -> pd.Series:
        form = f"{{:{'' if self.is_ratio else '+'},.{places}f}}"
        return self.shown(effects).map(lambda x: "" if math.isnan(x) else form.format(x))

    def phrase(self, effect: float) -> str:
        size = f"{math.exp(effect):.2f}" if self.is_ratio else figure(abs(effect) * self.per)
        return (self.higher if effect > 0 else self.lower).replace("{}", size, 1)

    def mean(self, value: float) -> str:
        return f"{figure(value * self.per)}{self.measure}"


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def decimal_places(values: pd.Series) -> int:
    """Enough for three figures of a typical value."""
    typical = values[values.abs() > 0].abs().median()
    return 2 if math.isnan(typical) else min(max(2 - math.floor(math.log10(typical)), 0), 12)


def _nouns(options: Options) -> tuple[str, str]:
    if options.chosen_kind == "vector":
        return "component", "components"
    word = re.split(r"[\W_]+", CODE.sub("", options.treatment_columns[-1].lower()))[-1]
    if (word := SHORT.get(word, word)) not in NOUNS.split():
        of = " / ".join(options.treatment_columns)
        return f"level of {of}", f"levels of {of}"
    return word, re.sub(
        "(?<=[^aeiou])ys$", "ies", word + ("es" if word.endswith(("ss", "ch")) else "s")
    )
