"""Tests and comparisons of models with other baselines, transformations and event data."""

import numpy as np
import pytest

from jmstats import JointModelError, JointModelWarning, compare
from tests.event_fits import DEATH, LATE, MODELS, fitted, model, tables
from tests.made_up import from_record, made_up

WEIBULL, BY_SEX = {"baseline": "weibull"}, {"survival": DEATH + " + strata(sex)"}
TWO, POPULATION = {"survival": "Surv(years, status) ~ age"}, {"truncation": "population"}
INTERVAL = {"survival": MODELS["interval"]["surv_formula"]}


def pieces(*knots):
    return {"baseline": "piecewise", "knots": list(knots)}


def spline(*knots):
    return {"baseline": "spline", "knots": list(knots)}


def invented(options):
    return made_up(tables()[:2], **{"survival": DEATH} | options)


def without_data(result):
    return from_record(result._spec, result._record)


@pytest.mark.parametrize(
    ("larger", "smaller", "df"),
    [
        (WEIBULL, pieces(), 1),
        (spline(4), pieces(), 4),
        (pieces(2, 4, 6), pieces(4), 2),
        ({"baseline": "piecewise", "knots": 5}, {"baseline": "piecewise", "knots": 2}, 3),
        (spline(2, 4), spline(4), 1),
        (WEIBULL | BY_SEX, WEIBULL, 2),
        (spline(4) | BY_SEX, spline(), 6),
        (WEIBULL | {"survival": DEATH + " + strata(sex, age > 50)"}, WEIBULL | BY_SEX, 4),
        (
            TWO | {"baseline": ["unspecified", "weibull"]},
            TWO | {"baseline": ["unspecified", "piecewise"], "knots": 0},
            1,
        ),
        ({"transformation": 1}, {"transformation": 1, "association": None}, 2),
        (POPULATION | {"survival": LATE}, {"survival": LATE, "association": None}, 2),
    ],
)
def test_nested_models_are_accepted(larger, smaller, df):
    larger, smaller = invented(larger), invented(smaller)
    assert larger.lr_test(smaller).df == without_data(larger).lr_test(smaller).df == df
    assert np.diff(compare(larger, smaller).aic) == pytest.approx(0)  # each parameter earns 1
    with pytest.raises(JointModelError, match="other way round"):
        smaller.lr_test(larger)


@pytest.mark.parametrize(
    ("larger", "smaller", "message"),
    [
        (spline(4), WEIBULL, "does not contain a Weibull"),
        (spline(4), pieces(4), "does not contain a piecewise"),
        (pieces(2, 4, 6), pieces(3), "lacks the knot at 3"),
        (spline(2, 4, 6), spline(3), "lacks the knot at 3"),
        ({"baseline": "piecewise", "knots": 1} | BY_SEX, pieces(3), "sex=f lacks the knot"),
        (WEIBULL | {"survival": DEATH + " + strata(edema)"}, WEIBULL | BY_SEX, "subdivide"),
        ({"transformation": 1}, {"association": None}, "transformations differ"),
        (
            POPULATION | {"survival": LATE + " + sex"},
            {"survival": LATE},
            "truncation differs",
        ),
    ],
)
def test_rival_models_have_an_aic_but_no_test(larger, smaller, message):
    larger, smaller = invented(larger), invented(smaller)
    assert list(compare(larger, smaller).llf) == [larger.llf, smaller.llf]
    for each in (larger, without_data(larger)):
        with pytest.raises(JointModelError, match=f"not nested.*{message}"):
            each.lr_test(smaller)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (WEIBULL, {}, "parametric baseline and the other an unspecified"),
        (WEIBULL | TWO, {}, "unspecified"),
        (
            TWO | {"baseline": ["weibull", "unspecified"]},
            TWO | {"baseline": ["unspecified", "weibull"]},
            "for cause 1",
        ),
        (WEIBULL | INTERVAL, WEIBULL, "interval-censored"),
    ],
)
def test_likelihoods_of_different_kinds_are_refused(first, second, message):
    first, second = invented(first), invented(second)
    for a, b in ((first, second), (second, first)):
        with pytest.raises(JointModelError, match=message):
            a.lr_test(b)
        with pytest.raises(JointModelError, match=f"model 1 and model 3 .*{message}"):
            compare(a, a, without_data(b))


def test_recurrences_and_units_of_time_are_refused():
    res = fitted("weibull")
    long = tables()[0].assign(year=tables()[0].year * 365.25)
    formula = "Surv(years * 365.25, death) ~ age + strata(sex)"
    days = model(**WEIBULL, surv_formula=formula, data=long).fit()
    assert res.llf - days.llf == pytest.approx(140 * np.log(365.25), abs=1e-3)
    with pytest.raises(JointModelError, match=r"factor of 365\.25"):
        compare(res, days)
    with pytest.raises(JointModelError, match="only one has a recurrent cause"):
        compare(fitted("recurrent"), invented(TWO | {"baseline": ["weibull", "unspecified"]}))


def test_a_loaded_fit_notices_other_entry_times_under_the_same_name():
    larger, surv = fitted("population"), tables()[1]
    for entry in (surv.entry / 2, surv.entry.mask(surv.id == 2, 0)):
        smaller = model(
            **MODELS["population"], association=None, surv_data=surv.assign(entry=entry)
        )
        with pytest.raises(JointModelError, match="entry times differ"):
            without_data(larger).lr_test(smaller.fit(cov_type="opg"))


def test_only_an_unspecified_baselines_strata_must_agree():
    mixed = {"baseline": ["unspecified", "weibull"]}
    plain, by_sex = TWO["survival"], TWO["survival"] + " + strata(sex)"
    smaller = invented(mixed | TWO)
    assert invented(mixed | {"survival": [plain, by_sex]}).lr_test(smaller).df == 2
    with pytest.warns(JointModelWarning, match="strata differ"):
        compare(invented(mixed | {"survival": [by_sex, plain]}), smaller)


def test_the_ratio_of_real_fits_agrees_with_walds_test():
    larger, smaller = fitted("weibull"), model(**WEIBULL, surv_formula=DEATH + " + sex").fit()
    test = larger.lr_test(smaller)
    wald = larger.wald_test("baseline1.shape[sex=f] = baseline1.shape[sex=m]")
    assert test.df == wald.df == 1
    assert test.pvalue == pytest.approx(wald.pvalue, abs=0.02)
    assert larger.aic == -2 * larger.llf + 2 * (6 + 4)


def test_exact_times_are_the_same_rows_however_they_are_spelt():
    spelt = model(**WEIBULL, surv_formula="Surv(years, right, type='interval2') ~ age + sex").fit()
    assert fitted("weibull").lr_test(spelt).df == 1


@pytest.mark.parametrize("name", MODELS)
def test_every_name_can_be_tested(name):
    res = fitted(name)
    test = res.t_test([f"{label} = 1" for label in res.params.index])
    np.testing.assert_allclose(test.tvalue, (res.params - 1) / res.bse)
    assert "no meaning" not in str(test)
    assert not res.wald_test_terms().table.index.str.contains("baseline|var").any()


def test_a_shape_of_0_is_called_meaningless():
    res = fitted("interval")
    for test in (res.t_test("baseline1.shape"), res.wald_test("baseline1.shape = 0")):
        assert 'test "baseline1.shape = 1"' in " ".join(test.notes)


def test_the_frailty_is_apart_from_the_markers_association():
    res = fitted("recurrent")
    terms = res.wald_test_terms().table.statistic
    assert terms["assoc1"] == pytest.approx(res.tvalues["assoc1.Intercept"] ** 2)
    assert terms["assoc1.frailty"] == pytest.approx(res.tvalues["assoc1.frailty"] ** 2)
    assert list(res.cov_re) == ["Intercept", "frailty"]
    expected = np.diag(res.params[["var(Intercept)", "var(frailty)"]])
    np.testing.assert_array_equal(res.cov_re, expected)
