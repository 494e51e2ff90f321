"""Do the tests hold the method? Break estimation/ in one place at a time, and run them.

Usage: python benchmarks/mutants.py mechanisms [WORD]        each switch in mechanisms.toml
       python benchmarks/mutants.py random [COUNT [SEED]]    random mutants that change a result

A mutant swaps an operator, a comparison or a function for its opposite, or changes a number. It
counts if it changes a result in crossings.py; one that only raises an error there does not. It
then meets the tests that run its line, quickest first. Each runs in a fork, so no file changes.
"""

import ast
import importlib.machinery
import multiprocessing
import os
import pickle
import random
import signal
import sys
import tomllib
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import coverage
import pandas as pd
import pytest
from crossings import crossings

ROOT = Path(__file__).resolve().parents[1]
SOURCE, TESTS = ROOT / "estimation", ["tests/formulas", "tests/estimation"]
ARGUMENTS = ["-qx", "-p", "no:cacheprovider", "-m", "not coverage"]  # those of `make test-quick`
SURVEY = ROOT / "build" / "mutants.pickle"  # remove it when the code or the tests change
SECONDS = 600  # after which a mutant is taken to hang
DRAWS = 15  # for each mutant wanted, since only about one in eight changes a result
OPPOSITES = [
    *((ast.Add, ast.Sub), (ast.Mult, ast.Div), (ast.Lt, ast.GtE), (ast.Gt, ast.LtE)),
    *((ast.Eq, ast.NotEq), (ast.And, ast.Or), (ast.BitAnd, ast.BitOr)),
    *(("maximum", "minimum"), ("max", "min"), ("any", "all"), ("argmax", "argmin")),
]
OPPOSITE = dict(OPPOSITES) | {second: first for first, second in OPPOSITES}


@dataclass(frozen=True)
class Mutant:
    name: str
    path: Path
    lines: set[int]  # that run the change; for a constant, those that use it
    source: str


@dataclass(frozen=True)
class Survey:
    """What the unchanged code gives, and which crossings or tests run each line."""

    outcomes: dict[str, Any]  # a crossing's result, or a test's seconds
    running: dict[Path, dict[int, list[str]]]

    def reaching(self, mutant: Mutant) -> list[str]:
        by_line = self.running.get(mutant.path, {})
        names = {name for line in mutant.lines for name in by_line.get(line, [])}
        return [name for name in self.outcomes if name in names]


def mutant_of(name: str, path: Path, source: str, first: int, last: int) -> Mutant:
    tree, lines = ast.parse(path.read_text()), set[int]()
    for node in ast.walk(tree):  # coverage names a statement by any of its lines
        if isinstance(node, ast.stmt) and node.lineno <= last and first <= node.end_lineno:
            if not isinstance(node, ast.FunctionDef | ast.ClassDef):
                end = node.body[0].lineno - 1 if hasattr(node, "body") else node.end_lineno
                lines |= set(range(node.lineno, end + 1)) if first <= end else set()
            elif isinstance(node, ast.ClassDef) and _is_field(node, first):
                lines |= set(range(1, tree.body[-1].end_lineno))
            if isinstance(node, ast.Assign) and node in tree.body:
                named = {x.id for x in ast.walk(node.targets[0]) if isinstance(x, ast.Name)}
                lines |= {x.lineno for x in ast.walk(tree) if getattr(x, "id", None) in named}
    return Mutant(name, path, lines, source)


def _is_field(node: ast.ClassDef, line: int) -> bool:
    return any(x.lineno == line and not isinstance(x, ast.FunctionDef) for x in node.body)


def mechanisms(word: str) -> Iterator[Mutant]:
    switches = tomllib.loads((ROOT / "benchmarks" / "mechanisms.toml").read_text())
    for name, (file, old, new) in switches.items():
        source = (SOURCE / file).read_text()
        if source.count(old) != 1:
            raise SystemExit(f'The switch for "{name}" no longer fits {file}.')
        first = source[: source.index(old)].count("\n") + 1
        if word in name:
            changed, last = source.replace(old, new), first + old.count("\n")
            yield mutant_of(name, SOURCE / file, changed, first, last)


def random_mutants(seed: int) -> Iterator[Mutant]:
    sites = [
        (path, place)
        for path in sorted(SOURCE.rglob("*.py"))
        for place, node in enumerate(ast.walk(ast.parse(path.read_text())))
        if _mutate(node)
    ]
    random.Random(seed).shuffle(sites)
    for path, place in sites:
        tree = ast.parse(path.read_text())
        node = list(ast.walk(tree))[place]
        before = ast.unparse(node)[:70]
        _mutate(node)
        name = f"{path.relative_to(SOURCE)}:{node.lineno}: {before} -> {ast.unparse(node)[:70]}"
        yield mutant_of(name, path, ast.unparse(tree), node.lineno, node.lineno)


def _mutate(node: ast.AST) -> bool:
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        node.value = node.value + 1 if node.value in (0, 1) else 2 * node.value
    elif type(getattr(node, "op", None)) in OPPOSITE:
        node.op = OPPOSITE[type(node.op)]()
    elif isinstance(node, ast.Compare) and type(node.ops[0]) in OPPOSITE:
        node.ops[0] = OPPOSITE[type(node.ops[0])]()
    elif isinstance(node, ast.Attribute) and node.attr in OPPOSITE:
        node.attr = OPPOSITE[node.attr]
    elif isinstance(node, ast.Name) and node.id in OPPOSITE:
        node.id = OPPOSITE[node.id]
    else:
        return False
    return True


def forked(work: Callable[[], Any], mutant: Mutant | None = None) -> Any:
    """What `work` returns in a child that imports the mutant; None if it fails or hangs."""

    def child() -> None:
        loader, original = importlib.machinery.SourceFileLoader, _GET_CODE
        loader.get_code = lambda self, name: (
            compile(mutant.source, self.path, "exec")
            if mutant and Path(self.path).resolve() == mutant.path
            else original(self, name)
        )
        warnings.simplefilter("ignore")
        for stream in (1, 2) if mutant else ():
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        signal.alarm(SECONDS if mutant else 0)
        sender.send(work())

    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    while process.is_alive() and not receiver.poll(0.1):
        pass
    answer = receiver.recv() if receiver.poll() else None
    process.join()
    return answer


_GET_CODE = importlib.machinery.SourceFileLoader.get_code


def result_of(frame: pd.DataFrame, options: dict[str, Any]) -> tuple:
    from manyarms.estimation import estimate
    from manyarms.estimation.inference.table import TABLES

    result = estimate(frame, **options)
    beside = [getattr(result, name) for name in TABLES]
    warned = pd.Series(result.warnings, dtype=str)
    return result.table, *beside, pd.Series(result.diagnostics), warned


def survey(run: Callable[[Callable[[str], None]], dict[str, Any]]) -> Survey:
    measure = coverage.Coverage(data_file=None, include=[f"{SOURCE}/*"])
    with measure.collect():
        outcomes = run(measure.switch_context)
    data = measure.get_data()
    return Survey(outcomes, {Path(x): data.contexts_by_lineno(x) for x in data.measured_files()})


def run_crossings(switch: Callable[[str], None]) -> dict[str, Any]:
    results = {}
    for name, *study in crossings():
        switch(name)
        results[name] = result_of(*study)
    return results


class Watcher:
    """A plugin for pytest that runs the `wanted` tests in their order, and notes what they do."""

    def __init__(self, wanted: list[str] | None, switch: Callable[[str], None] = str) -> None:
        self.wanted, self.switch, self.seconds, self.failed = wanted, switch, {}, ""

    def run(self) -> "Watcher":
        files = TESTS if self.wanted is None else {x.split("::")[0] for x in self.wanted}
        pytest.main([*ARGUMENTS, *(str(ROOT / x) for x in files)], [self])
        return self

    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        by_name = {item.nodeid: item for item in items}
        items[:] = [by_name[name] for name in self.wanted or by_name if name in by_name]

    def pytest_runtest_logstart(self, nodeid: str) -> None:
        self.switch(nodeid)

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        self.seconds[report.nodeid] = self.seconds.get(report.nodeid, 0) + report.duration
        self.pytest_collectreport(report)

    def pytest_collectreport(self, report: pytest.CollectReport | pytest.TestReport) -> None:
        self.failed = self.failed or (report.nodeid if report.failed else "")


def run_tests(switch: Callable[[str], None]) -> dict[str, Any]:
    if (watcher := Watcher(None, switch).run()).failed:
        raise SystemExit(f"{watcher.failed} fails without any mutant.")
    return dict(sorted(watcher.seconds.items(), key=lambda item: item[1]))


def changes_a_result(names: list[str], known: Survey) -> bool:
    for name, *study in crossings():
        if name in names:
            for ours, theirs in zip(result_of(*study), known.outcomes[name], strict=True):
                try:
                    pd.testing.assert_frame_equal(*map(pd.DataFrame, (ours, theirs)), rtol=1e-4)
                except AssertionError:
                    return True
    return False


def verdict(mutant: Mutant, results: Survey | None, tests: Survey) -> str | None:
    """The test that catches it, or "" if none does, or None if it changes no result."""
    if results and not forked(partial(changes_a_result, results.reaching(mutant), results), mutant):
        return None
    wanted = tests.reaching(mutant)
    failed = forked(lambda: Watcher(wanted).run().failed, mutant) if wanted else ""
    return "a crash or a hang" if failed is None else failed


def main(kind: str, *arguments: str) -> None:
    import lightgbm  # noqa: F401 (once, and not in every fork)
    import statsmodels.api  # noqa: F401

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        if not SURVEY.exists():
            both = pool.map(forked, [partial(survey, run) for run in (run_crossings, run_tests)])
            if None in (surveys := list(both)):
                raise SystemExit("The code fails without any mutant.")
            SURVEY.parent.mkdir(exist_ok=True)
            SURVEY.write_bytes(pickle.dumps(surveys))
        results, tests = pickle.loads(SURVEY.read_bytes())
        mutants, count = mechanisms("".join(arguments)), None
        if kind == "random":
            count, seed = map(int, [*arguments, *("100", "0")[len(arguments) :]])
            mutants = islice(random_mutants(seed), DRAWS * count)
        judge = partial(verdict, results=results if count else None, tests=tests)
        caught = []
        for mutant, future in [(each, pool.submit(judge, each)) for each in mutants]:
            if (test := future.result()) is not None:
                print(f"{'caught' if test else 'MISSED'}  {mutant.name}  {test}", flush=True)
                caught.append(bool(test))
            if len(caught) == count:
                break
        print(f"The tests caught {sum(caught)} of {len(caught)}.", flush=True)
        pool.shutdown(cancel_futures=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
