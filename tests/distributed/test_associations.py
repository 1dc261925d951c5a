"""Formulas of association, tt(), locf() and many effects give on Dask what they do in memory."""

import dask
import pytest
from numpy.testing import assert_allclose

import jmstats as jm
from tests.distributed.splitting import assert_same_fit, build, split

DESIGNS = {
    "doses": {"association": "value(lag=0.5) + area(window=2)", "dose": True},
    "products": {"association": "value + value:x2 + slope:t", "tt": "x1:log1p(t)"},
    "tt alone": {"association": None, "tt": "x3:t", "time_varying": True},
    "probability": {"association": "value(scale='response')", "family": "binomial", "trials": 5},
    "eight effects": {"association": "value", "markers": 4, "independent_markers": True},
}


@pytest.fixture(autouse=True)
def small_parts():
    with dask.config.set({"scheduler": "sync", "jmstats.partition-subjects": 100}):
        yield


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.slow
def test_the_fit_and_its_predictions(name):
    long, surv = sim = jm.simulate(250, causes=1, visit_spacing=0.5, seed=1, **DESIGNS[name])
    wanted = build(long, surv, sim.formulas).fit(tol=2e-4, cov_type="opg")
    res = build(split(long), split(surv), sim.formulas).fit(tol=2e-4, cov_type="opg")
    assert len(res._fit.split.cohort.parts) > 1
    assert_same_fit(res, wanted)
    ours, theirs = res.residuals("schoenfeld").compute(), wanted.residuals("schoenfeld")
    assert_allclose(ours.sort_values("time"), theirs.sort_values("time"), atol=0.01)
    tables, asked = (long[long.id < 20], surv[surv.id < 20]), {"landmark": 1, "times": 3}
    risk = res.predict_risk(*map(split, tables), **asked).compute().sort_values("id")
    assert_allclose(risk.cif1, wanted.predict_risk(*tables, **asked).cif1, atol=1e-3)


def test_a_missing_dose_is_refused():
    long, surv = sim = jm.simulate(100, seed=1, **DESIGNS["doses"])
    long = long.assign(dose=long.dose.mask(long.t == 2))
    with pytest.raises(jm.JointModelError, match="Fill it in beforehand"):
        build(split(long), split(surv), sim.formulas)
