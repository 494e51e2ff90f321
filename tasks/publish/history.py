"""Find the earlier run that a new one should be compared with."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from manyarms.tasks.publish.difference import changed_settings
from manyarms.tasks.study.settings import Study
from manyarms.tasks.workspace import migrations
from manyarms.tasks.workspace.folders import relative_path

# Runs that differ in these answer different questions, whatever their study is called.
QUESTION = ("outcome", "treatment", "exposure", "trials", "duration", "horizon", "entry", "scale")


def origin(study: Study, workspace: Path) -> list[str]:
    """Give where the study comes from, as an absolute path and as seen from the workspace.

    That is its file's folder; or, if it is only named after a data file, that file.
    """
    name, source = next(iter(study.sources.items()))
    place = source.folder
    if name == "records" and source.path and Path(source.path).name.split(".")[0] == study.name:
        place = (place / source.path).parent
    return [str(place.resolve()), relative_path(place.resolve(), workspace)]


def good_runs(
    runs: Path, manifest: dict[str, Any], named: str | None = None
) -> list[tuple[Path, dict[str, Any]]]:
    """List the folders and manifests of the same question's runs, latest first.

    Those with the same options come before the others. A repeat or an amendment is compared only
    with the run that is `named`. A repeat is of records that may be old, so none is compared with
    it.
    """
    found = []
    for path in sorted(runs.glob("*/manifest.json"), reverse=True):
        with suppress(OSError, ValueError, KeyError):  # someone has edited or emptied it
            earlier = migrations.manifest(path)
            places = zip(earlier.get("origin", manifest["origin"]), manifest["origin"], strict=True)
            is_same = _question(earlier) == _question(manifest) and any(a == b for a, b in places)
            is_good = not (
                earlier["failed_groups"] or "withdrawn" in earlier or earlier.get("repeats")
            )
            if path.parent.name == named if named else is_same and is_good:
                found.append((bool(changed_settings(earlier, manifest)), path.parent, earlier))
    return [(folder, earlier) for _, folder, earlier in sorted(found, key=lambda each: each[0])]


def _question(manifest: dict[str, Any]) -> list[Any]:
    """Give the options that make up a run's question.

    A pattern's components may come and go, so any two vectors count as alike.
    """
    options = manifest["options"]
    is_vector = isinstance(options["treatment"], list) and options["kind"] != "levels"
    return [options.get(name) for name in QUESTION if name != "treatment" or not is_vector]
