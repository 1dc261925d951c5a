"""Every family meets some of the links, baselines and event data, and each of those some families.

They are separate units, so a fault between two of them would show for any such pair.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmstats as jm
from tests.families.laws import FAMILIES, fit

ONE = {"random_effects": 1}
LATE = {"max_entry": 2, "truncation": "population"}
DESIGNS = [
    {"association": "shared", **ONE, "strata": 2, "time_varying": True},
    {"association": None},
    {"association": "slope", "causes": 1},
    {"association": "deviation", "baseline": "piecewise", **ONE},
    {"association": "value", "baseline": "spline", "knots": 1, "causes": 1, **ONE},
    {"association": "value", "transformation": 1, **ONE},
    {"association": "value", "baseline": "weibull", "interval_censored": True, **ONE},
    {"association": "value", "causes": 1, **LATE, **ONE},
    {"recurrent": 1, "baseline": [0.4, 0.1], **ONE},
    {"markers": 2, "causes": 1, **ONE},
    {"association": "shared", "baseline": "weibull", "max_entry": 2, **ONE},
]
PAIRS = [(name, (j + k) % len(DESIGNS)) for j, name in enumerate(FAMILIES) for k in (0, 5)]


def assert_works(sim):
    res = fit(sim)
    assert res.converged
    assert ((res.params - sim.params) / res.bse).abs().max() < 4
    assert_allclose(res.predict_random_effects(*sim), res.random_effects, atol=3e-3)
    assert_allclose(np.std(res.residuals("quantile", seed=1).to_numpy()), 1, atol=0.06)


@pytest.mark.parametrize(("name", "design"), PAIRS)
def test_the_fit_finds_the_truth_and_predicts_its_own_effects(name, design):
    options = FAMILIES[name][0] | DESIGNS[design]
    if options.get("markers") and options.pop("params", None):
        options["params"] = {"y1.Intercept": 1.5, "y2.Intercept": 2}
    assert_works(jm.simulate(400, visit_spacing=0.5, seed=1, **options))


@pytest.mark.parametrize("association", ["shared", "value"])
def test_normal_markers_beside_others(association):
    family = ["binomial", "gaussian", "poisson"]
    design = {"association": association, "causes": 1, "visit_spacing": 0.5, **ONE}
    assert_works(jm.simulate(300, family=family, seed=1, **design))


def test_the_order_of_the_markers_the_rows_and_the_threads_does_not_matter():
    sim = jm.simulate(200, family=["gaussian", "ordinal"], visit_spacing=0.5, seed=2, **ONE)
    res, turned = fit(sim), {k: v[::-1] for k, v in sim.formulas.items() if isinstance(v, list)}
    long, surv = (table.sample(frac=1, random_state=1) for table in sim)
    other = jm.JointModel.from_formula(**sim.formulas | turned, data=long, surv_data=surv)
    other, names = other.fit(n_jobs=2), res.params.index[:-1]
    assert other.llf == pytest.approx(res.llf, abs=1e-3)
    assert_allclose((other.params[names] - res.params[names]) / res.bse[names], 0, atol=2e-3)
