"""The flows, and the command line. `run_study` starts a tracked run from Python."""

from manyarms.flows.library import StudyRun, run_study

__all__ = ["StudyRun", "run_study"]
