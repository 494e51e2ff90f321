"""The stages' products, for tests that start from the same nuisances."""

from manyarms.estimation import stages
from manyarms.estimation.options import Options


def staged(frame, **options):
    """The one part of a study, its nuisances fold by fold, and its scores."""
    parts = split(frame, **options)
    ((key, part),) = parts.by_key.items()
    folds = [stages.train_nuisances(parts, fold) for fold in range(stages.trainings(parts.options))]
    return part, [fold[key] for fold in folds], stages.build_pseudo_outcomes(parts, folds)[key]


def split(frame, **options):
    options = Options(**options)
    return stages.split(frame, options, stages.choose_families(frame, options))


def sample_of(frame, **options):
    (part,) = split(frame, **options).by_key.values()
    return part.sample
