"""The Prefect flows, and the command line that starts them.

A study comes in, and a published run goes out. Open `study_flow` first: it reads like the diagram
in the README. `run_study` starts a tracked run from Python.
"""

from manyarms.flows.library import StudyRun, run_study

__all__ = ["StudyRun", "run_study"]
