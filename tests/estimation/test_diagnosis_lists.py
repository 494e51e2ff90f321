"""A list of codes as a covariate."""

import numpy as np
import pandas as pd
import pytest
from parts import sample_of

from manyarms.estimation import estimate


def coded(codes, n=6000, each=6):
    """Hospitals differ in their patients' diagnoses, and in nothing else."""
    rng = np.random.default_rng(0)
    hospital, harm = rng.integers(15, size=n), rng.normal(0, 0.4, codes)
    harm[0] = 3
    chance = each / codes * np.exp(np.outer(np.linspace(-1, 1, 15), np.sign(harm)))[hospital]
    chance[:, 0] = np.where(hospital == 7, 0.4, 0.02)
    has = rng.random((n, codes)) < chance
    lists = [[f"c{j}" for j in np.flatnonzero(row)] for row in has]
    frame = pd.DataFrame(
        {"hospital": hospital, "codes": lists, "y": has @ harm + rng.normal(size=n)}
    )
    return frame, pd.DataFrame(1 * has).add_prefix("c")


def rate(frame, covariates=("codes",), treatment="hospital"):
    return estimate(frame, outcome="y", treatment=treatment, covariates=list(covariates)).table


def test_few_codes_give_the_table_of_their_indicators():
    frame, indicators = coded(8, each=2)
    ours, theirs = rate(frame), rate(frame.join(indicators), indicators)
    assert ((ours["unshrunk"] - theirs["unshrunk"]).abs() < 0.3 * theirs["std_error"]).all()


def test_many_codes_take_out_the_case_mix_in_any_order_or_as_text():
    frame, _ = coded(400)
    ours = rate(frame)
    assert (rate(frame, [])["flag"] != "not distinguishable").sum() > 10
    assert (ours["unshrunk"].abs() < 3.3 * ours["std_error"]).all()
    text = frame.assign(codes=[";".join(each[::-1]) for each in frame["codes"]])
    pd.testing.assert_frame_equal(ours, rate(text.sample(frac=1, random_state=0)))


def test_a_drug_that_is_given_for_one_harmful_diagnosis_is_not_blamed_for_it():
    frame, indicators = coded(400)
    rng = np.random.default_rng(1)
    frame["drug"] = 1 * (rng.random(len(frame)) < np.where(indicators["c0"], 0.7, 0.05))
    assert rate(frame, [], ["drug"])["ci_low"][0] > 0.5
    (row,) = rate(frame, treatment=["drug"]).itertuples()
    assert row.ci_low < 0 < row.ci_high
    dense = sample_of(frame, outcome="y", treatment=["drug"], covariates=["codes"]).covariates.dense
    assert any(len(np.unique(x)) == 2 and (x > 0).sum() == indicators["c0"].sum() for x in dense.T)


def test_twenty_thousand_codes_are_no_limit_and_their_noise_is_not_learnt():
    rng, n = np.random.default_rng(0), 8000
    lists = [[f"c{j}" for j in row] for row in rng.integers(20_000, size=(n, 8))]
    frame = pd.DataFrame({"hospital": np.arange(n) % 10, "codes": lists, "y": rng.normal(size=n)})
    np.testing.assert_allclose(
        rate(frame)["std_error"].median(), rate(frame, [])["std_error"].median(), rtol=0.05
    )


@pytest.mark.parametrize("nothing", [None, []])
def test_a_row_with_no_list_has_no_diagnosis(nothing):
    frame, _ = coded(8, each=1)
    given = frame.assign(codes=[each or nothing for each in frame["codes"]])
    pd.testing.assert_frame_equal(rate(given), rate(frame))
