"""The control outcome's slope on the effects: their moments, less those of their shared noise."""

import numpy as np
import pytest
from formula_records import LEVELS, close, codes_of, fitted, level_records

from manyarms.estimation import estimate


@pytest.mark.parametrize(
    "seed, signal, bias, options",
    [
        (1, 0, 0, {"cluster": "site", "sample_weight": "weight"}),
        (2, 2, 0.3, {}),
        (3, 2, -1, {}),
    ],
)
def test_the_slope_its_error_and_the_warning(seed, signal, bias, options):
    frame, rng = level_records(seed=seed), np.random.default_rng(seed)
    effect, (luck, more) = signal * frame["funding"], rng.normal(size=(2, 600))
    frame = frame.assign(y=effect + frame["x"] + luck, earlier=bias * effect + 0.6 * luck + more)
    if seed == 2:
        frame.loc[::10, "earlier"] = np.nan
    result, tables = (
        estimate(frame, **LEVELS | {"folds": 2} | options, control_outcome="earlier"),
        [],
    )
    for name in ("y", "earlier"):
        part, _, scores, alone = fitted(
            frame, **LEVELS | {"folds": 2} | options | {"outcome": name}
        )
        frame.loc[part.sample.rows, f"{name} left"] = part.sample.weight * (
            part.sample.outcome - scores.fitted
        )
        tables.append(alone.table)
    units = frame.groupby(["site", "level"] if options else frame.index)[
        ["y left", "earlier left"]
    ].sum()
    products = units.to_numpy().T @ units.to_numpy()
    correlation = products[0, 1] / np.sqrt(products[0, 0] * products[1, 1])

    (x, s), (y, t) = (table[["unshrunk", "std_error"]].to_numpy().T for table in tables)
    w = 1 / (s**2 + max(x.var() - np.mean(s**2), np.median(s**2)))
    w, x, y = w / w.sum(), x - np.average(x, weights=w), y - np.average(y, weights=w)
    top, bottom = x * y - (1 - w) * correlation * s * t, x**2 - (1 - w) * s**2
    spread = max(w @ bottom, 2 * np.sqrt(w**2 @ (2 * s**4)))
    assert (spread > w @ bottom) == (signal == 0)
    slope = w @ top / spread
    variance = max(
        w**2 @ (top - slope * bottom) ** 2 * 12 / 10, w**2 @ (t**2 * np.maximum(x**2, s**2))
    )
    own, flagged = (table["q_value"].to_numpy() < 0.05 for table in tables)
    figures = [
        result.diagnostics[f"control_{name}"] for name in ("slope", "slope_error", "flagged")
    ]
    close(figures, [slope, np.sqrt(variance) / spread, flagged.sum()])

    clear = abs(slope) > 2.58 * figures[1]
    assert clear == (bias != 0)
    assert ("control shows bias" in codes_of(result)) == (clear or flagged.any())
    assert ("follow the outcome's" in "".join(result.warnings)) == clear
    notes = result.table["note"]
    assert list(notes.str.endswith("control outcome too")) == list(flagged & own)
    assert list(notes.str.endswith("control outcome")) == list(flagged & ~own)
