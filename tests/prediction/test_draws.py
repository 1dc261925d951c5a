"""The draws behind the intervals, and the intervals of risks."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import jmstats as jm
from tests.made_up import from_record
from tests.prediction.brute_force import fitted

OPTIONS = {"landmark": 1, "times": [1, 2, 4], "alpha": 0.05, "seed": 3}
RISKS = ["survival", "cif1", "cif2"]


def predict(res, long, surv, ids=(1, 2), **changes):
    tables = (table[table.id.isin(ids)] for table in (long, surv))
    return res.predict_risk(*tables, **OPTIONS | changes)


def widths(frame):
    later = frame[frame.time > frame.landmark]
    return np.array([later[f"{risk}_upper"] - later[f"{risk}_lower"] for risk in RISKS])


def test_the_draws_have_the_fits_covariance():
    res, _, _ = fitted("value and slope")
    shifts = np.array([draw.shift for draw in res._fit.predictor().sampling_law().draws(1)])
    assert_allclose(shifts.mean(axis=0), 0, atol=1e-12)
    assert_allclose(shifts.T @ shifts / len(shifts), res.cov_params(), atol=1e-12)


@pytest.mark.parametrize("name", ["shared", "variance", "uncorrelated", "two markers"])
def test_a_small_shift_is_a_shift_of_the_users_parameters(name):
    res, _, _ = fitted(name)
    predictor = res._fit.predictor()
    law = predictor.sampling_law()
    shift = 1e-5 * law.root.sum(axis=1)
    values = predictor.moved(shift)
    other = from_record(res._spec, replace(res._record, estimates=res.params.to_numpy() + shift))
    assert_allclose(values.factor @ values.factor.T, other.cov_re, atol=1e-13)
    assert_allclose(values.association, other._fit.predictor().values.association, atol=1e-9)
    assert np.abs(values.association - predictor.values.association).max() > 1e-6


@pytest.mark.parametrize("name", ["shared", "variance", "value and slope"])
def test_intervals_surround_the_estimate_and_are_each_subjects_own(name):
    res, long, surv = fitted(name)
    batch = predict(res, long, surv, range(1, 6))
    assert list(batch.columns[6:]) == [f"{r}_{side}" for r in RISKS for side in ("lower", "upper")]
    assert_frame_equal(batch.iloc[:, :6], predict(res, long, surv, range(1, 6), alpha=None))
    for risk in RISKS:
        assert batch[risk].between(batch[f"{risk}_lower"], batch[f"{risk}_upper"]).all()
    assert_array_equal(batch.iloc[0, 3:], [1, 0, 0, 1, 1, 0, 0, 0, 0])
    alone = predict(res, long, surv, [4], times=4)
    assert_allclose(alone, batch.query("id == 4 and time == 4"), atol=1e-9)


def test_the_seed_matters_little_and_alpha_as_it_should():
    first = widths(predict(*fitted("shared")))
    other = widths(predict(*fitted("shared"), seed=4))
    assert 0 < np.abs(other / first - 1).max() < 0.1
    assert_allclose(widths(predict(*fitted("shared"), alpha=0.5)) / first, 0.674 / 1.96, 0.1)


def test_the_width_is_that_of_refits_to_new_samples():
    def fit(seed):
        long, surv = sim = jm.simulate(1000, seed=seed)
        return jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv).fit()

    _, long, surv = fitted("shared")
    fits = [fit(seed) for seed in range(40)]
    found = [predict(res, long, surv, range(1, 11), times=4, alpha=None)[RISKS] for res in fits]
    stated = np.mean(
        [widths(predict(res, long, surv, range(1, 11), times=4)) for res in fits[:4]], 0
    )
    # A standard deviation from 40 fits is itself uncertain by 11%.
    assert np.mean(stated / 3.92 / np.std(found, axis=0, ddof=1).T) == pytest.approx(1, abs=0.2)


def test_a_parameter_without_a_standard_error_is_named():
    res, long, surv = fitted("shared")
    matrix = res.cov_params().to_numpy(copy=True)
    matrix[3] = matrix[:, 3] = np.nan
    record = replace(res._record, covariance=replace(res._record.covariance, matrix=matrix))
    with pytest.warns(jm.JointModelWarning, match="treat 'cause1.x1' as known"):
        assert widths(predict(from_record(res._spec, record), long, surv)).min() > 0


@pytest.mark.parametrize("seed", [1, 7])
def test_vanishing_variances_leave_useful_intervals(seed):
    tiny = {"var(t)": 1e-10, "var(Intercept)": 1e-10}
    long, surv = sim = jm.simulate(300, params=tiny, seed=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JointModelWarning)
        res = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv).fit()
        found = widths(predict(res, long, surv))
    assert 0.01 < found.min() < found.max() < 0.7
    assert_allclose(res.predict_random_effects(long, surv), res.random_effects, atol=1e-4)


def test_an_exactly_singular_covariance_of_the_effects():
    res, long, surv = fitted("shared")
    intercept_only, nearly = res.params, res.params
    intercept_only[["var(t)", "cov(Intercept,t)", "assoc1.t"]] = 0, 0, 1e9
    nearly[["var(t)", "cov(Intercept,t)"]] = 1e-14, 0
    one, other = (
        from_record(res._spec, replace(res._record, estimates=params.to_numpy()))
        for params in (intercept_only, nearly)
    )
    expected = predict(other, long, surv, alpha=None)
    assert_allclose(predict(one, long, surv, alpha=None), expected, atol=1e-6)
    with pytest.warns(jm.JointModelWarning, match="next to nothing"):
        assert np.isfinite(widths(predict(one, long, surv))).all()
