"""Quasi-Monte Carlo, for many random effects."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jmstats as jm
from jmstats.fitting import options
from jmstats.likelihood import integrand
from tests.test_event_references import FIXTURES, pbc_tables


def build(sim, long=None, surv=None):
    tables = {
        "data": sim[0] if long is None else long,
        "surv_data": sim[1] if surv is None else surv,
    }
    return jm.JointModel.from_formula(**sim.formulas, **tables)


@cache
def eight_effects():
    sim = jm.simulate(600, markers=4, causes=1, association="value", visit_spacing=0.5, seed=1)
    return build(sim).fit(cov_type="opg", n_jobs=1), sim


def test_it_is_chosen_without_an_option_and_reports_its_error():
    res, sim = eight_effects()
    assert res.converged and np.abs((res.params - sim.params) / res.bse).max() < 3.5
    assert "quasi-Monte Carlo (256 points a subject, error 0.00" in " ".join(
        str(res.summary()).split()
    )


def test_it_is_the_same_for_any_threads_and_order_of_rows():
    res, (long, surv) = eight_effects()
    sim = eight_effects()[1]
    assert_array_equal(build(sim).fit(cov_type="opg", n_jobs=2).params, res.params)
    shuffled = build(sim, *(table.sample(frac=1, random_state=1) for table in (long, surv)))
    assert_allclose((shuffled.fit(cov_type="opg").params - res.params) / res.bse, 0, atol=1e-6)


@pytest.mark.parametrize(
    "design",
    [
        {"family": "binomial", "trials": 4, "association": "value"},
        {"family": "poisson", "recurrent": 2, "random_effects": 1},
        {"association": "value", "max_entry": 2, "truncation": "population", "causes": 1},
        {"association": "value", "transformation": 1, "baseline": "weibull"},
    ],
    ids=lambda design: " ".join(design),
)
@pytest.mark.slow
def test_it_agrees_with_the_product_rule(design, monkeypatch):
    long, surv = sim = jm.simulate(200, visit_spacing=0.5, seed=2, **design)
    exact, asked = build(sim).fit(), {"landmark": 2, "times": 4}
    tables = long[long.id <= 5], surv[surv.id <= 5]
    risk = exact.predict_risk(*tables, **asked)
    for module in (options, integrand):
        monkeypatch.setattr(module, "is_too_large", lambda *_: True)
    monkeypatch.setattr("jmstats.tables.study._FEW_EFFECTS", 0)
    monkeypatch.setattr("jmstats.integration.risk_nodes.MOST_PRODUCT_DIMENSIONS", 0)
    res = build(sim).fit()
    assert "quasi-Monte Carlo" in str(res.summary())
    assert_allclose((res.params - exact.params) / exact.bse, 0, atol=0.02)
    assert_allclose(res.bse, exact.bse, rtol=0.02)
    assert res.llf == pytest.approx(exact.llf, abs=0.1)
    assert_allclose(res.predict_risk(*tables, **asked).cif1, risk.cif1, atol=2e-3)


@pytest.mark.slow
def test_five_markers_of_the_pbc_data():
    reference = json.loads((FIXTURES / "pbc_five_reference.json").read_text())
    long, surv = pbc_tables()
    markers = long[["logbili", "albumin"]]
    long = long.assign(
        t=long.year / 5, **((markers - markers.mean()) / markers.std()).add_prefix("z")
    )
    surv = surv.assign(exit=surv.years / 5, zage=(surv.age - 50) / 10)
    with pytest.warns(jm.ConvergenceWarning, match="singular.*rank cannot be told from") as said:
        res = jm.JointModel.from_formula(**reference["model"], data=long, surv_data=surv).fit()
    exact = reference["exact"]
    params, bse = pd.Series(exact["params"]), pd.Series(exact["bse_observed"])
    assert len(said) == 1 and res.converged and res.bse.notna().all()
    assert_allclose((res.params[params.index] - params) / bse, 0, atol=0.05)
    assert res.llf == pytest.approx(exact["llf"], abs=0.3)
    # The likelihood itself contradicts the reference's errors of these three. Along the direction
    # that one standard error of a coefficient takes, its curvature must be 1.
    disputed = [f"assoc1.{marker}.value" for marker in ("zlogbili", "zalbumin", "ascites")]
    assert_allclose(res.bse[bse.index.drop(disputed)], bse.drop(disputed), rtol=0.03)
    optimum = res._fit.optimum
    likelihood = optimum.likelihood.with_rule(replace(optimum.likelihood.rule, series=3))
    here = likelihood.evaluate(optimum.point, optimum.state)
    for name in disputed:
        step = np.linalg.solve(optimum.layout.jacobian(optimum.point), res.cov_params()[name])
        step *= 0.1 / res.bse[name]
        sides = [likelihood.evaluate(optimum.point + s, here, adapt=False) for s in (step, -step)]
        curvature = (2 * here.llf - sum(side.llf for side in sides)) / 0.1**2
        assert curvature == pytest.approx(1, abs=0.05)
