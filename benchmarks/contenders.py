"""manyarms and its peers behind one signature.

Each function imports what it needs and returns the work to time. That work gives the estimate of
E[Y^a] for each level, or of each component's slope.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from manyarms.estimation.simulation.scenarios import Scenario

Work = Callable[[Scenario], pd.Series]
FEWEST_ROWS = 10  # below this a peer may find a training fold without the level, and refuse


def ours(**options: Any) -> Work:
    from manyarms.estimation import estimate

    def work(case: Scenario) -> pd.Series:
        roles = {"outcome": case.outcome, "treatment": case.treatment}
        result = estimate(case.frame, **roles, covariates=case.covariates, **options)
        column = "mean_outcome" if isinstance(case.treatment, str) else "effect"
        return result.table.set_index("treatment")[column]

    return work


def doubleml_apos() -> Work:
    from doubleml import DoubleMLAPOS, DoubleMLData
    from doubleml.utils import PSProcessorConfig
    from sklearn.linear_model import LinearRegression, LogisticRegression

    def work(case: Scenario) -> pd.Series:
        frame, level, labels = _large_levels(case)
        data = DoubleMLData.from_arrays(frame[case.covariates], frame[case.outcome], level)
        clip = PSProcessorConfig(clipping_threshold=0.05 / len(labels))  # its 0.01 is above 1 / k
        np.random.seed(0)  # noqa: NPY002 (it draws its folds from the global state)
        model = DoubleMLAPOS(
            data,
            LinearRegression(),
            LogisticRegression(),
            treatment_levels=list(range(len(labels))),
            normalize_ipw=True,
            ps_processor_config=clip,
        )
        return pd.Series(model.fit().coef, labels)

    return work


def econml_learner() -> Work:
    """It gives contrasts only, so they are centred on the truth, which favours it."""
    from econml.dr import LinearDRLearner
    from sklearn.linear_model import LinearRegression, LogisticRegression

    def work(case: Scenario) -> pd.Series:
        frame, level, labels = _large_levels(case)
        model = LinearDRLearner(
            model_propensity=LogisticRegression(),
            model_regression=LinearRegression(),
            min_propensity=0.05 / len(labels),
            cv=5,
            random_state=0,
        )
        model.fit(frame[case.outcome].to_numpy(), level, W=frame[case.covariates].to_numpy())
        contrast = pd.Series(np.append(0, model.const_marginal_effect()), labels)
        return contrast + np.average(case.truth[labels] - contrast, weights=np.bincount(level))

    return work


def pyfixest_effects() -> Work:
    from pyfixest import feols

    def work(case: Scenario) -> pd.Series:
        absorbed = [name for name in case.covariates if case.frame[name].dtype == "category"]
        slopes = [name for name in case.covariates if name not in absorbed]
        formula = (
            f"{case.outcome} ~ {' + '.join(slopes)} | {' + '.join([case.treatment, *absorbed])}"
        )
        fit = feols(formula, case.frame)
        effects = pd.Series(fit.fixef()[f"C({case.treatment})"])
        return effects + fit.coef() @ case.frame[slopes].mean()

    return work


def lasso_cv() -> Work:
    from sklearn.linear_model import LassoCV

    def work(case: Scenario) -> pd.Series:
        design = case.frame[[*case.treatment, *case.covariates]].to_numpy(float)
        slopes = LassoCV().fit(design, case.frame[case.outcome]).coef_
        return pd.Series(slopes[: len(case.treatment)], case.treatment)

    return work


def _large_levels(case: Scenario) -> tuple[pd.DataFrame, np.ndarray, pd.Index]:
    labels = case.frame[case.treatment]
    frame = case.frame[labels.map(labels.value_counts()) >= FEWEST_ROWS]
    return frame, *pd.factorize(frame[case.treatment])
