"""The rows that a published part was fitted on, from which its model can be made again."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from manyarms.estimation.data.levels import compound_labels
from manyarms.estimation.data.revision import with_revised_levels
from manyarms.estimation.options import Options
from manyarms.estimation.screening.planning import PlannedPart
from manyarms.estimation.screening.records import DIGEST
from manyarms.tasks.load.snapshot import Snapshot
from manyarms.tasks.study.settings import Study


@dataclass(frozen=True, repr=False)
class ModelRows:
    """The snapshot and the part that hold a model's earlier rows. It holds no record itself."""

    snapshot: Snapshot
    part: PlannedPart

    def fetch(self, study: Study, scratch: Path | None) -> pd.DataFrame:
        """Fetch the rows, each with its digest."""
        with self.snapshot.records(scratch) as records:
            return self.part.fetch(records, study, [DIGEST])

    def with_revised(self, now: pd.DataFrame, study: Study, scratch: Path | None) -> pd.DataFrame:
        """Give the earlier rows, and after them the rows `now` of the levels that have changed."""
        earlier = self.fetch(study, scratch)
        changed = row_changes(earlier, now, study).index
        return with_revised_levels(earlier, now[list(earlier)], changed, study)


def row_changes(earlier: pd.DataFrame, now: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Count the rows that each changed level has `gained` and `lost`. An edited row is both."""
    counts = []
    for rows in (earlier, now):
        code, labels = compound_labels(rows[options.treatment_columns])
        keys = {"treatment": np.array(labels, object)[code], DIGEST: rows[DIGEST].to_numpy()}
        counts.append(pd.DataFrame(keys).value_counts(sort=False))
    change = counts[1].sub(counts[0], fill_value=0)
    change = change[change != 0]
    both = pd.DataFrame({"gained": change.clip(lower=0), "lost": -change.clip(upper=0)})
    return both.groupby(level="treatment").sum()
