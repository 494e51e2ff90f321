"""What is checked once, on a study's whole table, before it is cut into groups and periods."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import encode_labels
from manyarms.estimation.data.labels import label_cautions
from manyarms.estimation.data.losses import biased_losses
from manyarms.estimation.data.periods import respellings
from manyarms.estimation.data.preparation import check_columns
from manyarms.estimation.data.roles import role_cautions
from manyarms.estimation.data.tables import Table
from manyarms.estimation.errors import Caution
from manyarms.estimation.options import Options


def screen(
    table: Table,
    options: Options,
    by: Sequence[str] = (),
    categorical: Collection[str] = (),
    censored: bool = False,
) -> list[Caution]:
    return [
        *biased_losses(table, options, by, censored),
        *label_cautions(table, options, by, categorical),
        *role_cautions(table, options, list(by)),
    ]


def screened(
    frame: pd.DataFrame, options: Options, by: Sequence[str] = ()
) -> tuple[pd.DataFrame, list[Caution]]:
    """For a frame that no reader has seen: also give each period one spelling."""
    check_columns(frame, options, by)
    notes: list[Caution] = []
    if (name := options.period) is not None:
        code, labels = encode_labels(frame[name])
        changes, notes = respellings(labels, name)
        if changes:
            spelled = np.array([*(changes.get(label, label) for label in labels), None], object)
            frame = frame.assign(**{name: spelled[code]})
    return frame, [*notes, *screen(frame, options, by)]
