"""List the rows that a run left out, each with its place in the sources and the reason."""

from collections.abc import Collection
from pathlib import Path

import pandas as pd

from manyarms.estimation.data.groups import groups_of
from manyarms.estimation.screening.cells import RowCounts, among, small_levels
from manyarms.tasks.load.snapshot import Snapshot
from manyarms.tasks.read.source import LINES_OF_A_FILE
from manyarms.tasks.study.settings import Study

COLUMNS = ["file", "line", "reason"]  # after those of the key


def rows_set_aside(
    snapshot: Snapshot, study: Study, failed_groups: Collection[str], scratch: Path
) -> pd.DataFrame:
    """Judge the snapshot's rows again, as the run did. A query's rows are placed in its result."""
    ledger = snapshot.ledger()
    with snapshot.records(scratch) as records:
        cells = RowCounts.of(records, study, study.options)
        small = small_levels(cells, study)
        failed = [x.labels for x in groups_of(cells.keys, study.by) if str(x) in failed_groups]
        found = records.database.frame(
            "marts/set_aside",
            records=records.table,
            key=records.each(study.key),
            reason=records.reason(study, study.by),
            is_withheld=among(records, list(small), small.to_numpy().tolist()),
            withheld=f"its level has fewer than {study.suppress_below} people",
            has_failed=among(records, study.by, failed),
            lines=snapshot.lines and str(snapshot.lines),
        )
    files = [ledger.where] if ledger.queried else ledger.sources[0].files
    file, line = divmod(found["_row"].astype("Int64"), LINES_OF_A_FILE)
    columns = [found["key"].list[place] for place in range(len(study.key))]
    columns += [file.map(dict(enumerate(files))), line, found["reason"]]
    key = [f"{name} (given)" if name in COLUMNS else name for name in study.key]
    return pd.concat(columns, axis=1, keys=[*key, *COLUMNS])
