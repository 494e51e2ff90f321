"""The steps of stage 1 that need a model. Each is fitted on all the rows."""

from dataclasses import replace

import pandas as pd

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.families.plain import Family
from manyarms.estimation.nuisance.calibration import calibrate
from manyarms.estimation.nuisance.censoring import with_pseudo_outcome
from manyarms.estimation.nuisance.imputation import with_imputations
from manyarms.estimation.nuisance.linearisation import linearise
from manyarms.estimation.options import Options


def complete(sample: Sample, frame: pd.DataFrame, family: Family, options: Options) -> Sample:
    """Missing covariates, noisy scores, censoring, and a vector's ratios, in that order."""
    sample = replace(sample, units=family.units(sample))
    if options.protocol == "crossfit":
        sample = with_imputations(sample, frame[options.covariates])
    if calibration := calibrate(sample, frame, options):
        warnings = (*sample.warnings, *calibration.warnings)
        sample = replace(sample, covariates=calibration.covariates, warnings=warnings)
    if (follow_up := family.follow_up(frame)) and follow_up[1].any():
        sample = with_pseudo_outcome(sample, *follow_up)
    if calibration:
        sample = replace(sample, calibration_error=calibration.error(sample))
    if options.scale == "log" and options.chosen_kind == "vector":
        sample = linearise(sample, family, options)
    return sample
