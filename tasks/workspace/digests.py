"""Digests that change whenever the data, the settings or the code could change a result."""

import hashlib
import json
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from platform import python_version

LENGTH = 32  # MLflow keeps 36 characters of a dataset's digest
PACKAGES = ("manyarms", "duckdb", "lightgbm", "numpy", "pandas", "pyarrow", "scikit-learn", "scipy")
PACKAGES_OF_READERS = ("pyreadstat", "python-calamine")
PACKAGES_OF_PIPELINE = ("great-expectations", "mlflow", "prefect")


def digest_of(*parts: object) -> str:
    """Give a short digest of anything that can be written as JSON."""
    text = json.dumps(parts, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:LENGTH]


def file_digest(path: Path) -> str:
    """Give the SHA-256 of a file's bytes."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def package_versions() -> dict[str, str]:
    """Give the versions of Python and of the libraries that could change a result."""
    names = PACKAGES + PACKAGES_OF_READERS + PACKAGES_OF_PIPELINE
    return {"python": python_version()} | {name: version(name) for name in names}


@cache
def code_digest() -> str:
    """Give a digest of our code and of the libraries that read and fit the records."""
    folders = [Path(str(files(f"manyarms.{name}"))) for name in ("estimation", "sql", "tasks")]
    sources = [path for folder in folders for path in sorted(folder.rglob("*"))]
    code = [file_digest(path) for path in sources if path.suffix in (".py", ".sql")]
    return digest_of(code, [version(name) for name in PACKAGES + PACKAGES_OF_READERS])
