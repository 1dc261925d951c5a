"""The search ends at the highest maximum within reach, and keeps what it has gained."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jmstats as jm
from jmstats.fitting import second_look

LONG, SURV = jm.datasets.load_pbc()


def pbc(marker="log(bili) ~ year", survival="Surv(years, death) ~ age", long=LONG, **more):
    given = {"random": "~ year | id", "data": long, "surv_data": SURV} | more
    return jm.JointModel.from_formula(marker, survival, **given)


def fit(model, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = model.fit(n_jobs=1, cov_type="opg", **options)
    return res, " ".join(str(warning.message) for warning in caught)


def sparse_cohort(seed, n=50):
    """Most subjects have one visit, so that the likelihood has long ridges."""
    rng = np.random.default_rng(seed)
    level, slope = rng.normal(size=(2, n)) * [[1.0], [0.4]]
    time, end = rng.exponential(7 * np.exp(-0.7 * (level + slope))), rng.uniform(2, 5, n)
    surv = pd.DataFrame({"id": range(n), "time": np.minimum(time, end), "status": time <= end})
    again = np.flatnonzero(rng.random(n) < 0.25)
    ids, t = np.r_[:n, again], np.r_[np.zeros(n), rng.uniform(0, surv.time[again])]
    y = level[ids] + slope[ids] * t + 0.5 * rng.normal(size=len(t))
    return pd.DataFrame({"id": ids, "t": t, "y": y}), surv


def model_of(long, surv):
    return jm.JointModel.from_formula("y ~ t", "Surv(time, status) ~ 1", "~ t | id", long, surv)


MODELS = {
    "shared": lambda: pbc(survival="Surv(years, status) ~ age"),
    "value and slope": lambda: pbc(association=["value", "slope"]),
    "deviation, strata": lambda: pbc(
        survival="Surv(years, death) ~ age + strata(sex)", association="deviation"
    ),
    "matched pairs": lambda: pbc(
        survival="Surv(years, death) ~ age + strata(pair)",
        random="~ 1 | id",
        surv_data=SURV.assign(pair=SURV.id // 2),
    ),
    "delayed entry": lambda: pbc(survival="Surv(years / 4, years, death) ~ age"),
    "variance model": lambda: pbc(variance_formula="~ year"),
    "two markers": lambda: pbc(["log(bili) ~ year", "albumin ~ year"]),
    "substudy": lambda: pbc(long=LONG[LONG.id % 4 == 1], association="value"),
    "singular": lambda: model_of(*jm.simulate(300, params={"var(t)": 0}, seed=1)),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_starts_once_and_knows_its_own_estimates(name):
    model = MODELS[name]()
    res, _ = fit(model)
    assert res.converged and res.n_iter <= 40
    assert list(res.history.step).count("start") == 1
    again, _ = fit(model, start_params=res.params)
    assert again.converged and again.n_iter <= 15
    assert again.llf == pytest.approx(res.llf, abs=0.005)


@pytest.mark.parametrize("method", ["pseudo-adaptive", "standard"])
def test_so_does_a_fit_by_one_of_the_papers_rules(method):
    model = pbc()
    res, _ = fit(model, method=method)
    again, _ = fit(model, method=method, start_params=res.params)
    assert again.n_iter <= 15 and again.llf == pytest.approx(res.llf, abs=0.005)


def test_the_grid_is_refined_on_the_way_where_hazards_grow_steep():
    res, _ = fit(MODELS["substudy"]())
    steps = res.history[res.history.step != "rejected"]
    assert "grid" in set(steps.step) and steps.llf.diff().min() > -0.5


def test_a_small_fit_is_within_tol_by_the_observed_curvature():
    model = model_of(*sparse_cohort(19))
    res, exact = model.fit(), model.fit(tol=1e-6)
    assert ((res.params - exact.params) / exact.bse).abs().max() < 5e-4


def test_a_higher_maximum_is_kept_whatever_the_units_and_the_order(monkeypatch):
    long, surv = sparse_cohort(3)
    res, said = fit(model_of(long, surv))
    assert "more than one maximum" in said and "other start" in set(res.history.step)
    assert res.n_iter == len(res.history) and res.history.llf.iloc[-1] == pytest.approx(res.llf)
    long, surv = long.assign(y=100 * long.y + 7, t=365 * long.t), surv.assign(time=365 * surv.time)
    other, _ = fit(model_of(long[::-1], surv[::-1]))
    assert other.llf + len(long) * np.log(100) == pytest.approx(res.llf, abs=0.005)
    monkeypatch.setattr(second_look, "_is_doubtful", lambda *_: False)
    assert fit(model_of(long, surv))[0].llf < other.llf - 0.05


def test_an_ordinary_fit_takes_no_second_look():
    assert fit(pbc())[0]._fit.optimum.curvature is None


def test_a_deviation_reads_no_fixed_effect_between_visits():
    long = LONG.assign(male_years=LONG.year * (LONG.sex == "m"))
    ready_made = pbc("log(bili) ~ year + sex + male_years", long=long, association="deviation")
    written_out = pbc("log(bili) ~ year * sex", association="deviation")
    patient = {"data": long[long.id == 3], "surv_data": SURV[SURV.id == 3]}
    risks = [
        model.fit().predict_risk(**patient, landmark=2, times=[5]).to_numpy(float)
        for model in (ready_made, written_out)
    ]
    np.testing.assert_allclose(*risks, atol=1e-4)
    with pytest.raises(jm.JointModelError, match=r"'male_years' changes .* 'deviation'"):
        pbc("log(bili) ~ year + male_years", long=long, association="slope")


def test_the_deviation_of_a_random_intercept_needs_no_time():
    deviation, shared = (
        pbc(random="~ 1 | id", association=association).fit()
        for association in ("deviation", "shared")
    )
    np.testing.assert_allclose(deviation.params, shared.params, atol=1e-3)


def test_a_slope_reads_no_term_without_time():
    """A covariate may be unknown for those without visits, or change in steps."""
    long = LONG[LONG.id % 7 > 0].assign(entry_age=lambda rows: rows.age, late=LONG.year > 3)
    surv = SURV.assign(entry_age=SURV.age)
    formula = "log(bili) ~ year + entry_age + late"
    without, with_it = (
        pbc(formula, long=long, surv_data=table, association="slope").fit()
        for table in (SURV, surv)
    )
    assert without.llf == pytest.approx(with_it.llf, abs=1e-6)


def test_a_slope_that_differs_only_early_is_not_the_same_for_all():
    model = pbc(
        "log(bili) ~ pmin(year, 4) * sex", random="~ 1 | id", time="year", association="slope"
    )
    assert np.isfinite(model.fit().bse["assoc1.slope"])
