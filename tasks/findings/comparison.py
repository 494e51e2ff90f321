"""Compare a run with its study's last good one."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import natural_order
from manyarms.tasks.validate.validation import Profile

METRICS = {
    "previous_correlation": "Correlation of the unshrunk effects with the last good run's",
    "previous_scale": "Their spread, as a multiple of that run's",
    "flags_changed": "Levels whose flag differs from that run's",
    "levels_new": "Levels that it did not have",
    "levels_vanished": "Levels that only it had",
    "covariates_shifted": "Covariates whose mean, spread or share missing moved a lot",
}
LOW_CORRELATION = 0.8
MANY = 0.1  # share of the levels, or of a covariate's rows
FAR = 0.25  # standard deviations
FACTOR = 1.5


@dataclass(frozen=True)
class Comparison:
    """How a run differs from the previous one: in metrics, in large changes, and in its flags."""

    previous: str | None = None  # that run's name
    metrics: dict[str, float] = field(default_factory=dict)
    large_changes: list[str] = field(default_factory=list)
    changes: pd.DataFrame = field(default_factory=pd.DataFrame)  # from `changed_flags`

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warning of any large change, as a tuple of at most one."""
        if not self.large_changes:
            return ()
        return (f"A large change since run {self.previous}: {'; '.join(self.large_changes)}.",)


def compare(
    tables: tuple[pd.DataFrame, pd.DataFrame], profiles: tuple[Profile, Profile], previous: str
) -> Comparison:
    """Compare two runs' tables and their covariates' profiles, each given as (earlier, now).

    A table's columns up to `treatment` identify a row.
    """
    keys = [list(table.loc[:, :"treatment"].columns) for table in tables]
    if keys[0] != keys[1]:
        return Comparison(previous, {}, ["it was grouped differently"])
    earlier, now = tables
    both = earlier.merge(now, on=keys[0], suffixes=("_earlier", ""))
    shifted = [n for n, now_ in profiles[1].items() if _shifted(profiles[0].get(n, now_), now_)]
    # A period that is added or dropped is no change in the levels.
    level = [key for key in keys[0] if key != "period" or "forecast" not in now]
    levels = [table[level].drop_duplicates() for table in tables]
    shared = len(levels[0].merge(levels[1]))
    metrics = {
        "flags_changed": float((both["flag"] != both["flag_earlier"]).sum()),
        "levels_new": float(len(levels[1]) - shared),
        "levels_vanished": float(len(levels[0]) - shared),
        "covariates_shifted": float(len(shifted)),
    }
    effects = both[["unshrunk_earlier", "unshrunk"]].dropna()
    if len(effects) > 2 and (spreads := effects.std().to_numpy()).all():
        metrics["previous_correlation"] = float(np.corrcoef(effects.to_numpy().T)[0, 1])
        metrics["previous_scale"] = float(spreads[1] / spreads[0])

    changes = []
    if (correlation := metrics.get("previous_correlation", 1)) < LOW_CORRELATION:
        changes.append(f"the effects correlate at only {correlation:.2f}")
    if not 1 / FACTOR < (scale := metrics.get("previous_scale", 1)) < FACTOR:
        changes.append(f"the effects are {scale:.2g} times as spread out")
    for name, words in [
        ("flags_changed", "flags changed"),
        ("levels_new", "levels are new"),
        ("levels_vanished", "levels vanished"),
    ]:
        if metrics[name] > MANY * len(earlier if name == "flags_changed" else levels[0]):
            changes.append(f"{metrics[name]:,.0f} {words}")
    changes += [f'covariate "{name}" shifted' for name in shifted]
    return Comparison(previous, metrics, changes, changed_flags(earlier, now))


def changed_flags(earlier: pd.DataFrame, now: pd.DataFrame) -> pd.DataFrame:
    """List the rows whose flag differs between two runs, with both flags and both `unshrunk`.

    A level that is in only one of them is there if that one flags it.
    """
    keys = list(now.loc[:, :"treatment"])
    if keys != list(earlier.loc[:, :"treatment"]):
        return pd.DataFrame()
    tables = (table[[*keys, "flag", "unshrunk"]] for table in (now, earlier))
    both = pd.merge(*tables, how="outer", on=keys, suffixes=("", "_earlier"))
    flags = both[["flag_earlier", "flag"]]
    matters = flags.notna().all(axis=1) | flags.isin(["above", "below"]).any(axis=1)
    if "forecast" in now:  # a period that is added or dropped is no change
        matters &= both["period"].isin(set(now["period"]) & set(earlier["period"]))
    both = both[matters & (both["flag"] != both["flag_earlier"])].fillna(
        dict.fromkeys(flags, "absent")
    )
    both.loc[(both[list(flags)] == "suppressed").any(axis=1), ["unshrunk_earlier", "unshrunk"]] = (
        np.nan
    )
    both = both.iloc[natural_order([" / ".join(key) for key in both[keys].to_numpy()])]
    return both[[*keys, *flags, "unshrunk_earlier", "unshrunk"]].reset_index(drop=True)


def _shifted(earlier: dict[str, float], now: dict[str, float]) -> bool:
    if earlier.keys() != now.keys():
        return True
    if any(abs(now[key] - earlier[key]) > MANY for key in ("missing", "commonest") if key in now):
        return True
    if "mean" not in now:
        return False
    narrow, wide = sorted((earlier["spread"], now["spread"]))
    return abs(now["mean"] - earlier["mean"]) > FAR * earlier["spread"] or wide > FACTOR * narrow
