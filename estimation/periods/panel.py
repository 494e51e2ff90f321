"""Stage 1 with periods: a sample and its folds for each."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.arrays import Floats, Ints, group_order
from manyarms.estimation.data.folds import Folds, split_folds
from manyarms.estimation.data.levels import compound_labels
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.errors import InputError
from manyarms.estimation.options import Options
from manyarms.estimation.periods.order import encode_periods
from manyarms.estimation.preparation import prepare, usable_frame


@dataclass(frozen=True)
class Period:
    label: str
    time: float
    sizes: pd.Series  # rows, by level
    sample: Sample | InputError  # or why it cannot be fitted
    cluster: Ints | None  # (n,) for the sample's rows, with the same codes in every period


@dataclass(frozen=True)
class Panel:
    periods: list[Period]
    set_aside: dict[str, int]
    warnings: list[str]

    @property
    def time(self) -> Floats:
        return np.array([period.time for period in self.periods])


def split_panel(frame: pd.DataFrame, options: Options) -> tuple[Panel, list[Folds | None]]:
    frame, set_aside = usable_frame(frame, options)
    found = encode_periods(frame[options.period])
    level, labels = compound_labels(frame[options.treatment_columns])
    cluster = None
    if options.cluster_columns:
        cluster = compound_labels(frame[list(dict.fromkeys(options.cluster_columns))])[0]
    members = np.split(group_order(found.code), np.cumsum(np.bincount(found.code))[:-1])
    periods, folds = [], list[Folds | None]()
    for label, time, rows in zip(found.labels, found.time, members, strict=True):
        sizes = pd.Series(np.bincount(level[rows], minlength=len(labels)), labels)
        sample: Sample | InputError
        try:
            sample = prepare(frame.iloc[rows], within_period(options))
        except InputError as error:
            sample = error
        else:
            rows = rows[sizes.index.isin(sample.levels.labels)[level[rows]]]
        shared = None if cluster is None else cluster[rows]
        periods.append(Period(label, time, sizes[sizes > 0], sample, shared))
        folds.append(split_folds(sample, options) if isinstance(sample, Sample) else None)
    if not any(folds):
        raise every_period_failed(periods[0].label, periods[0].sample)
    return Panel(periods, set_aside, found.warnings), folds


def within_period(options: Options) -> Options:
    return options.model_copy(update={"period": None})


def every_period_failed(label: str, error: object) -> InputError:
    assert isinstance(error, InputError)
    return InputError(f"No period can be fitted. In {label}: {error}", error.private)
