import numpy as np
import pytest

from manyarms.estimation.simulation.paper_study import Cell, run_cell


def test_errors_that_can_be_worked_out_by_hand():
    errors = run_cell(Cell(), runs=200, seed=0).set_index("estimator")
    effect_squared = (0.25**2 + 0.25 * 2 + 2**2) / 3  # of a uniform on [0.25, 2]
    bias_squared = 10**-0.5
    for name, truth in (
        ("zero", 0.02 * effect_squared),
        ("classical_plugin", bias_squared * 1.001),
    ):
        assert errors.mse[name] == pytest.approx(truth, abs=3 * errors.mse_error[name])
    assert np.argmin(errors.mse) == errors.index.get_loc("crossfit_dr")
