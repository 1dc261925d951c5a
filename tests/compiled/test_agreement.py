"""The kernels against the NumPy code that they stand in for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jmstats as jm
from jmstats.fitting.curvature import observed_curvature

DESIGNS = {
    "the paper's": {},
    "no association": {"association": None},
    "one effect": {"causes": 3, "random_effects": 1},
    "three markers": {"markers": 3},
    "three causes": {"markers": 2, "causes": 3},
    "rows": {"max_entry": 2, "strata": 2, "time_varying": True},
    "variance": {"variance_model": True},
    "value": {"association": "value"},
    "value and slope": {"association": ["value", "slope"], "time_varying": True},
    "deviation": {"association": "deviation", "causes": 1},
    "weibull": {"baseline": "weibull", "association": "value"},
    "odds": {"transformation": 1},
    "interval": {"interval_censored": True, "baseline": "weibull"},
    "population": {"max_entry": 2, "truncation": "population", "causes": 1},
    "recurrent": {"recurrent": 1},
    "binary": {"family": "binomial", "trials": 4, "association": "value"},
    "counts": {"family": "negative-binomial", "random_effects": 1},
    "grades": {"family": "ordinal", "random_effects": 1},
    "student": {"family": "student", "random_effects": 1},
    "points": {"markers": 4, "causes": 1, "association": "value", "visit_spacing": 0.5},
    "points and visits": {"markers": 2, "family": ["poisson", "binomial"], "association": "value"},
}


def build(n, **design):
    long, surv = sim = jm.simulate(n, seed=4, **design)
    return jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.filterwarnings("ignore::jmstats.errors.JointModelWarning")
def test_a_pass_agrees_within_1e_8_standard_errors(design, use):
    use("numba")
    # No multiple of the lanes, so that the last of them are partly filled.
    optimum = build(301, **DESIGNS[design]).fit(cov_type="opg", tol=0.05)._fit.optimum.run_by(map)
    point = optimum.point + np.random.default_rng(0).normal(0, 0.02, len(optimum.point))
    ours = optimum.likelihood.evaluate(point, optimum.state, posteriors=True)
    use("numpy")
    plain = optimum.likelihood.evaluate(point, optimum.state, posteriors=True)

    assert ours.orders == plain.orders
    assert ours.llf == pytest.approx(plain.llf, abs=1e-8)
    metric = optimum.metric
    assert metric.length(metric.solve(plain.gradient)) > 0.1
    assert metric.length(metric.solve(ours.gradient - plain.gradient)) < 1e-8
    for name in ("scores", "mean", "covariance"):
        assert_allclose(*(getattr(each.posteriors, name) for each in (ours, plain)), atol=1e-8)


@pytest.mark.parametrize("design", ["the paper's", "one effect", "rows", "no association"])
def test_the_information_agrees(design, use):
    use("numba")
    optimum = build(301, **DESIGNS[design]).fit(cov_type="opg")._fit.optimum.run_by(map)
    ours = observed_curvature(optimum).information
    use("numpy")
    assert_allclose(ours, observed_curvature(optimum).information, atol=1e-8 * ours.max())


@pytest.mark.parametrize("design", ["the paper's", "value", "variance"])
def test_whole_fits_agree_and_name_their_engine(design, use, tmp_path):
    model, fits = build(7000 if design == "the paper's" else 400, **DESIGNS[design]), {}
    for engine in ("numba", "NumPy"):
        use(engine.lower())
        fits[engine] = model.fit()
    for engine, res in fits.items():
        res.save(tmp_path / engine)
        for each in (res, jm.load(tmp_path / engine)):
            assert f"Engine: {engine}" in " ".join(str(each.summary()).split())
    ours, plain = fits.values()
    assert_allclose((ours.params - plain.params) / plain.bse, 0, atol=1e-6)
    assert_allclose(ours.bse, plain.bse, rtol=1e-5)


def test_threads_change_no_digit(use):
    use("numba")
    model = build(40_000)
    one, two = (model.fit(n_jobs=count) for count in (1, 2))
    assert_array_equal(one.params, two.params)
    assert_array_equal(one.cov_params(), two.cov_params())
