"""`ph_test` is R's cox.zph without an association, and a test of a term in tt() with one."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmstats as jm
from tests.inference.test_against_r import tables
from tests.sampling.models import simulated

R = json.loads((Path(__file__).parent / "fixtures" / "zph.json").read_text())


def fit(hazard="Surv(years, death) ~ age", table="surv", marker="logbili ~ year", **options):
    data = tables()["long"], tables()[table]
    return jm.JointModel.from_formula(marker, hazard, "~ year | id", *data, **options).fit(tol=1e-5)


@pytest.mark.parametrize("name", R)
def test_without_an_association_it_is_cox_zph(name):
    res = fit(R[name]["surv_formula"], R[name]["table"], association=None)
    for transform, wanted in R[name]["tests"].items():
        found = res.ph_test(transform).table[["statistic", "df_constraint", "pvalue"]]
        assert_allclose(found, wanted, rtol=2e-4, atol=1e-5, err_msg=transform)


@pytest.mark.parametrize("transform", ["km", "identity"])
def test_splitting_the_rows_and_changing_the_units_changes_nothing(transform):
    whole = fit(association="value").ph_test(transform).table
    split = fit(
        "Surv(year, stop, status == 2) ~ I(age / 10 + 3)",
        "rows",
        "I(100 * logbili - 7) ~ year",
        association="value",
    )
    assert_allclose(split.ph_test(transform).table, whole, rtol=5e-3, atol=2e-3)


@pytest.mark.parametrize(
    ("design", "smaller", "term", "added"),
    [
        ({"tt": "x2:t"}, {"surv_formula": "Surv(time, status) ~ x1 + x2"}, "cause1.x2", "x2:t"),
        ({"association": "value + value:t"}, {"association": "value"}, "assoc1.value", "value:t"),
    ],
)
def test_a_trend_is_found_about_as_by_the_likelihood_ratio(design, smaller, term, added):
    name = f"{term.partition('.')[0]}.{added}"
    params = {name: 0.25 if "tt" in design else 0.06, "long.Intercept": 0}
    long, surv = sim = jm.simulate(4000, seed=2, causes=1, params=params, **design)
    true, constant = (
        jm.JointModel.from_formula(**sim.formulas | own, data=long, surv_data=surv).fit()
        for own in ({}, smaller)
    )
    ratio = true.lr_test(constant).statistic
    assert ratio > 8
    assert constant.ph_test("identity").table.statistic[term] == pytest.approx(ratio, rel=0.2)
    with pytest.warns(jm.JointModelWarning, match=f"no test for {term}.*has that trend already"):
        assert np.isnan(true.ph_test("identity").table.pvalue[term])


@pytest.mark.filterwarnings("ignore::jmstats.JointModelWarning")
@pytest.mark.parametrize(
    "design",
    ["markers", "variance", "spline", "products", "population", "recurrent", "binary", "points"],
)
def test_every_kind_of_true_model_passes(design):
    res = simulated(design, 300)[0].fit()
    table = res.ph_test().table
    assert table.pvalue.between(0.002, 1).all() and table.statistic.max() > 0.3
    each = table.df_constraint[~table.index.str.endswith("(global)")]
    assert each.sum() == len(res.params.filter(regex="^(cause|assoc)(?!.*frailty)"))


def test_truncation_of_the_population_changes_nothing_without_an_association():
    late = "Surv(entry, years, death) ~ age + sex"
    tests = (fit(late, association=None, truncation=own) for own in ("entrants", "population"))
    assert_allclose(*(res.ph_test().table for res in tests), rtol=1e-3)


def test_a_cause_without_coefficients_has_no_rows():
    res = fit(["Surv(years, status) ~ 1", "Surv(years, status) ~ age"], association=None)
    assert_allclose(res.ph_test().table, fit(association=None).ph_test().table, rtol=1e-3)


def test_a_parametric_baseline_is_set_aside():
    test = fit(baseline="piecewise", knots=0).ph_test()
    assert_allclose(test.table, fit().ph_test().table, rtol=0.01, atol=1e-3)
    assert "unspecified baseline" in " ".join(test.notes)


def test_what_cannot_be_tested_is_refused(tmp_path):
    res = fit()
    res.save(tmp_path / "fit")
    for test, message in [
        (lambda: res.ph_test("sqrt"), "transform must be"),
        (jm.load(tmp_path / "fit").ph_test, "needs the patients' rows"),
        (fit(transformation=1).ph_test, "not proportional"),
        (simulated("interval")[0].fit().ph_test, "interval censoring"),
        (fit("Surv(years, death) ~ 1", association=None).ph_test, "no survival covariate"),
    ]:
        with pytest.raises(jm.JointModelError, match=message):
            test()
