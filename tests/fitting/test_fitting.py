"""How a fit runs and ends: hard data, options, threads and progress."""

import re
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jmstats as jm
from jmstats.fitting import climbing
from jmstats.parallel import progress, workers
from jmstats.tables.following import follow_trajectories


def model_of(sim, **changes):
    given = sim.formulas | {"data": sim[0], "surv_data": sim[1]} | changes
    return jm.JointModel.from_formula(**given)


def fit_with_warnings(model, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = model.fit(**options)
    assert {w.category for w in caught} <= {jm.JointModelWarning, jm.ConvergenceWarning}
    assert {w.filename for w in caught} <= {__file__}
    return res, " ".join(str(w.message) for w in caught)


def distance(res, other):
    return ((res.params - other.params) / other.bse).abs().max()


@pytest.fixture(scope="module")
def sim():
    return jm.simulate(300, seed=1)


@pytest.mark.parametrize("association", ["shared", "value", None])
def test_a_level_without_events_of_one_cause(sim, association):
    surv = sim[1].assign(arm=np.where((sim[1].status != 1) & (sim[1].id % 4 == 0), "b", "a"))
    formula = "Surv(time, status) ~ x1 + x2 + arm"
    model = model_of(sim, surv_data=surv, surv_formula=formula, association=association)
    res, said = fit_with_warnings(model)
    assert "The estimate is infinite: cause1.arm[T.b]." in said
    assert "The estimate is infinite" in str(res.summary())
    assert res.converged
    others = res.params.index.drop("cause1.arm[T.b]")
    assert (res.bse[others] < 1).all()
    if association is None:
        # In the limit that arm is simply not at risk of the cause.
        rest = surv[surv.arm == "a"]
        limit = model_of(
            sim, data=sim[0][sim[0].id.isin(rest.id)], surv_data=rest, association=None
        )
        assert res.params["cause1.x1"] == pytest.approx(limit.fit().params["cause1.x1"], abs=1e-5)


@pytest.mark.parametrize(
    ("params", "words"),
    [
        ({"var(t)": 0}, "cannot be told from zero: var(t)"),
        ({"cov(Intercept,t)": 0.35355}, "cannot be told from ±1: cov(Intercept,t)"),
    ],
)
def test_a_variance_at_its_limit(params, words):
    sim = jm.simulate(300, params=params, seed=1)
    res, said = fit_with_warnings(model_of(sim))
    assert words in said
    assert res.converged
    errors = ((res.params - sim.params) / res.bse).filter(regex="long|cause")
    assert errors.abs().max() < 4


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("random", ["~ 1 | id", "~ t | id"])
def test_one_visit_a_subject(seed, random):
    sim = jm.simulate(300, seed=seed)
    visits = sim[0].sample(frac=1, random_state=1).groupby("id").head(1)
    res, said = fit_with_warnings(model_of(sim, data=visits, random=random))
    assert "cannot tell sigma2 from var(Intercept)" in said
    assert res.params["long.Intercept"] == pytest.approx(10, abs=0.5)


@pytest.mark.parametrize("seed", range(4))
def test_five_events_in_all(seed):
    _, surv = sim = jm.simulate(300, seed=seed)
    kept = surv[surv.status > 0].sample(5, random_state=1).index
    few = surv.assign(status=surv.status.where(surv.index.isin(kept), 0))
    res, said = fit_with_warnings(model_of(sim, surv_data=few))
    assert "events for 4 coefficients (cause1.x1" in said
    assert res.params["long.x2"] == pytest.approx(-1.5, abs=4 * res.bse["long.x2"])


@pytest.mark.parametrize("seed", range(4))
def test_twenty_subjects(seed):
    res, said = fit_with_warnings(model_of(jm.simulate(20, seed=seed)))
    assert "20 subjects for 15 parameters" in said
    assert np.isfinite(res.params).all()


@pytest.mark.parametrize(
    "ids", [[17, 72, 140, 141, 180, 191, 250, 257], [65, 128, 138, 171, 175, 176, 206, 291]]
)
def test_residual_variances_that_collapse(pbc, ids):
    long, surv = (table[table.id.isin(ids)] for table in pbc)
    formulas = "log(bili) ~ age", "Surv(years, death) ~ 1", "~ 1 | id"
    long = long.groupby("id").head(1)
    res, said = fit_with_warnings(
        jm.JointModel.from_formula(*formulas, long, surv, variance_formula="~ 1"), maxiter=300
    )
    assert "no subject has" in said.lower() and abs(res.llf) < 1000


@pytest.mark.parametrize("seed", range(6))
def test_a_collapse_is_survived_whatever_the_rounding(pbc, seed):
    long, surv = (table[table.id.isin([17, 72, 140, 141, 180, 191, 250, 257])] for table in pbc)
    long = long.groupby("id").head(1)
    long = long.assign(bili=long.bili * np.random.default_rng(seed).normal(1, 1e-13, 8))
    formulas = "log(bili) ~ age", "Surv(years, death) ~ 1", "~ 1 | id"
    model = jm.JointModel.from_formula(*formulas, long, surv, variance_formula="~ 1")
    assert fit_with_warnings(model, maxiter=300)[0].llf == pytest.approx(-16.8095, abs=0.01)


def test_a_fit_that_runs_out_of_passes_says_so(sim):
    with pytest.warns(jm.ConvergenceWarning, match="did not converge: it reached maxiter=3"):
        res = model_of(sim).fit(maxiter=3)
    assert (res.converged, res.n_iter) == (False, 3)
    assert "did not converge" in str(res.summary())


@pytest.mark.parametrize("method", ["standard", "pseudo-adaptive"])
def test_a_rule_that_is_too_coarse_says_by_how_much(pbc, method):
    model = jm.JointModel.from_formula(
        "logbili ~ year", "Surv(years, status) ~ age", "~ year | id", *pbc
    )
    res, said = fit_with_warnings(model, method=method)
    name, here, there = re.search(r"too coarse .*: (\S+) is (\S+), against (\S+) at", said).groups()
    assert float(here) == pytest.approx(res.params[name], rel=1e-3)
    assert float(there) == pytest.approx(model.fit().params[name], rel=1e-3)


def test_the_likelihood_never_falls(pbc):
    model = jm.JointModel.from_formula(
        "logbili ~ year", "Surv(years, status) ~ age", "~ year | id", *pbc
    )
    history = model.fit().history
    assert {"EM", "quasi-Newton", "check"} <= set(history.step)
    assert history.llf[history.step != "rejected"].diff().min() > -0.01


@pytest.mark.parametrize("tol", [0.1, 1e-3, 1e-5])
def test_tol_is_the_distance_to_the_maximum(sim, tol):
    model = model_of(sim)
    assert distance(model.fit(tol=tol), model.fit(tol=1e-8, quadpoint=25)) < tol


def test_start_params_by_name_or_in_order(sim):
    model = model_of(sim)
    res = model.fit()
    for start in (res.params, res.params.to_numpy(), {"assoc1.t": -2.0, "sigma2": 9}):
        assert distance(model.fit(start_params=start), res) < 0.002
    assert model.fit(start_params=res.params).history.llf[0] == pytest.approx(res.llf, abs=0.5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "adaptiv"}, "Did you mean 'adaptive'"),
        ({"quadpoint": 2.5}, "quadpoint must be a whole number"),
        ({"quadpoint": 500}, "The limits are 160 a dimension"),
        ({"tol": 0}, "tol must be a positive number"),
        ({"maxiter": 0}, "maxiter must be a whole number"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"progress": "yes"}, "progress must be"),
        ({"start_params": [1, 2]}, "must be 15 finite numbers"),
        ({"start_params": {"long.time": 1}}, "'long.time', which this model lacks"),
        ({"start_params": {"sigma2": -1}}, "must be above 0"),
        ({"start_params": {"cov(Intercept,t)": 9}}, "positive definite"),
    ],
)
def test_bad_options_are_refused(sim, options, words):
    with pytest.raises(jm.JointModelError, match=words):
        model_of(sim).fit(**options)


def test_quadrature_in_too_many_dimensions_is_refused_at_once():
    sim = jm.simulate(100, markers=4, seed=1)
    with pytest.raises(jm.JointModelError, match="26 random effects, and the limit is 24"):
        model_of(jm.simulate(100, markers=13, association="value", seed=1))
    with pytest.raises(jm.JointModelError, match="quadpoint=6 in 8 dimensions"):
        model_of(sim).fit(method="pseudo-adaptive")


def test_a_large_fit_is_the_same_on_any_threads_and_from_either_start(monkeypatch):
    model = model_of(jm.simulate(40_000, seed=2))
    one, three = model.fit(n_jobs=1), model.fit(n_jobs=3)
    assert_array_equal(one.params, three.params)
    assert_array_equal(one.cov_params(), three.cov_params())
    assert one.n_iter < 10
    monkeypatch.setattr(climbing, "_SUBSAMPLE_FROM", np.inf)
    assert distance(one, model.fit()) < 0.002


@pytest.mark.parametrize(
    ("mean", "random", "associations"),
    [
        ("year * trt", "year", ["value"]),
        ("ns(year, 3) * sex", "year", ["value", "slope"]),
        ("year + pmax(year - 3, 0)", "year + pmax(year - 3, 0)", ["slope"]),
        ("sqrt(year) + I(year >= 4)", "sqrt(year)", ["deviation"]),
    ],
)
def test_the_grid_of_times_gives_the_sum_over_every_event_time(pbc, mean, random, associations):
    model = jm.JointModel.from_formula(
        f"logbili ~ {mean}",
        "Surv(years, death) ~ age",
        f"~ {random} | id",
        *pbc,
        association=associations,
    )
    res = model.fit()
    assert len(res._fit.optimum.likelihood.cohort.association_designs.grid.nodes) < 100
    model._data.cohort, _ = follow_trajectories(
        model._data.cohort, model._spec, model._data.study.subject_table, exact=True
    )
    assert len(model._data.cohort.association_designs.grid.nodes) == 137
    exact = model.fit(start_params=res.params)
    assert distance(res, exact) < 0.002
    assert_allclose(res.bse, exact.bse, rtol=1e-3)
    assert_allclose(res.baseline_hazard.hazard, exact.baseline_hazard.hazard, rtol=2e-3)


def test_a_link_that_all_subjects_share_is_refused(sim):
    with pytest.raises(jm.JointModelError, match="slope of y is the same for all subjects"):
        model_of(sim, random="~ 1 | id", time="t", association="slope")


def test_progress_shows_only_on_a_long_fit_that_someone_watches(sim, capsys, monkeypatch):
    model = model_of(sim)

    def shown(**options):
        model.fit(**options)
        return "Fitting" in capsys.readouterr().err

    assert shown(progress=True)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.0)
    assert not shown()
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert shown()
    assert not shown(progress=False)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 3600.0)
    assert not shown()


def test_an_interruption_drops_the_blocks_not_yet_begun():
    begun = []

    def task(number):
        begun.append(number)
        if number == 0:
            raise KeyboardInterrupt
        np.sort(np.random.default_rng(number).random(200_000))

    with pytest.raises(KeyboardInterrupt), workers.threads(2) as mapper:
        list(mapper(task, range(2000)))
    assert len(begun) < 2000


def test_a_fit_changes_neither_the_tables_nor_the_model(sim):
    before = [table.copy(deep=True) for table in sim]
    model = model_of(sim)
    assert_array_equal(model.fit().params, model.fit().params)
    for table, copy in zip(sim, before, strict=True):
        pd.testing.assert_frame_equal(table, copy)
