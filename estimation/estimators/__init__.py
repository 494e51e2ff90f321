"""The estimators. Each is one file that ends in its `ESTIMATOR`, and one line here.

A `Part` comes in, and its `Effects` go out. Open `contract` first, for the stages that an estimator
must carry out, and then `levels/direct`, which is the default for levels.
"""

from manyarms.estimation.estimators.contract import Estimator
from manyarms.estimation.estimators.inputs import Part, Scores
from manyarms.estimation.estimators.levels import direct, indirect, paper, uncompared
from manyarms.estimation.estimators.vectors import average, density_ratio, partially_linear
from manyarms.estimation.estimators.vectors import paper as paper_vectors
from manyarms.estimation.nuisance.outcome import Nuisances

# The first that applies is chosen.
ESTIMATORS: list[Estimator] = [
    uncompared.ESTIMATOR,
    paper.ESTIMATOR,
    paper_vectors.ESTIMATOR,
    average.ESTIMATOR,
    indirect.ESTIMATOR,
    direct.ESTIMATOR,
    partially_linear.ESTIMATOR,
    density_ratio.ESTIMATOR,
]


def estimator_for(part: Part) -> Estimator[Nuisances, Scores]:
    """Choose the first estimator that applies to a part."""
    return next(estimator for estimator in ESTIMATORS if estimator.applies(part))
