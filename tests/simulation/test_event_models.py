"""Baselines, transformations and event data, against hazards rebuilt from the public names."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, interpolate, stats

import jmstats as jm
from jmstats.errors import JointModelError
from jmstats.simulation import simulate

LATE = {"max_entry": 4, "truncation": "population"}
DESIGNS = {
    "weibull": {"baseline": "weibull", "strata": 2, "time_varying": True},
    "piecewise": {"baseline": "piecewise", "knots": [[1, 3], [2]], "association": "value"},
    "spline": {"baseline": "spline", "knots": 1, "strata": 2, "max_entry": 2, "causes": 1},
    "mixed": {"baseline": ["spline", 0.2, "weibull"], "causes": 3, "variance_model": True},
    "curved": {
        "baseline": ["weibull", "spline"],
        "association": ["slope", "deviation"],
        "random_effects": 3,
    },
    "odds": {"transformation": 1, "association": "value", "time_varying": True},
    "late odds": {"transformation": 0.5, "baseline": "weibull", **LATE},
    "late": {"baseline": ["piecewise", "unspecified"], "time_varying": True, **LATE},
    "recurrent": {"recurrent": 1, "association": "value", "time_varying": True},
    "late recurrent": {"recurrent": 2, "baseline": "weibull", "random_effects": 1, **LATE},
    "markers": {"recurrent": 2, "baseline": "piecewise", "markers": 2, "causes": 3},
    "only recurrent": {"recurrent": 1, "causes": 1, "baseline": "spline", "association": None},
}
INTERVALS = {
    "interval": {"interval_censored": True, "baseline": "weibull", "association": "value"},
    "interval odds": {"interval_censored": True, "baseline": "piecewise", "transformation": 1},
}


def log_baseline(sim, cause, stratum, t):
    surv, formulas = sim[1], sim.formulas
    if np.isfinite(rate := sim.baseline.loc[stratum, cause]):
        return np.full(t.shape, np.log(rate))
    own = sim.params.filter(like=f"baseline{cause}.")
    if "stratum" in surv:
        own, surv = own.filter(like=f"[stratum={stratum}]"), surv[surv["stratum"] == stratum]
    values = own.to_numpy()
    if "shape" in own.index[-1]:
        return values[0] + np.log(values[1]) + (values[1] - 1) * np.log(t)
    knots = formulas["knots"]
    knots = knots[cause - 1] if isinstance(knots[0], list) else knots
    if "piece" in own.index[0]:
        return values[np.searchsorted(knots, t)]
    return interpolate.BSpline(np.r_[[0] * 4, knots, [surv["time"].max()] * 4], values, 3)(t)


def hazard(sim, rows, cause, t):
    """At times (..., rows)."""
    effects = sim.random_effects.loc[rows["id"]]
    effects = {label: effects[label].to_numpy() for label in effects}
    log, stratum = np.zeros(t.shape), np.resize(rows.get("stratum", 1), len(rows))
    for s in sim.baseline.index:
        log[..., stratum == s] = log_baseline(sim, cause, s, t[..., stratum == s])
    if sim.formulas.get("recurrent") == cause:
        log += effects["frailty"]
    powers = {"Intercept": 1, "t": t, "I(t^2)": t**2, "x2": rows["x2"].to_numpy()}
    for name, value in sim.params.items():
        block, _, label = name.partition(".")
        if block == f"cause{cause}":
            log += value * rows[label].to_numpy()
        elif block == f"assoc{cause}" and label in effects:
            log += value * effects[label]
        elif block == f"assoc{cause}":
            for term, x in ({"t": 1, "I(t^2)": 2 * t} if label == "slope" else powers).items():
                fixed = sim.params.get(f"long.{term}", 0) * (label != "deviation")
                log += value * (fixed + effects.get(term, 0)) * x
    return np.exp(log)


def cumulative(sim, rows, cause, start, stop):
    """By Gauss-Legendre between whole times, where the knots are; u⁵ tames a Weibull at 0."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    u, total = (nodes[:, None] + 1) / 2, np.zeros(len(rows))
    knots = [k for own in sim.formulas.get("knots", []) for k in np.atleast_1d(own)]
    edges = np.unique([0, 1, *knots, 100])
    for a, b in pairwise(edges):
        lower, upper, power = np.clip(a, start, stop), np.clip(b, start, stop), 1 if a else 5
        t = np.maximum(lower + (upper - lower) * u**power, 1e-300)
        slope = (upper - lower) * power * u ** (power - 1)
        total += weights / 2 @ (hazard(sim, rows, cause, t) * slope)
    return total


def transformed(sim, total):
    rho = sim.formulas.get("transformation", 0)
    return np.log1p(rho * total) / rho if rho else total


@pytest.mark.parametrize("name", DESIGNS)
def test_events_are_a_unit_poisson_process_on_the_scale_of_the_true_cumulative_hazard(name):
    """Joined end to end, the rows' stretches of cumulative hazard have exponential gaps."""
    _, surv = sim = simulate(8000, seed=2, **DESIGNS[name])
    stop = surv["time"].to_numpy()
    start = np.resize(surv.get("entry", 0.0), len(surv))
    first = ~surv["id"].duplicated().to_numpy()
    for cause in sim.baseline:
        own = cumulative(sim, surv, cause, start, stop)
        if "transformation" in sim.formulas:
            before = cumulative(sim, surv, cause, 0 * start, start) * first
            upto = pd.Series(before + own).groupby(surv["id"]).cumsum().to_numpy()
            own = transformed(sim, upto) - transformed(sim, upto - own)
        event = (surv["status"] == cause).to_numpy()
        gaps = np.diff(np.cumsum(own)[event], prepend=0)
        assert len(gaps) > 500
        assert stats.kstest(gaps, "expon").pvalue > 1e-4
        effects = sim.random_effects.loc[surv["id"]].to_numpy().T
        for x in (1, start, *surv.filter(regex="x|stratum").to_numpy().T, *effects):
            assert abs(np.sum(x * (event - own))) <= 4 * np.sqrt(np.sum(x**2 * own))


@pytest.mark.parametrize("shape", [0.1, 0.5, 1, 4])
@pytest.mark.parametrize("rho", [0, 1, 3])
def test_times_without_covariates_follow_the_closed_form(shape, rho):
    params = {"cause1.x1": 0, "cause1.x2": 0, "baseline1.shape": shape, "baseline1.log_scale": -1}
    options = {"association": None, "causes": 1, "censor_mean": None, "baseline": "weibull"}
    _, surv = simulate(20_000, params=params, transformation=rho, seed=3, **options)

    def risk(t):
        total = t**shape / np.e
        return 1 - (1 + rho * total) ** (-1 / rho) if rho else -np.expm1(-total)

    times = surv.loc[surv["status"] == 1, "time"]
    assert stats.binomtest(len(times), len(surv), risk(5.0)).pvalue > 1e-4
    assert stats.kstest(risk(times) / risk(5.0), "uniform").pvalue > 1e-4


@pytest.mark.parametrize("name", INTERVALS)
def test_intervals_hold_the_event_with_its_true_chance(name):
    long, surv = sim = simulate(20_000, censor_mean=None, seed=4, **INTERVALS[name])
    assert list(surv) == ["id", "left", "right", "x1", "x2"]
    assert (surv["right"] - surv["left"]).dropna().eq(1).all()
    assert surv.loc[surv["right"].isna(), "left"].eq(5).all()
    np.testing.assert_array_equal(long.groupby("id")["t"].max(), surv["left"])
    zero = np.zeros(len(surv))
    for visit in range(1, 6):
        risk = -np.expm1(-transformed(sim, cumulative(sim, surv, 1, zero, zero + visit)))
        for x in (1, surv["x1"], *sim.random_effects.to_numpy().T):
            score = np.sum(x * ((surv["right"] <= visit) - risk))
            assert abs(score) < 4 * np.sqrt(np.sum(x**2 * risk * (1 - risk)))


def test_entrants_are_the_survivors_of_the_terminal_causes_alone():
    params = {f"cause{k}.{x}": 0 for k in (1, 2) for x in ("x1", "x2")}
    params |= {"baseline2.log_scale": -1, "baseline2.shape": 2, "assoc2.frailty": 1}
    options = {"baseline": [0.5, "weibull"], "recurrent": 1, "association": None, **LATE}
    sim = simulate(20_000, params=params, seed=5, **options)

    def mean(f):
        def density(b, entry):
            return np.exp(-(b**2) - entry**2 * np.exp(b - 1))

        total = integrate.dblquad(lambda b, t: f(b, t) * density(b, t), 0, 4, -6, 6)[0]
        return total / integrate.dblquad(density, 0, 4, -6, 6)[0]

    assert stats.ttest_1samp(sim.random_effects["frailty"], mean(lambda b, t: b)).pvalue > 1e-3
    entry = sim[1].groupby("id")["entry"].first()
    assert stats.ttest_1samp(entry, mean(lambda b, t: t)).pvalue > 1e-3


def test_recurrences_lie_in_rows_that_join_up():
    _, surv = sim = simulate(3000, recurrent=1, time_varying=True, max_entry=2, seed=6)
    follows = surv["id"].duplicated()
    earlier = surv.shift()[follows]
    assert (surv["entry"] < surv["time"]).all()
    np.testing.assert_array_equal(earlier["time"], surv.loc[follows, "entry"])
    assert earlier["status"].isin([0, 1]).all()
    np.testing.assert_array_equal(earlier["status"] == 0, surv["x3"].diff()[follows] == 1)
    assert (surv["status"] == 1).groupby(surv["id"]).sum().max() > 5
    frailty = sim.random_effects["frailty"] / np.sqrt(sim.params["var(frailty)"])
    assert stats.kstest(frailty, "norm").pvalue > 1e-3


@pytest.mark.parametrize("name", sorted({*DESIGNS, *INTERVALS} - {"curved", "markers"}))
def test_the_formulas_recover_the_params_under_their_names(name):
    long, surv = sim = simulate(600, seed=11, **(DESIGNS | INTERVALS)[name])
    res = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv).fit()
    assert list(res.params.index) == list(sim.params.index)
    assert ((res.params - sim.params).abs() < 4 * res.bse).all()


def test_a_spline_is_restated_for_data_that_end_early():
    values = [-3.0, -1.0, -4.0, -2.0, -1.0]
    params = {f"baseline1.spline{j}": value for j, value in enumerate(values, 1)}
    sim = simulate(50, baseline="spline", knots=[2], causes=1, max_entry=4, params=params, seed=7)
    last = sim[1]["time"].max()
    t = np.linspace(0, last, 30)
    assert last < 8.9
    drawn = interpolate.BSpline([0] * 4 + [2] + [9] * 4, values, 3)
    np.testing.assert_allclose(log_baseline(sim, 1, 1, t), drawn(t), atol=1e-10)


@pytest.mark.parametrize("kind", ["weibull", "piecewise", "spline"])
def test_a_default_baseline_has_the_default_rate_as_its_mean(kind):
    sim = simulate(200, baseline=[kind, 0.3], strata=2, seed=8)
    assert sim.baseline[1].isna().all()
    assert sim.baseline[2].tolist() == [0.3, 0.6]
    assert sim.formulas["baseline"] == [kind, "unspecified"]
    t = (np.arange(20_000) + 0.5) / 4000
    assert np.exp(log_baseline(sim, 1, 2, t)).mean() == pytest.approx(0.1, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": "gompertz"}, "baseline must be"),
        ({"baseline": ["weibull"] * 3}, "3 entries, but causes is 2"),
        ({"baseline": ["weibull", -1]}, "positive rate"),
        ({"baseline": "weibull", "params": {"baseline1.shape": 0}}, "must be positive"),
        ({"baseline": "weibull", "params": {"baseline1.shape": 1e3}}, "too large"),
        ({"baseline": "weibull", "knots": 2}, "has no knots"),
        ({"baseline": "spline", "knots": [2, 5]}, "between 0 and 5"),
        ({"baseline": "spline", "strata": 1000}, "fewer strata"),
        ({"transformation": -1}, "transformation must be"),
        ({"transformation": 1, "causes": 2}, "one cause"),
        ({"transformation": 1, "max_entry": 2}, 'truncation="population"'),
        ({"truncation": "population"}, "Give max_entry"),
        ({"interval_censored": True}, "parametric baseline"),
        ({"interval_censored": "yes", "baseline": "weibull"}, "True or False"),
        ({"interval_censored": True, "baseline": "weibull", "causes": 2}, "one cause"),
        ({"interval_censored": True, "baseline": "weibull", "max_entry": 1}, "one row"),
        ({"recurrent": 3}, "from 1 to 2"),
        ({"recurrent": True}, "recurrent must be"),
        ({"recurrent": 1, "transformation": 1}, "proportional hazards"),
        ({"recurrent": 1, "baseline": [1e6, 0.1]}, "recurrences"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(options, message):
    with pytest.raises(JointModelError, match=message):
        simulate(**{"n": 10, "seed": 0, **options})
