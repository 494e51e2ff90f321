"""One fit, as its plots show it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator

from manyarms.estimation.options import Options
from manyarms.estimation.result import Result
from manyarms.tasks.findings.rendering import printable
from manyarms.tasks.findings.results import Findings, latest_period
from manyarms.tasks.findings.wording import Wording, figure


@dataclass(frozen=True)
class View:
    """A fit's table in all periods and in the latest, with the words and sizes that plots need."""

    result: Result
    words: Wording
    whole: pd.DataFrame  # with `name`, for every period
    table: pd.DataFrame  # the latest period's rows
    size: str | None  # the column of exposure or trials
    size_name: str
    options: Options

    @classmethod
    def of(cls, findings: Findings, result: Result) -> "View":
        """Make the view of one group's result."""
        table = whole = result.table.assign(name=findings.named(result.table))
        if "period" in whole:
            table = whole[whole["period"] == latest_period(whole)]
        size = next((name for name in ("exposure", "trials") if name in whole), None)
        name = findings.words.name(getattr(findings.study, size)) if size else ""
        return cls(result, findings.words, whole, table, size, name, findings.options)

    def latest(self, table: pd.DataFrame) -> pd.DataFrame:
        """Keep the rows of another table that are of the period shown."""
        return table[table["period"].isin(self.table["period"])] if "period" in table else table

    def label(self, axis: Any, text: str) -> None:
        """Title an axis of effects with their unit, and show its ticks in that unit."""
        axis.set_label_text(f"{text}\n({printable(self.words.unit)[:50]})", parse_math=False)
        self.as_effects(axis)

    def as_effects(self, *axes: Any) -> None:
        """Number the axes in the units that the report speaks in."""
        words = self.words
        for axis in axes:
            if words.is_ratio:
                axis.set_major_locator(_Ratios())
                axis.set_major_formatter(FuncFormatter(lambda x, _: figure(np.exp(x))))
            elif words.per != 1:
                axis.set_major_formatter(
                    FuncFormatter(lambda x, _: f"{round(x * words.per, 9):,g}")
                )


class _Ratios(Locator):
    """Round ratios, on an axis of their logarithms."""

    def __call__(self) -> Any:
        assert self.axis is not None
        low, high = self.axis.get_view_interval()
        ratios: Any
        if high - low < 2:
            ratios = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(np.exp(low), np.exp(high))
        else:
            ratios = np.outer(
                10.0 ** np.arange(-6, 7), [1, 2, 5] if high - low < 7 else [1]
            ).ravel()
        return np.log([each for each in ratios if each > 0])
