"""The table as a workbook, with a sheet that explains its columns."""

import math
from pathlib import Path

from xlsxwriter import Workbook

from manyarms.estimation.errors import InputError
from manyarms.tasks.disclose.rounding import rounded_table
from manyarms.tasks.findings.ratings import Ratings
from manyarms.tasks.findings.verdicts import rule

MOST_ROWS = 1_048_575  # that a sheet holds, under its headings
MEANINGS = {
    "period": "The period",
    "treatment": "The label of what is rated",
    "display_name": "Its name",
    "verdict": "Whether it is flagged, in the report's words",
    "n": "Its records",
    "effective_n": "How many records those are worth, after weighting",
    "effect": "The best guess of its effect, with what could be luck discounted",
    "mean_outcome": "The baseline, moved by that effect",
    "unshrunk": "Its effect on its own record alone",
    "lasso": "The lasso's estimate. A zero means too small to detect.",
    "subset": "Best subset's estimate. A zero means too small to detect.",
    "bayes": "The empirical Bayes estimate",
    "std_error": "The standard error of unshrunk",
    "ci_low": "The lower end of unshrunk's 95% interval",
    "ci_high": "The upper end",
    "p_value": "The chance of a record so far from no effect, if there were none",
    "q_value": "The same, allowing for how many were compared",
    "flag": "Above or below, if it is flagged. That is the side, and not whether it did well.",
    "rank_low": "A bound on its rank that holds for all together. Rank 1 is the highest.",
    "rank_high": "The other bound",
    "observed": "Its raw mean",
    "expected": "The mean that was expected of its own people",
    "excess": "Observed less expected",
    "ratio": "Observed over expected",
    "imbalance_before": "Its people's largest gap from everyone, in standard deviations",
    "imbalance_after": "The same after weighting",
    "note": "Why to be careful with it",
    "effect_low": "The lower end of the best guess's 95% interval",
    "effect_high": "The upper end",
    "likely_rank_low": "One end of a 95% interval for its rank. Rank 1 is the highest.",
    "likely_rank_high": "The other end",
    "hidden_gap": "How many times as far as the covariates something unmeasured must move it",
    "robustness_value": "The share of what is left that something unmeasured must explain",
    "regression": "What the textbook regression gives",
    "forecast": "The effect that is expected in the next period",
    "other_periods": "This period's effect, as the other periods predict it",
    "exposure": "Its total time at risk, or its expected count",
    "trials": "Its total trials",
}


def write_workbook(ratings: Ratings, path: Path) -> None:
    """Write the table, rounded to the digits that its errors support."""
    words = ratings.words
    table = rounded_table(ratings.table, words.is_ratio).dropna(axis=1, how="all")
    if len(table) > MOST_ROWS:
        raise InputError("The table has {:,} rows, which is more than a sheet holds.", len(table))
    verdicts = [ratings.verdict(row).brief for row in range(len(table))]
    table.insert(list(table).index("treatment") + 1, "verdict", verdicts, allow_duplicates=True)
    with Workbook(path, {"constant_memory": True, "tmpdir": path.parent}) as book:
        sheet, about = book.add_worksheet("estimates"), book.add_worksheet("columns")
        bold = book.add_format({"bold": True})
        sheet.set_column(0, table.shape[1] - 1, 16)
        sheet.freeze_panes(1, list(table).index("treatment") + 1)
        sheet.autofilter(0, 0, len(table), table.shape[1] - 1)
        for row, cells in enumerate([list(table), *table.itertuples(index=False, name=None)]):
            for column, cell in enumerate(cells):
                if isinstance(cell, str):  # which is never run as a formula
                    sheet.write_string(row, column, cell, None if row else bold)
                elif math.isfinite(cell):
                    sheet.write_number(row, column, cell)
        unit = words.unit if words.per == 1 else f"{words.unit}, divided by {words.per:,.0f}"
        lines = [
            ("Column", "Meaning"),
            *((x, "A group" if x in ratings.study.by else MEANINGS[x]) for x in table),
        ]
        lines += [
            ("", ""),
            ("Study", ratings.study.name),
            ("Run", ratings.run),
            ("Flags", rule(ratings.study)),
        ]
        lines.append(("Effects", "Logarithms of ratios" if words.is_ratio else f"In {unit}"))
        about.set_column(0, 0, 20)
        about.set_column(1, 1, 100)
        for row, line in enumerate(lines):
            for column, cell in enumerate(line):
                about.write_string(row, column, cell, None if row else bold)
