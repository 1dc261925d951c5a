"""What the residuals of a joint fit must satisfy. test_against_r.py has those of separate fits."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_index_equal

import jmstats as jm

MODELS = {
    "shared": {},
    "markers": {"markers": 2},
    "variance": {"variance_model": True},
    "value and slope": {"association": ["value", "slope"]},
    "deviation": {"association": "deviation"},
    "entry and strata": {"max_entry": 2, "strata": 2, "time_varying": True},
    "value with entry": {"association": "value", "max_entry": 2, "strata": 2, "time_varying": True},
}
each_model = pytest.mark.parametrize("name", MODELS)


@cache
def fit(name):
    """A fit to shuffled rows, with its tables."""
    sim = jm.simulate(600, seed=4, **MODELS[name])
    long, surv = (table.sample(frac=1, random_state=0) for table in sim)
    model = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv)
    return model.fit(tol=1e-4), long, surv


def predictor(values, prefix, long):
    return sum(
        values[f"{prefix}{label}"] * x
        for label, x in [("Intercept", 1), ("t", long["t"]), ("x2", long["x2"])]
        if f"{prefix}{label}" in values
    )


def effects_by_row(res, long):
    return res.random_effects.loc[long["id"]].set_axis(long.index)


@each_model
def test_marker_residuals_follow_from_the_estimates(name):
    res, long, _ = fit(name)
    markers = [("y1", "y1.", "y1."), ("y2", "y2.", "y2.")] if name == "markers" else None
    for y, fixed, random in markers or [("y", "long.", "")]:
        population = predictor(res.params, fixed, long)
        own = population + predictor(effects_by_row(res, long), random, long)
        for ours, expected in [
            (res.fittedvalues, own),
            (res.resid, long[y] - own),
            (res.residuals("subject"), long[y] - own),
            (res.residuals("marginal"), long[y] - population),
        ]:
            assert_index_equal(ours.index, long.index)
            assert_allclose(pd.DataFrame(ours)[y], expected, atol=1e-9)


@pytest.mark.parametrize("name", ["shared", "variance"])
def test_standardised_residuals_are_divided_by_the_models_standard_deviation(name):
    res, long, _ = fit(name)
    if name == "shared":
        own = population = res.params["sigma2"]
    else:
        log_variance = predictor(res.params, "scale.", long)
        own = np.exp(log_variance + effects_by_row(res, long)["scale"])
        population = np.exp(log_variance + res.params["var(scale)"] / 2)
    (v0, c), (_, v1) = res.cov_re.to_numpy()[:2, :2]
    total = population + v0 + 2 * c * long["t"] + v1 * long["t"] ** 2
    for kind, variance in [("subject", own), ("marginal", total)]:
        assert_allclose(res.residuals(kind, True), res.residuals(kind) / np.sqrt(variance))


@each_model
def test_the_posteriors_add_up_to_the_covariance_of_the_random_effects(name):
    res, *_ = fit(name)
    means = res.random_effects
    within = res.random_effects_cov.groupby("effect", sort=False).mean()
    assert_allclose(means.T @ means / len(means) + within, res.cov_re, atol=1e-4)


@each_model
def test_martingale_residuals_solve_the_score_equations(name):
    res, _, surv = fit(name)
    martingale, hazard = res.residuals("martingale"), res.residuals("cox-snell")
    last = surv.sort_values("time").groupby("id").last().loc[martingale.index]
    events = np.equal.outer(last["status"].to_numpy(), [1, 2])
    assert list(martingale.columns) == ["cause1", "cause2"]
    assert_allclose(martingale + hazard, events, atol=1e-12)
    assert_allclose(martingale.groupby(last.get("stratum", last["x2"])).sum(), 0, atol=0.01)
    assert_allclose(last[["x1", "x2"]].T @ martingale, 0, atol=0.02)

    with np.errstate(divide="ignore"):
        squares = -2 * (martingale + np.where(events, np.log(hazard), 0))
    assert_allclose(res.residuals("deviance"), np.sign(martingale) * np.sqrt(squares), atol=1e-7)


@each_model
def test_schoenfeld_residuals_sum_to_zero_and_scaled_ones_average_to_the_estimate(name):
    res, _, surv = fit(name)
    raw, scaled = res.residuals("schoenfeld"), res.residuals("schoenfeld", standardize=True)
    events = surv[surv["status"] > 0].sort_values(["status", "time"]).set_index("id")
    assert_index_equal(raw.index, events.index)
    assert_allclose(raw[["cause", "time"]], events[["status", "time"]])
    assert_allclose(raw.drop(columns="time").groupby("cause").sum(), 0, atol=0.02)
    for k, means in scaled.drop(columns="time").groupby("cause").mean().iterrows():
        names = [
            c.replace("assoc", f"assoc{k}") if "." in c else f"cause{k}.{c}" for c in means.index
        ]
        assert_allclose(means, res.params[names], atol=1e-3)


def test_dropped_rows_are_left_out_and_a_missing_marker_is_nan():
    long, surv = sim = jm.simulate(100, markers=2, random_effects=1, seed=1)
    long.index = [f"visit {i}" for i in range(len(long))]
    long.loc[["visit 3", "visit 5"], "y1"] = long.loc[["visit 5", "visit 8"], "y2"] = np.nan
    res = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv).fit()
    assert_frame_equal(res.resid.isna(), long[["y1", "y2"]].drop("visit 5").isna())


def test_a_covariate_that_a_cause_lacks_is_nan_and_a_reserved_name_is_prefixed():
    long, surv = jm.simulate(200, seed=1)
    surv = surv.rename(columns={"time": "exit", "x2": "time"})
    hazards = ["Surv(exit, status) ~ x1", "Surv(exit, status) ~ time"]
    res = jm.JointModel.from_formula("y ~ t", hazards, "~ 1 | id", long, surv).fit()
    table = res.residuals("schoenfeld")
    assert list(table.columns) == ["cause", "time", "x1", "covariate.time", "assoc.Intercept"]
    assert table["x1"].isna().equals(table["cause"] == 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(("coxsnell",), "cox-snell"), ((None,), "kind must be"), (("deviance", True), "standardize")],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(jm.JointModelError, match=message):
        fit("shared")[0].residuals(*arguments)
