"""Markers that a family cannot take, and estimates that have no finite value."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmstats as jm

LONG, SURV = jm.datasets.load_pbc()
LONG, SURV = LONG[LONG.id <= 220], SURV[SURV.id <= 220]
RARE = LONG.id % 10 == 0


def model(formula, family, random="~ 1 | id", data=LONG, options=None, **columns):
    options = {"family": family} | (options or {})
    return jm.JointModel.from_formula(
        formula, "Surv(years, death) ~ age", random, data.assign(**columns), SURV, **options
    )


def warned(*arguments, **columns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = model(*arguments, **columns).fit()
    said = " ".join(str(each.message) for each in caught)
    assert all(each.category.__module__ == "jmstats.errors" for each in caught), said
    return res, said


@pytest.mark.parametrize(
    ("formula", "family", "bad"),
    [
        ("y", "binomial", 2),
        ("y", "binomial", 0.5),
        ("cbind(y, 1 - y)", "binomial", 2),
        ("y", "poisson", -1),
        ("y", "negative-binomial", 1.5),
        ("I(y + 1)", "gamma", -1),
        ("I(y / 2 + 0.25)", "beta", 1.5),
    ],
)
def test_a_value_out_of_range_names_its_rows(formula, family, bad):
    y = LONG.hepato.mask(LONG.index.isin([17, 40]), bad)
    with pytest.raises(jm.JointModelError, match=r"in 2 rows.*rows 17, 40 of data"):
        model(f"{formula} ~ year", family, y=y)


@pytest.mark.parametrize(
    ("text", "form"),
    [("<0.5", "lower=0.5"), ("< 0,5", "lower=0.5"), ("≤.5", "lower=.5"), (">=30", "upper=30")],
)
def test_text_beyond_a_limit_shows_the_form(text, form):
    with pytest.raises(jm.JointModelError, match=rf"censored\(y, {form}\)"):
        model("y ~ year", "gaussian", y=LONG.bili.astype(str).mask(LONG.bili < 0.5, text))


@pytest.mark.parametrize(
    ("formula", "family", "words"),
    [
        ("hepato", "binomal", "Did you mean 'binomial'"),
        ("hepato", "binomial(link='cloglog')", "no link 'cloglog'"),
        ("hepato", ["binomial"] * 2, "2 entries"),
        ("platelet", "quasipoisson", "negative-binomial"),
        ("I(0 * hepato)", "binomial", "never occurs"),
        ("I(0 * stage)", "ordinal", "constant"),
        ("factor(stage)", "binomial", "needs two"),
        ("ifelse(stage > 3, 'severe', 'mild')", "ordinal", "no order"),
        ("censored(bili, lower=100)", "gaussian", "Every measurement"),
        ("censored(bili, lower=2, upper=1)", "gaussian", "not below the upper"),
        ("censored(platelet, lower=50)", "poisson", "censored"),
        ("cbind(hepato, spiders)", "gaussian", "binomial"),
    ],
)
def test_refusals(formula, family, words):
    with pytest.raises(jm.JointModelError, match=words):
        model(f"{formula} ~ year", family)


def test_every_way_to_write_yes_or_no_is_the_same_fit():
    wanted, hepato = model("hepato ~ year", "binomial").fit(), LONG.hepato
    labels = hepato.map({0: "no", 1: "yes"})
    turned = pd.Categorical(labels.map({"no": "small", "yes": "large"}), ["small", "large"])
    for formula, y in (
        ("y", hepato.astype("boolean")),
        ("y", labels),
        ("y", turned),
        ("cbind(y, 1 - y)", hepato),
    ):
        assert_allclose(model(f"{formula} ~ year", "binomial", y=y).fit().params, wanted.params)
    graded = model("hepato ~ year", "ordinal").fit()
    assert graded.llf == pytest.approx(wanted.llf, abs=1e-3)
    assert graded.params["cut1"] == pytest.approx(-wanted.params["long.Intercept"], abs=1e-3)


def test_a_limit_may_be_a_column_and_one_that_none_reach_changes_nothing():
    by_number = model("censored(logbili, upper=2) ~ year", "gaussian").fit()
    mirrored = model("censored(-logbili, lower=limit) ~ year", "gaussian", limit=-2.0).fit()
    assert mirrored.llf == pytest.approx(by_number.llf, abs=1e-3)
    unreached = model("censored(logbili, lower=-9) ~ year", "gaussian").fit()
    assert unreached.llf == pytest.approx(model("logbili ~ year", "gaussian").fit().llf, abs=1e-3)


def test_a_normal_fit_of_two_values_names_the_family():
    with pytest.warns(jm.JointModelWarning, match=r"I\(y == 2\) with family='binomial'"):
        model("y ~ year", "gaussian", y=LONG.hepato + 1)


def test_a_grade_that_never_occurs_has_no_cut_point():
    stage = pd.Categorical(LONG.stage, [1, 2, 2.5, 3, 4], ordered=True)
    res, said = warned("y ~ 1", "ordinal", y=stage)
    assert "2.5" in said and "never occurs" in said
    assert_allclose(res.params, model("stage ~ 1", "ordinal").fit().params, atol=1e-3)


@pytest.mark.parametrize(
    ("formula", "family"),
    [("y", "binomial"), ("y", "ordinal"), ("y", "poisson"), ("censored(y, lower=0)", "gaussian")],
)
def test_separation(formula, family):
    y = LONG.hepato if family == "binomial" else 2 * LONG.edema + LONG.hepato
    res, said = warned(f"{formula} ~ year + rare", family, y=y.mask(RARE, 0), rare=1 * RARE)
    assert "is infinite: long.rare. This is separation" in said and "zero" not in said
    assert list(res.bse.index[res.bse.isna()]) == ["long.rare"]
    assert "separation" in res.summary().as_text()


@pytest.mark.parametrize(
    ("family", "y"),
    [("binomial", LONG.id % 2), ("ordinal", LONG.id % 3), ("binomial", LONG.year > LONG.id / 20)],
    ids=["constant", "constant grade", "never left"],
)
def test_separation_by_subject(family, y):
    res, said = warned("y ~ year", family, y=y)
    assert not res.converged and "separation by subject" in said
    assert res.bse.drop("cause1.age").isna().all()


@pytest.mark.parametrize(
    ("family", "shape", "limit"),
    [("negative-binomial", "theta", "poisson"), ("student", "df", "gaussian")],
)
def test_a_shape_at_infinity_is_the_simpler_family(family, shape, limit):
    rng = np.random.default_rng(1)
    y = rng.binomial(10, 0.1 + 0.8 * rng.uniform(size=300)[LONG.id])
    y = y if shape == "theta" else rng.normal(size=300)[LONG.id] + rng.uniform(size=len(y))
    (res, said), simpler = warned("y ~ year", family, y=y), model("y ~ year", limit, y=y).fit()
    assert f"is infinite: {shape}" in said and f"family={limit!r}" in said
    assert np.isnan(res.bse[shape]) and res.llf == pytest.approx(simpler.llf, abs=2e-3)
    assert_allclose(res.bse.drop(shape), simpler.bse, rtol=0.01)


def test_one_yes_or_no_each_cannot_give_a_variance_but_one_count_can():
    first = LONG.groupby("id").head(1)
    res, said = warned("hepato ~ 1", "binomial", data=first)
    assert "No subject has two measurements" in said and np.isnan(res.bse["var(Intercept)"])
    assert model("platelet ~ 1", "poisson", data=first).fit().bse.notna().all()


def test_values_that_repeat_exactly_leave_students_t_no_maximum():
    rng, some = np.random.default_rng(1), LONG[LONG.id <= 60]
    y = rng.normal(size=61)[some.id] + rng.normal(size=len(some)) * (some.index % 4 == 0)
    res, said = warned("y ~ 1", "student", data=some, y=y)
    assert not res.converged and "often repeats exactly" in said and np.isnan(res.bse["df"])


def test_tails_as_heavy_as_cauchys_are_fitted():
    truth = {"df": 1.0, "sigma2": 0.1}
    long, surv = sim = jm.simulate(
        300, family="student", params=truth, random_effects=1, visit_spacing=0.5, seed=1
    )
    res = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv).fit()
    assert res.converged and ((res.params - sim.params) / res.bse).abs().max() < 3


def test_gross_outliers_hardly_move_students_t():
    y, link = (
        LONG.logbili.mask(LONG.index % 700 == 7, 54321.5),
        {"association": "value", "time": "year"},
    )
    clean, res = (model("y ~ year", "student", options=link, y=v).fit() for v in (LONG.logbili, y))
    assert res.converged and res.n_iter < 40 and res.bse.notna().all()
    names = ["long.Intercept", "cause1.age", "assoc1.value", "var(Intercept)"]
    assert ((res.params - clean.params) / clean.bse)[names].abs().max() < 1
