"""Doubly robust sparse estimates as a tracked pipeline. Start from `manyarms.estimation`."""


def __getattr__(name: str) -> str:
    if name != "__version__":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from importlib.metadata import version  # which is slow to import

    return version(__name__)
