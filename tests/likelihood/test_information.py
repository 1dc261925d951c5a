"""The Hessian in closed form against differences of the gradient."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmstats as jm
from jmstats.fitting.curvature import differenced_products
from jmstats.likelihood.information import has_closed_form, information_products

DESIGNS = {
    "the paper's": {},
    "one effect": {"causes": 3, "random_effects": 1},
    "one cause": {"causes": 1},
    "three markers": {"markers": 3, "random_effects": 1},
    "rows": {"max_entry": 2, "strata": 2, "time_varying": True},
}


def optimum_of(long, surv, formulas):
    model = jm.JointModel.from_formula(**formulas, data=long, surv_data=surv)
    return model.fit(cov_type="opg", quadpoint=15)._fit.optimum.run_by(map)


def assert_same_products(optimum):
    assert has_closed_form(optimum.likelihood, optimum.state)
    size, whole = optimum.layout.size, len(optimum.point)
    directions = np.vstack([np.eye(size, whole), np.random.default_rng(0).normal(size=(3, whole))])
    found = directions @ information_products(optimum.likelihood, optimum.state)(directions).T
    wanted = directions @ differenced_products(optimum)(directions).T
    scale = np.sqrt(np.outer(np.diag(wanted), np.diag(wanted)))
    assert_allclose(found / scale, wanted / scale, atol=1e-5)


@pytest.mark.parametrize("design", DESIGNS)
def test_simulated_cohorts(design):
    long, surv = sim = jm.simulate(400, seed=2, **DESIGNS[design])
    assert_same_products(optimum_of(long, surv, sim.formulas))


@pytest.mark.parametrize("random", ["~ year | id", "~ year || id"])
def test_strong_associations_and_ties(pbc, random):
    long, surv = pbc
    formulas = {
        "long_formula": "logbili ~ year * sex",
        "surv_formula": "Surv(years, status) ~ age",
        "random": random,
    }
    assert_same_products(optimum_of(long, surv.assign(years=np.ceil(surv.years)), formulas))


@pytest.mark.parametrize(
    "design",
    [
        {"association": "value"},
        {"baseline": "weibull"},
        {"transformation": 1},
        {"variance_model": True},
        {"recurrent": 1},
        {"max_entry": 2, "truncation": "population", "causes": 1},
        {"markers": 2},
        {"association": None},
    ],
    ids=" ".join,
)
@pytest.mark.filterwarnings("ignore::jmstats.errors.ConvergenceWarning")
def test_other_models_take_differences(design):
    long, surv = sim = jm.simulate(300, seed=2, **design)
    model = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv)
    optimum = model.fit(cov_type="opg")._fit.optimum
    assert not has_closed_form(optimum.likelihood, optimum.state)
