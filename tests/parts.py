"""The stages' products, for tests that start from the same nuisances."""

from manyarms.estimation import driver, stages
from manyarms.estimation.options import Analysis
from manyarms.estimation.screening.cleaning import clean
from manyarms.estimation.screening.examination import examine
from manyarms.estimation.screening.frames import frame_records
from manyarms.estimation.screening.policy import STOPS
from manyarms.sql.database import Database


def staged(frame, **options):
    """The one part of a study, its nuisances fold by fold, and its scores."""
    (part,) = split(frame, **options)
    folds = [stages.train_nuisances(part, fold) for fold in range(stages.trainings(part.options))]
    return part, folds, stages.build_pseudo_outcomes(part, folds)


def split(frame, **options):
    """Every part of a study, after the first stage."""
    analysis = Analysis(**options, accept=list(STOPS))
    with Database() as database:
        cleaned = clean(frame_records(database, frame, analysis), analysis)
        records, examined = examine(cleaned.records, analysis, cleaned.findings)
        return [
            driver.split(each.fetch(records, analysis), each, analysis)
            for each in examined.plan.parts
        ]


def sample_of(frame, **options):
    (part,) = split(frame, **options)
    return part.sample


def screened(frame, **options):
    """What the screening finds in a frame, if nothing were to stop it."""
    analysis = Analysis(**options, accept=list(STOPS))
    with Database() as database:
        cleaned = clean(frame_records(database, frame, analysis), analysis)
        return examine(cleaned.records, analysis, cleaned.findings)[1]
