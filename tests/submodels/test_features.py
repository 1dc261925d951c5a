"""Every kind of term in a hazard, against a model that is written out independently."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit

import jmstats as jm
from tests.submodels.written_out import WrittenOut

LANDMARK, HORIZON = 2.2, 4.5


def ago(t, lag):
    return np.maximum(t - lag, 0)


class Case(NamedTuple):
    options: dict[str, Any]  # of `simulate`
    terms: Any
    delays: tuple[float, ...] = (0,)
    knots: tuple[float, ...] = ()


CASES = {
    "lag and integral": Case(
        {"association": "~ value(lag=0.7) + cumulative", "dose": True},
        lambda m, t: {
            "assoc1.value[lag=0.7]": m.value(ago(t, 0.7)),
            "assoc1.cumulative": m.cumulative(t),
        },
        (0, 0.7),
    ),
    "means": Case(
        {"association": "area + slope(window=1.5)", "dose": True, "baseline": "weibull"},
        lambda m, t: {
            "assoc1.area": m.cumulative(t) / t,
            "assoc1.slope[window=1.5]": m.in_window(m.value, t, 1.5),
        },
        (0, 1.5),
    ),
    "a window in the past": Case(
        {
            "association": "area(lag=0.5, window=2)",
            "dose": True,
            "time_varying": True,
            "max_entry": 1,
        },
        lambda m, t: {"assoc1.area[lag=0.5,window=2]": m.in_window(m.cumulative, ago(t, 0.5), 2)},
    ),
    "products": Case(
        {"association": "value + value:x2 + slope:x1 + deviation:log1p(t)", "baseline": "weibull"},
        lambda m, t: {
            "assoc1.value": m.value(t),
            "assoc1.value:x2": m.value(t) * m.x2,
            "assoc1.slope:x1": m.slope(t) * m.x1,
            "assoc1.deviation:log1p(t)": m.deviation(t) * np.log1p(t),
        },
    ),
    "both modifiers": Case(
        {"association": "value:factor(x2) + deviation:x2:t", "dose": True},
        lambda m, t: {
            "assoc1.value:factor(x2)[0]": m.value(t) * (1 - m.x2),
            "assoc1.value:factor(x2)[1]": m.value(t) * m.x2,
            "assoc1.deviation:x2:t": m.deviation(t) * m.x2 * t,
        },
    ),
    "tt with shared effects": Case(
        {"tt": "x2:log(time) + x3:t", "time_varying": True, "uncorrelated": True},
        lambda m, t: {
            "cause1.x2:log(time)": m.x2 * np.log(t),
            "cause1.x3:t": m.x3(t) * t,
            "assoc1.Intercept": m.b0,
            "assoc1.t": m.b1,
        },
    ),
    "tt alone": Case(
        {"tt": "x1:I(t > 2) + x1:log(t)", "association": None, "baseline": "weibull"},
        lambda m, t: {
            "cause1.x1:I(t > 2)[T.True]": m.x1 * (t > 2),
            "cause1.x1:log(t)": m.x1 * np.log(t),
        },
        knots=(2,),
    ),
    "a probability": Case(
        {
            "association": "value(scale='response') + value(scale='response'):x2:t + slope",
            "family": "binomial",
            "visit_spacing": 0.25,
        },
        lambda m, t: {
            "assoc1.value[scale=response]": expit(m.value(t)),
            "assoc1.slope": m.slope(t),
            "assoc1.value[scale=response]:x2:t": expit(m.value(t)) * m.x2 * t,
        },
    ),
    "a rate": Case(
        {
            "association": "value(lag=1, scale='response')",
            "family": "poisson",
            "baseline": "weibull",
            "params": {
                "assoc1.value[lag=1,scale=response]": 0.1,
                "var(Intercept)": 0.4,
                "var(t)": 0.03,
            },
        },
        lambda m, t: {"assoc1.value[lag=1,scale=response]": np.exp(m.value(ago(t, 1)))},
        (0, 1),
    ),
}


@cache
def fitted(name):
    case = CASES[name]
    long, surv = sim = jm.simulate(120, causes=1, seed=3, **case.options)
    res = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv).fit()
    family = case.options.get("family", "gaussian")
    return res, sim, WrittenOut(res, sim, case.terms, family, case.delays, case.knots)


def some_at_risk(surv):
    first = surv.groupby("id").entry.min() if "entry" in surv else 0
    return surv.id.unique()[(surv.groupby("id").time.max() > LANDMARK) & (first < 1)][:4]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_the_fit_is_the_maximum_of_the_likelihood(name):
    res, _, written = fitted(name)
    here = written.loglik(res.params)
    assert res.converged and res.llf == pytest.approx(here, abs=5e-3)
    # Along each standard error, the slope is about the distance from the maximum.
    values, vectors = np.linalg.eigh(res.cov_params() / np.outer(res.bse, res.bse))
    root = res.bse.to_numpy()[:, None] * vectors * np.sqrt(values)
    for step in 1e-6 * np.random.default_rng(0).standard_normal((3, len(root))) @ root.T:
        assert abs(written.loglik(res.params + step) - here) / 1e-6 < 0.03


@pytest.mark.parametrize("name", CASES)
def test_predictions(name):
    res, (long, surv), written = fitted(name)
    ids = some_at_risk(surv)
    tables = long[long.id.isin(ids)], surv[surv.id.isin(ids)]
    risk = res.predict_risk(*tables, landmark=LANDMARK, times=HORIZON)
    assert_allclose(risk.survival, [written.survival(i, LANDMARK, HORIZON) for i in ids], atol=3e-4)
    assert_allclose(res.predict_random_effects(long, surv), res.random_effects, atol=2e-3)


@pytest.mark.parametrize("name", CASES)
def test_residuals_accuracy_and_saving(name, tmp_path):
    res, (long, surv), _ = fitted(name)
    schoenfeld = res.residuals("schoenfeld").drop(columns=["cause", "time"])
    assert schoenfeld.shape[1] == len(res.hazard_ratios())
    assert_allclose(res.residuals("martingale").sum(), 0, atol=0.02)
    if "baseline" not in CASES[name].options:  # each sum is then a score
        assert_allclose(schoenfeld.sum() / schoenfeld.std(), 0, atol=0.05)
    asked = {"landmark": LANDMARK, "times": HORIZON}
    scores = res.accuracy(**asked).query("group == 0").set_index("measure").estimate
    assert scores["predicted"] == pytest.approx(scores["observed"], abs=0.12)
    res.save(tmp_path / "fit")
    loaded, ids = jm.load(tmp_path / "fit"), some_at_risk(surv)[:1]
    assert loaded.summary().as_csv() == res.summary().as_csv()
    tables = long[long.id.isin(ids)], surv[surv.id.isin(ids)]
    risks = [fit.predict_risk(*tables, **asked, alpha=0.05, seed=1) for fit in (res, loaded)]
    assert_frame_equal(*risks)
    assert risks[0].cif1_lower[0] < risks[0].cif1[0] < risks[0].cif1_upper[0]


FEATURES = {
    "slope": lambda m, t: m.slope(t) + 0 * t,
    "acceleration": lambda m, t: 2 * m.c + 0 * m.slope(t),
    "deviation": lambda m, t: m.deviation(t),
    "cumulative": lambda m, t: m.cumulative(t),
    "area": lambda m, t: m.in_window(m.cumulative, t, np.inf),
    "area(window=1.2)": lambda m, t: m.in_window(m.cumulative, t, 1.2),
    "slope(window=2, lag=1/4)": lambda m, t: m.in_window(m.value, ago(t, 0.25), 2),
    "value(lag=0.3)": lambda m, t: m.value(ago(t, 0.3)),
    "value": lambda m, t: m.value(t + 1e-9),  # at a visit, its own dose
}


@pytest.mark.parametrize("feature", FEATURES)
def test_any_feature_is_predicted(feature):
    res, (long, surv), written = fitted("lag and integral")
    ids = long.id[(long.t == 1) & (long.dose == 1) & long.id.isin(surv.id[surv.time > LANDMARK])][
        :3
    ]
    times = np.array([0, 0.4, 1, 1.5, 4])
    tables = long[long.id.isin(ids)], surv[surv.id.isin(ids)]
    found = res.predict_marker(*tables, landmark=LANDMARK, times=times, feature=feature)
    exact = [
        written.predicted(i, LANDMARK, lambda m: FEATURES[feature](m, times[:, None])) for i in ids
    ]
    assert_allclose(found["mean"], np.ravel(exact), atol=2e-4)
    assert (found.mean_lower <= found["mean"]).all() and ("obs_lower" in found) == (
        feature == "value"
    )


def test_a_probability_is_predicted_beside_terms_on_the_response_scale():
    res, (long, surv), written = fitted("a probability")
    ids, times = some_at_risk(surv), np.array([1.0, 3.0])
    tables = long[long.id.isin(ids)], surv[surv.id.isin(ids)]
    found = res.predict_marker(*tables, landmark=LANDMARK, times=times)["mean"]
    exact = [written.predicted(i, LANDMARK, lambda m: expit(m.value(times[:, None]))) for i in ids]
    assert_allclose(found, np.ravel(exact), atol=1e-4)


def test_the_populations_slope_has_the_interval_of_its_coefficient():
    res = fitted("products")[0]
    found = res.predict_marker(
        pd.DataFrame({"x2": [0]}), times=2, level="population", feature="slope"
    )
    assert_allclose(
        found.iloc[0, 2:].astype(float), [res.params["long.t"], *res.conf_int().loc["long.t"]]
    )
