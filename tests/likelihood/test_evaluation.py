"""The likelihood and its scores against plain sums over subjects, event times and a dense grid."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal, norm

import jmstats as jm
from jmstats.fitting.em import em_step
from jmstats.fitting.pseudo_adaptive import pseudo_adaptive_rule
from jmstats.fitting.start import neutral_parameters, with_baselines
from jmstats.integration.rules import AdaptiveRule, StandardRule
from jmstats.likelihood.evaluation import Likelihood
from jmstats.submodels.layout import Layout

DESIGNS = {
    "shared": {},
    "apart": {"association": None},
    "more causes than effects": {"causes": 3, "random_effects": 1},
    "more effects than causes": {"causes": 1, "markers": 2},
    "variance": {"variance_model": True},
    "intervals": {"max_entry": 2, "strata": 2, "time_varying": True},
    "value and slope": {"association": ["value", "slope"], "time_varying": True},
    "deviation": {"association": "deviation", "strata": 2},
}


def somewhere(design, n=60):
    """A likelihood and a point away from its maximum."""
    long, surv = sim = jm.simulate(n, seed=3, **DESIGNS[design])
    formulas = dict(sim.formulas)
    if design == "value and slope":
        formulas["long_formula"] = "y ~ t * x2"
    cohort = jm.JointModel.from_formula(**formulas, data=long, surv_data=surv)._data.cohort
    likelihood = Likelihood(cohort, Layout(cohort), AdaptiveRule(1e-10, least=9))
    point = with_baselines(likelihood, neutral_parameters(likelihood))
    return likelihood, point + np.random.default_rng(0).normal(scale=0.15, size=len(point))


def assert_gradient_is_the_slope(likelihood, point):
    state = likelihood.evaluate(point)
    size = likelihood.layout.size
    baselines = np.random.default_rng(1).normal(size=(2, len(point))) * (
        np.arange(len(point)) >= size
    )
    for direction in [*np.eye(len(point))[:size], *baselines]:
        up, down = (
            likelihood.evaluate(point + h * direction, state, adapt=False).llf
            for h in (1e-5, -1e-5)
        )
        assert (up - down) / 2e-5 == pytest.approx(state.gradient @ direction, abs=2e-5)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_gradient_is_the_slope_of_the_likelihood(design):
    assert_gradient_is_the_slope(*somewhere(design))


@pytest.mark.parametrize("design", ["shared", "deviation"])
def test_the_papers_rules_have_their_own_exact_gradients(design):
    likelihood, point = somewhere(design)
    for rule in (StandardRule(4), pseudo_adaptive_rule(likelihood, point, 3)):
        assert_gradient_is_the_slope(likelihood.with_rule(rule), point)


@pytest.mark.parametrize("design", DESIGNS)
def test_em_steps_climb(design):
    likelihood, point = somewhere(design, n=150)
    state = likelihood.evaluate(point, posteriors=True)
    for _ in range(5):
        before, state = state, likelihood.evaluate(em_step(likelihood, state), posteriors=True)
        assert state.llf > before.llf


def test_llf_and_the_standard_errors_of_eq_8_by_double_loops():
    long, surv = sim = jm.simulate(70, random_effects=1, seed=5)
    surv = surv.assign(time=np.ceil(surv.time * 2) / 2).sample(frac=1, random_state=0)
    res = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv).fit(tol=1e-7)
    p, baseline = res.params, res.baseline_hazard
    b = np.linspace(-7, 7, 1401)
    llf, marker_scores, weights, relative, features = 0.0, [], [], [], []
    for row in surv.itertuples():
        visits = long[long.id == row.id]
        x = np.column_stack([np.ones(len(visits)), visits.t, visits.x2])
        errors = (visits.y.to_numpy() - x @ res.fe_params)[:, None] - b
        density = norm.logpdf(errors, scale=p.sigma2**0.5).sum(axis=0)
        density += norm.logpdf(b, scale=p["var(Intercept)"] ** 0.5)
        w = np.array([np.full_like(b, row.x1), np.full_like(b, row.x2), b])
        e = [np.exp(p.filter(regex=f"(cause|assoc){k}").to_numpy() @ w) for k in (1, 2)]
        for jump in baseline[baseline.time <= row.time].itertuples():
            density -= jump.hazard * e[jump.cause - 1]
            if (jump.time, jump.cause) == (row.time, row.status):
                density += np.log(jump.hazard * e[jump.cause - 1])
        llf += np.log(np.exp(density).sum() * 0.01)
        weight = np.exp(density) / np.exp(density).sum()
        variances = [(errors**2 / p.sigma2 - 1).sum(axis=0), b**2 / p["var(Intercept)"] - 1]
        variances = np.array(variances) / (2 * p[["sigma2", "var(Intercept)"]].to_numpy()[:, None])
        marker_scores.append(np.vstack([x.T @ errors / p.sigma2, variances]) @ weight)
        weights.append(weight), relative.append(e), features.append(w)
    assert res.llf == pytest.approx(llf, abs=1e-6)

    hazard_scores = np.zeros((len(surv), 2, 3))
    for jump in baseline.itertuples():
        k, risk_set_sums = jump.cause - 1, np.flatnonzero(surv.time >= jump.time)
        plain = {i: relative[i][k] @ weights[i] for i in risk_set_sums}
        tilted = {i: features[i] @ (relative[i][k] * weights[i]) for i in risk_set_sums}
        mean = sum(tilted.values()) / sum(plain.values())
        assert jump.hazard == pytest.approx(jump.events / sum(plain.values()), rel=1e-6)
        for i in risk_set_sums:
            hazard_scores[i, k] -= jump.hazard * (tilted[i] - plain[i] * mean)
            if (surv.time.iloc[i], surv.status.iloc[i]) == (jump.time, jump.cause):
                hazard_scores[i, k] += features[i] @ weights[i] - mean
    marker_scores = np.array(marker_scores)
    scores = np.hstack(
        [
            marker_scores[:, :3],
            hazard_scores[:, :, :2].reshape(-1, 4),
            hazard_scores[:, :, 2],
            marker_scores[:, 3:],
        ]
    )
    assert_allclose(
        res.with_cov("opg").cov_params(), np.linalg.inv(scores.T @ scores), rtol=1e-4, atol=1e-7
    )


def test_llf_of_value_and_slope_by_a_sum_over_every_event_time():
    long, surv = jm.simulate(60, association=["value", "slope"], max_entry=1, strata=2, seed=8)
    res = jm.JointModel.from_formula(
        "y ~ t * x2 + I(t^2)",
        "Surv(entry, time, status) ~ x1 + strata(stratum)",
        "~ t | id",
        long,
        surv,
        association=["value", "slope"],
    ).fit(cov_type="observed", tol=1e-5)
    p, baseline = res.params, res.baseline_hazard
    axis = np.linspace(-6, 6, 121)
    b = np.linalg.cholesky(res.cov_re) @ np.array(np.meshgrid(axis, axis)).reshape(2, -1)
    cell = 0.01 * np.linalg.det(res.cov_re) ** 0.5
    llf = 0.0
    for row in surv.itertuples():
        start = p["long.Intercept"] + p["long.x2"] * row.x2 + b[0]
        rate, bend = p["long.t"] + p["long.t:x2"] * row.x2 + b[1], p["long.I(t^2)"]
        density = multivariate_normal.logpdf(b.T, cov=res.cov_re)
        for t, y in long.loc[long.id == row.id, ["t", "y"]].to_numpy():
            density += norm.logpdf(y, start + rate * t + bend * t**2, p.sigma2**0.5)
        own = baseline[baseline.stratum == f"stratum={row.stratum}"]
        for jump in own[(own.time > row.entry) & (own.time <= row.time)].itertuples():
            t, k = jump.time, jump.cause
            log_hazard = np.log(jump.hazard) + p[f"cause{k}.x1"] * row.x1
            log_hazard += p[f"assoc{k}.value"] * (start + rate * t + bend * t**2)
            log_hazard += p[f"assoc{k}.slope"] * (rate + 2 * bend * t)
            density += log_hazard * ((t, k) == (row.time, row.status)) - np.exp(log_hazard)
        llf += np.log(np.exp(density).sum() * cell)
    assert res.llf == pytest.approx(llf, abs=1e-4)
