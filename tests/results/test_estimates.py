"""The members that follow from a fit's record."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jmstats import JointModel, JointModelError, JointModelWarning
from tests.made_up import altered, made_up


@pytest.fixture(scope="module")
def res(pbc):
    return made_up(pbc, random="~ year + year2 | id")


def test_intervals_are_normal_but_for_variances(res):
    limits = res.conf_int(0.1)
    assert list(limits) == [0, 1]
    for name, estimate in res.params.items():
        error = res.bse[name]
        if name == "sigma2" or name.startswith("var("):
            expected = stats.lognorm.interval(0.9, error / estimate, scale=estimate)
        else:
            expected = stats.norm.interval(0.9, estimate, error)
        np.testing.assert_allclose(limits.loc[name], expected)
    np.testing.assert_allclose(res.pvalues, 2 * stats.norm.sf(abs(res.params / res.bse)))
    ratios = res.hazard_ratios(0.1)
    assert list(ratios.index) == [n for n in limits.index if n.startswith(("cause", "assoc"))]
    np.testing.assert_allclose(
        np.log(ratios), pd.concat([res.params, limits], axis=1).loc[ratios.index]
    )


def test_a_variance_of_zero_has_no_negative_limit(res):
    estimates = res.params
    estimates[["var(year)", "var(year2)"]] = 0, 1e-12
    limits = altered(res, estimates=estimates.to_numpy()).conf_int()
    assert limits.loc[["var(year)", "var(year2)"]].to_numpy().tolist() == [[0, np.inf]] * 2


@pytest.mark.parametrize("alpha", [0, 1, 95, np.nan, "0.05", None])
def test_alpha_is_checked(res, alpha):
    with pytest.raises(JointModelError, match="alpha=0.05"):
        res.summary(alpha)


def test_blocks_are_read_by_name(res, pbc):
    assert list(res.fe_params.index) == ["long.Intercept", "long.year", "long.sex[T.m]"]
    sigma = res.cov_re
    for a, b in [("Intercept", "year"), ("Intercept", "year2"), ("year", "year2")]:
        assert sigma.loc[a, b] == sigma.loc[b, a] == res.params[f"cov({a},{b})"]
        assert sigma.loc[b, b] == res.params[f"var({b})"]
    assert made_up(pbc, random="~ year || id").cov_re.loc["Intercept", "year"] == 0
    names = ["sigma2", "long.year"]
    expected = res.cov_params().loc[names, names]
    pd.testing.assert_frame_equal(res.cov_params(column=["sigma2", 1]), expected)
    pd.testing.assert_frame_equal(res.cov_params(names), expected)
    assert (res.nobs, res.n_subjects, res.n_events) == (1945, 312, {1: 29, 2: 140})


def test_the_baseline_accumulates_within_cause_and_stratum(res, pbc):
    assert list(res.baseline_hazard) == ["cause", "time", "events", "hazard", "cumulative"]
    formulas = ["Surv(years, status) ~ age", "Surv(years, status) ~ age + strata(sex)"]
    baseline = made_up(pbc, survival=formulas).baseline_hazard
    assert list(baseline["stratum"][::3]) == ["all", "sex=f", "sex=m"]
    np.testing.assert_allclose(baseline["cumulative"], [0.1, 0.3, 0.7] * 3)


def test_editing_a_result_does_not_change_the_fit(res):
    before = pickle.dumps(res._record)
    frames = [res.params, res.bse, res.fe_params, res.cov_params(), res.cov_re, res.conf_int()]
    for frame in [*frames, res.summary_frame(), res.baseline_hazard]:
        frame.iloc[:] = 0
    history = res.history
    history.iloc[0, 0] = 7
    res.causes.clear()
    assert pickle.dumps(res._record) == before
    assert res.causes == {1: 1, 2: 2}


def test_results_and_tests_can_be_copied(res):
    for value in (res, res.summary(), res.t_test("sigma2"), res.wald_test_terms()):
        assert repr(pickle.loads(pickle.dumps(value))) == repr(copy.deepcopy(value)) == repr(value)
    assert "NOT CONVERGED" in repr(altered(res, convergence={"converged": False}))


@pytest.mark.parametrize("origin", [-20_000, 20_000])
def test_a_baseline_that_no_float_holds_is_missing_until_centred(pbc, origin):
    long, surv = pbc

    def baseline(covariate):
        formulas = "logbili ~ year", f"Surv(years, death) ~ {covariate}", "~ 1 | id"
        model = JointModel.from_formula(*formulas, long, surv.assign(far=surv.age + origin))
        return model.fit().baseline_hazard

    with pytest.warns(JointModelWarning, match="Centre the covariates"):
        assert baseline("far")[["hazard", "cumulative"]].isna().all(axis=None)
    pd.testing.assert_frame_equal(baseline(f"I(far - {origin})"), baseline("age"), rtol=1e-4)
