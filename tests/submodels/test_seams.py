"""A family, a baseline, a feature and a rule from outside the package, each one small unit."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jmstats as jm
from jmstats.fitting.climbing import Log
from jmstats.fitting.driver import maximize
from jmstats.integration.rules import StandardRule
from jmstats.submodels.families import FAMILIES
from jmstats.submodels.families.base import Family
from jmstats.submodels.features import FEATURES, Feature
from jmstats.submodels.hazard_forms import FORMS, HazardForm

SD = 0.3


class KnownError(Family):
    """An assay whose error is known, so that the family has no parameter and no EM step."""

    title, is_quadratic = "normal with a known error", True

    def parameters(self, suffix):
        return []

    def terms(self, y, eta, extra):
        yield norm.logpdf(y, eta, SD)
        yield (y - eta) / SD**2

    def weight(self, y, eta, extra):
        return np.array([SD**-2])

    def tail(self, y, eta, extra, upper):
        return norm.sf(y, eta, SD) if upper else norm.cdf(y, eta, SD)

    def variance(self, eta, extra):
        return np.full(len(eta), SD**2)

    def draw(self, eta, extra, rng):
        return rng.normal(eta, SD)


class Gompertz(HazardForm):
    """A hazard that rises or falls exponentially."""

    description, labels = "Gompertz", ("log_rate", "growth")

    def log_hazard(self, values, times):
        return values[0] + values[1] * times

    def gradient(self, values, times):
        return np.array([np.ones(len(times)), times])

    def scaled(self, values, log_factor):
        return values + log_factor * np.array([1.0, 0.0])

    def constant(self, log_rate):
        return np.array([log_rate, 0.0])

    def from_working(self, working):
        return working / [1, self.axis.typical]

    def to_working(self, values):
        return values * [1, self.axis.typical]

    def cells(self, end):
        return np.linspace(0, end, 20)


@pytest.fixture
def outside_units(monkeypatch):
    monkeypatch.setitem(FAMILIES, "gaussian", KnownError)
    monkeypatch.setitem(FORMS, "weibull", Gompertz)


def fitted(sim, baseline="unspecified", **options):
    formulas = sim.formulas | {"baseline": baseline}
    return jm.JointModel.from_formula(**formulas, data=sim[0], surv_data=sim[1]).fit(**options)


def on_a_grid(p, visits, row, until):
    """One subject's density over a grid of b given survival to `until`, and the hazards there."""
    b = np.linspace(-6, 6, 1201)
    mean = p["long.Intercept"] + p["long.t"] * visits.t + p["long.x2"] * visits.x2
    density = norm.logpdf((visits.y - mean).to_numpy()[:, None], b, SD).sum(axis=0)
    density += norm.logpdf(b, scale=p["var(Intercept)"] ** 0.5)
    levels = [
        p[f"baseline{k}.log_rate"] + p[f"cause{k}.x1"] * row.x1 + p[f"cause{k}.x2"] * row.x2
        for k in (1, 2)
    ]
    hazards = np.exp([levels[k - 1] + p[f"assoc{k}.Intercept"] * b for k in (1, 2)])
    growth = p.filter(like="growth").to_numpy()
    survived = np.expm1(growth * until) / growth @ hazards
    return b, np.exp(density - survived) * 0.01, hazards * np.exp(growth * until)[:, None]


def test_they_fit_and_predict_as_a_sum_over_a_grid_does(outside_units):
    long, surv = sim = jm.simulate(220, random_effects=1, seed=2)
    res = fitted(sim, "weibull", tol=1e-5)
    assert res.converged and "EM" not in set(res.history.step)
    assert "sigma2" not in res.params and "baseline2.log_rate" in str(res.summary())

    llf, p = 0.0, res.params
    for row, (_, visits) in zip(surv.itertuples(), long.groupby("id"), strict=True):
        _, density, hazards = on_a_grid(p, visits, row, row.time)
        llf += np.log(np.sum(density * (hazards[row.status - 1] if row.status else 1)))
    assert res.llf == pytest.approx(llf, abs=1e-4)
    # At the maximum the expected events of each cause add up to the observed.
    assert_allclose(res.residuals("martingale").sum(), 0, atol=1e-3)

    row = next(surv[surv.time > 2].itertuples())
    visits = long[(long.id == row.id) & (long.t <= 2)]
    b, density, _ = on_a_grid(p, visits, row, 2)
    weight = density / density.sum()
    tables = visits, surv[surv.id == row.id]
    risk = res.predict_risk(*tables, landmark=2, times=4)
    later = (on_a_grid(p, visits, row, t)[1:] for t in np.arange(2.01, 4, 0.02))
    right = sum(hazards @ alive for alive, hazards in later) * 0.02 / density.sum()
    assert_allclose(risk[["cif1", "cif2"]].iloc[0], right, atol=2e-4)
    effect = res.predict_random_effects(*tables, landmark=2).iloc[0, 0]
    assert effect == pytest.approx(b @ weight, abs=1e-6)


def test_they_simulate_what_they_fit(outside_units):
    sim = jm.simulate(3000, baseline="weibull", params={"baseline1.growth": 0.3}, seed=3)
    res = fitted(sim, "weibull")
    assert list(res.params.index) == list(sim.params.index)
    assert np.abs((res.params - sim.params) / res.bse).max() < 3.5
    assert res.residuals("marginal", standardize=True).std() == pytest.approx(1, abs=0.03)
    assert_allclose(res.with_cov("opg").bse, res.bse, rtol=0.1)


def test_a_new_feature_is_fitted_predicted_and_simulated(monkeypatch):
    own = Feature("own slope", lambda curve: curve.derivative(), False, sees_constants=False)
    monkeypatch.setitem(FEATURES, "own_slope", own)
    true = {"assoc1.own_slope": 0.8, "assoc2.own_slope": -0.5}
    long, surv = sim = jm.simulate(400, association="own_slope", params=true, seed=4)
    res = fitted(sim)
    assert "own slope" in str(res.summary())
    assert np.abs((res.params - sim.params) / res.bse).max() < 3.5
    # All share the fixed slope, so it only moves the baseline.
    formulas = {**sim.formulas, "association": "slope"}
    slope = jm.JointModel.from_formula(**formulas, data=long, surv_data=surv).fit()
    assert_allclose(res.params, slope.params, atol=1e-3)
    risks = (fit.predict_risk(long, surv, landmark=1, times=3).cif1 for fit in (res, slope))
    assert_allclose(*risks, atol=1e-4)


@dataclass(frozen=True)
class Doubling(StandardRule):
    most: int

    def refined(self, orders):
        return replace(self, order=2 * self.order) if self.order < self.most else None


@pytest.mark.parametrize(("most", "stopped"), [(96, None), (6, "quadrature")])
def test_the_driver_checks_any_rule_by_a_finer_one(most, stopped):
    res = fitted(jm.simulate(300, random_effects=1, seed=5), tol=1e-5)
    exact = res._fit.optimum
    coarse = exact.likelihood.with_rule(Doubling(6, most))
    state = coarse.evaluate(exact.state.point, posteriors=True)
    end = maximize(coarse, state, tol=0.01, maxiter=200, report=Log(200), near=True)
    error = np.abs((coarse.layout.to_user(end.state.point) - res.params) / res.bse).max()
    assert end.stopped == stopped
    assert (error < 0.02) == (stopped is None)
