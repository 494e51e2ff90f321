"""Options and data that make no sense get one plain message."""

import numpy as np
import pytest

from manyarms.estimation import InputError, estimate
from manyarms.estimation.data.limits import check_memory
from manyarms.estimation.simulation.scenarios import schools

FRAME = schools(200, 5).frame.assign(pupil_id=np.arange(200), same=1.0, word="x", huge=1e200)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"metod": "lasso"}, 'Did you mean "method"'),
        ({"method": "ridge"}, "method cannot be 'ridge'"),
        ({"sparsity": 3}, "sparsity needs method"),
        ({"method": "subset", "sparsity": 1.5}, "whole number"),
        ({"weighting": "ratio"}, "does not apply"),
        ({"treatment": ["prior", "age"], "method": "bayes"}, "not a vector"),
        ({"protocol": "paper", "cluster": "word"}, "has no cluster"),
        ({"outcome_model": "forest"}, "boosting or linear"),
        ({"covariates": ["score"]}, "the outcome and as a covariate"),
        ({"covariates": ["prio"]}, 'Did you mean "prior"'),
        ({"covariates": ["pupil_id"]}, "like an id"),
        ({"treatment": "pupil_id"}, "like a record id"),
        ({"treatment": "word"}, "single level"),
        ({"outcome": "same"}, "is constant"),
        ({"outcome": "huge"}, "infinite or beyond"),
        ({"outcome": "word"}, "must hold numbers"),
        ({"baseline": "school 99"}, "school 99"),
        ({"cluster": "school"}, "within one cluster"),
        ({"sample_weight": "prior"}, "is negative"),
    ],
)
def test_refusal(options, message):
    with pytest.raises(InputError, match=message):
        estimate(FRAME, **({"outcome": "score", "treatment": "school"} | options))


def test_a_job_that_cannot_fit_in_memory_is_refused():
    with pytest.raises(InputError, match="GB of memory"):
        check_memory(1e15, "The model")
