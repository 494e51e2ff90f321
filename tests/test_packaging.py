"""The built wheel holds the whole tree, and the folders import one way."""

import re
import shutil
import subprocess
import sys
import zipfile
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
        ("estimation", r"manyarms\.(tasks|flows|sql)|prefect|mlflow|duckdb|great_expectations"),
        ("tasks", r"manyarms\.flows"),
    ],
)
def test_imports_run_one_way(folder, barred):
    for path in (ROOT / folder).rglob("*.py"):
        assert not re.search(rf"(from|import) ({barred})", path.read_text()), path


def test_the_version_is_the_projects():
    assert f'version = "{manyarms.__version__}"' in (ROOT / "pyproject.toml").read_text()
