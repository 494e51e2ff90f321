"""How a run of a study was asked for."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from manyarms.tasks.amend.models import AmendmentRequest
    from manyarms.tasks.publish.stored import StoredRun


@dataclass(frozen=True)
class RunRequest:
    """What sets one run of a study apart from a plain one in this process."""

    dask: str | None = None  # "local", or the address of a scheduler
    demo: str | None = None  # a simulated demo, whose truth is known
    repeats: "StoredRun | None" = None  # whose snapshot is fitted again
    amends: "AmendmentRequest | None" = None
