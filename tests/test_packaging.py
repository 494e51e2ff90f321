"""The built wheel holds the whole tree, and the folders import one way."""

import ast
import re
import shutil
import subprocess
import sys
import zipfile
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import manyarms

ROOT = Path(__file__).parents[1]
FOLDERS = ("estimation", "flows", "sql", "tasks")


def test_the_wheel_holds_every_file(tmp_path):
    tree = tmp_path / "tree"
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, tree / folder, ignore=shutil.ignore_patterns("__pycache__"))
    expected = {f"manyarms/{path.relative_to(tree)}" for path in tree.rglob("*") if path.is_file()}
    shutil.copytree(ROOT / "package", tree / "package")
    expected.add("manyarms/__init__.py")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tree)
    build = [sys.executable, "-m", "uv", "build", "-q", "--wheel", "-o", tmp_path, tree]
    subprocess.run(build, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if "dist-info" not in name} == expected


@pytest.mark.parametrize(
    "folder, barred",
    [
        ("estimation", r"manyarms\.(tasks|flows)|prefect|mlflow|great_expectations"),
        ("sql", r"manyarms\.(estimation|tasks|flows)"),
        ("tasks", r"manyarms\.flows"),
    ],
)
def test_imports_run_one_way(folder, barred):
    for path in (ROOT / folder).rglob("*.py"):
        assert not re.search(rf"(from|import) ({barred})", path.read_text()), path


def test_the_version_is_the_projects():
    assert f'version = "{manyarms.__version__}"' in (ROOT / "pyproject.toml").read_text()


def sources():
    for folder in FOLDERS:
        for path in (ROOT / folder).rglob("*.py"):
            name = ".".join(["manyarms", *path.relative_to(ROOT).with_suffix("").parts])
            yield name.removesuffix(".__init__"), ast.parse(path.read_text())


def test_no_module_imports_itself_by_way_of_others():
    """Imports inside functions count, and so do those that only name types."""
    trees, graph = dict(sources()), {}
    for name, tree in trees.items():
        graph[name] = {
            whole if (whole := f"{node.module}.{each.name}") in trees else node.module
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom)
            for each in node.names
        }
    assert len(list(TopologicalSorter(graph).static_order())) > len(trees)


def test_no_value_is_written_into_the_template_of_an_error():
    """A template may leave the terminal, so it must be the same whatever the records hold."""
    written = [
        (name, node.lineno)
        for name, tree in sources()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("InputError", "Message")
        if node.args and isinstance(node.args[0], ast.JoinedStr | ast.BinOp)
    ]
    assert not written


def test_every_statement_is_used_and_says_what_it_does():
    code = "".join(path.read_text() for x in FOLDERS for path in (ROOT / x).rglob("*.py"))
    for path in (ROOT / "sql").glob("*/*.sql"):
        assert f'{path.stem}"' in code and path.read_text().startswith("-- "), path
