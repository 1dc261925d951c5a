"""A cohort that is drawn from a fit has its columns, and gives back its estimates."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import jmstats as jm
from tests.sampling.models import DESIGNS, simulated

PBC = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
MORE = {"dose": {"dose": True, "association": "area(window=2)", "causes": 1, "random_effects": 1}}
MORE["trials"] = {"family": "binomial", "trials": 6, "causes": 1, "random_effects": 1}


@cache
def of_pbc(*formulas, **options):
    return jm.JointModel.from_formula(*formulas, *jm.datasets.load_pbc(), **options).fit()


def assert_recovers(source, again):
    """By the joint Wald test, which sees any direction in which the cohort is off."""
    gap = (again.params - source.params).to_numpy()
    assert stats.chi2.sf(gap @ np.linalg.solve(again.cov_params(), gap), len(gap)) > 1e-3


@pytest.mark.filterwarnings("ignore::jmstats.JointModelWarning")
@pytest.mark.parametrize("design", [*(name for name in DESIGNS if name != "points"), *MORE])
def test_every_kind_of_model_is_recovered(design):
    sim = jm.simulate(300, seed=5, **MORE[design]) if design in MORE else simulated(design, 300)[1]
    res = jm.JointModel.from_formula(**sim.formulas, data=sim[0], surv_data=sim[1]).fit()
    long, surv = res.simulate(2500, seed=1)
    assert surv.id.nunique() == 2500
    again = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv).fit()
    assert_recovers(res, again)


def test_the_cohort_is_like_the_fitted_one(pbc):
    long, surv = of_pbc(*PBC).simulate(312 * 20, seed=1)
    assert set(long) == {"id", "bili", "year", "sex"}
    assert set(surv) == {"id", "years", "status", "age"}
    assert_allclose(np.sort(surv.age)[::20], np.sort(pbc[1].age))
    assert (long.year <= long.id.map(surv.set_index("id").years)).all()
    assert_recovers(of_pbc(*PBC), jm.JointModel.from_formula(*PBC, long, surv).fit())


def test_a_true_model_repeats_its_study_s_censoring_and_visits():
    long, surv = sim = jm.simulate(6000, censor_mean=5, max_entry=2, seed=1)
    res = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv).fit()
    visits, outcomes = res.simulate(5 * len(surv), seed=1)
    assert_allclose(np.bincount(outcomes.status) / 5, np.bincount(surv.status), rtol=0.03)
    assert len(visits) / 5 == pytest.approx(len(long), rel=0.02)
    assert stats.ks_2samp(*(own.time[own.status == 0] for own in (surv, outcomes))).pvalue > 0.05


def test_the_seed_decides_and_the_fit_stays():
    res = of_pbc(*PBC)
    before, (first, again, other) = res.params, (res.simulate(seed=s) for s in (1, 1, 2))
    assert len(first[1]) == 312 and res.params.equals(before)
    for table, same, different in zip(first, again, other, strict=True):
        assert table.equals(same) and not table.equals(different)


def test_without_an_association_the_events_follow_the_predicted_risks():
    res = of_pbc(*PBC, association=None)
    patient = pd.DataFrame({"id": [1], "age": 60, "sex": "m"})
    long, surv = res.simulate(40_000, covariates=patient, follow_up=8, visits=[0], seed=1)
    risks = res.predict_risk(None, patient, landmark=0, times=8).iloc[0]
    assert_allclose(np.bincount(surv.status) / 40_000, risks.iloc[3:].astype(float), atol=0.012)
    p = res.params
    assert np.log(long.bili).mean() == pytest.approx(p.iloc[0] + p["long.sex[T.m]"], abs=0.02)
    assert np.log(long.bili).var() == pytest.approx(p["sigma2"] + p["var(Intercept)"], rel=0.03)


def test_a_loaded_fit_takes_the_covariates_and_a_plan(pbc, tmp_path):
    (res := of_pbc(*PBC)).save(tmp_path / "fit")
    loaded = jm.load(tmp_path / "fit")
    with pytest.raises(jm.JointModelError, match="needs covariates="):
        loaded.simulate(10)
    plan = {"covariates": pbc[1], "visits": [0, 0.5, 2, 4], "follow_up": 6, "seed": 1}
    long, surv = loaded.simulate(3000, **plan)
    assert_frame_equal(long, res.simulate(3000, **plan)[0])
    assert set(long.year) == {0, 0.5, 2, 4} and set(surv.years[surv.status == 0]) == {6}
    assert_recovers(res, jm.JointModel.from_formula(*PBC, long, surv).fit())


def test_other_values_of_the_parameters():
    res, changed = of_pbc(*PBC), {"long.sex[T.m]": -1.0, "assoc2.year": 0.0}
    again = jm.JointModel.from_formula(*PBC, *res.simulate(3000, params=changed, seed=1)).fit()
    gaps = (again.params - pd.Series(dict(res.params) | changed)) / again.bse
    assert gaps.abs().max() < 3.5


@pytest.mark.parametrize(
    ("marker", "outcome", "options"),
    [
        ("log2(bili / 10) ~ year", "Surv(futime / 365.25, status == 2)", {}),
        ("I(-1 / albumin) ~ year", "Surv(years, status > 0)", {}),
        ("I((albumin - 3.5) / 0.5) ~ year", "Surv(years, factor(status))", {"censor": 0}),
        ("I(stage > 3) ~ year", "Surv(years, death)", {"family": "binomial"}),
        ("edema ~ year", "Surv(years, death)", {"family": "ordinal"}),
    ],
)
def test_expressions_are_solved_for_their_columns(marker, outcome, options):
    formulas = marker, f"{outcome} ~ age", "~ 1 | id"
    res = of_pbc(*formulas, time="year", **options)
    again = jm.JointModel.from_formula(*formulas, *res.simulate(1500, seed=1), **options).fit()
    assert_recovers(res, again)


def test_a_model_that_knows_no_visit_times(pbc):
    formulas = "albumin ~ sex", "Surv(years, death) ~ age", "~ 1 | id"
    long, surv = of_pbc(*formulas).simulate(312 * 5, seed=1)
    assert len(long) / 5 == pytest.approx(len(pbc[0]), rel=0.1)
    assert long.groupby("id").sex.nunique().max() == 1
    assert_recovers(of_pbc(*formulas), jm.JointModel.from_formula(*formulas, long, surv).fit())


def test_labels_come_back_as_labels(pbc):
    surv = pbc[1].assign(status=pbc[1].status.map({0: "alive", 1: "graft", 2: "dead"}))
    res = jm.JointModel.from_formula(*PBC, pbc[0], surv, censor="alive").fit()
    again = jm.JointModel.from_formula(*PBC, *res.simulate(1000, seed=1), censor="alive").fit()
    assert again.causes == res.causes


def test_a_value_that_no_column_gives_is_named():
    res = of_pbc("sqrt(bili) ~ year", "Surv(years, death) ~ 1", "~ year | id")
    with pytest.warns(jm.JointModelWarning, match="that `sqrt.bili.` cannot have"):
        assert res.simulate(seed=1)[0].bili.min() >= 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "n must be"),
        ({"n": 10**13}, "Lower n"),
        ({"follow_up": 30}, "unspecified baseline says nothing"),
        ({"follow_up": [1, 2]}, "one for each of the 312"),
        ({"visits": [-1, 0]}, "none can be negative"),
        ({"covariates": pd.DataFrame({"age": [50]})}, "sex"),
        ({"params": {"long.yaer": 1}}, "long.year"),
        ({"params": {"sigma2": -1}}, "above 0"),
        ({"params": {"cov(Intercept,year)": 5}}, "do not form a covariance matrix"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(jm.JointModelError, match=message):
        of_pbc(*PBC).simulate(**options)
