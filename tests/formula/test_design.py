"""Labels, missing values, new data, knots and the errors of a design."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jmstats.errors import JointModelError, JointModelWarning
from jmstats.formula import Design, Expression, Scope

SCOPE = Scope(None)


@pytest.fixture
def frame():
    return pd.DataFrame(
        {
            "year": [0.0, 1, 2, 3, 4, 5, 6, 8],
            "age": [50.0, 61, np.nan, 44, 70, 58, 39, 66],
            "stage": [1, 2, 3, 1, 2, 3, 1, 2],
            "sex": list("fmfmffmm"),
            "site": list("abcabbaa"),
            "treated": [True, False] * 4,
        }
    )


def fit(rhs, frame, **options):
    return Design.fit(rhs, frame, SCOPE, **options)


@pytest.mark.parametrize(
    ("rhs", "labels"),
    [
        ("year * sex", "Intercept|year|sex[T.m]|year:sex[T.m]"),
        ("sex + year:sex", "Intercept|sex[T.m]|year:sex[f]|year:sex[m]"),
        ("0 + sex", "sex[f]|sex[m]"),
        ("0 + ns(year,2)", "ns(year,2)[1]|ns(year,2)[2]"),
        ("treated + `year`", "Intercept|treated[T.True]|year"),
        ("C(stage / 2)", "Intercept|C(stage / 2)[T.1]|C(stage / 2)[T.1.5]"),
        ("ordered(stage)", "Intercept|ordered(stage)[.L]|ordered(stage)[.Q]"),
        ("C(sex, Sum)", "Intercept|C(sex, Sum)[S.f]"),
        ("C(sex, Treatment('m'))", "Intercept|C(sex, Treatment('m'))[T.f]"),
    ],
)
def test_labels_are_pinned(frame, rhs, labels):
    assert fit(rhs, frame)[0].labels == tuple(labels.split("|"))


def test_terms_and_variables(frame):
    design, _ = fit("site * log1p(year)", frame)
    assert design.terms == ("Intercept", "site", "site", "log1p(year)", *["site:log1p(year)"] * 2)
    assert design.variables == ("site", "year")


@pytest.mark.parametrize(
    ("python", "r"),
    [
        ("np.log(age) + np.sqrt(year)", "log(age) + sqrt(year)"),
        ("{year ** 2} + I(year // 2) + I(year % 3)", "I(year^2) + I(year %/% 2) + I(year %% 3)"),
        (
            "np.where(age > 50, 1, 0) + np.maximum(year, 2)",
            "ifelse(age > 50, 1, 0) + pmax(year, 2)",
        ),
        ("np.clip(year, 1, 5)", "pmin(pmax(year, 1), 5)"),
        (
            "bs(year, knots=[2, 4]) + ns(age, knots=(50,))",
            "bs(year, knots=c(2, 4)) + ns(age, k=50)",
        ),
        ("I((age - age.mean()) / age.std())", "scale(age)"),
        ("I((age - np.mean(age)) / np.std(age, ddof=1))", "scale(age)"),
        ("center(age) + Q('year')", "scale(age, scale = FALSE) + year"),
        ("C(stage, Treatment(reference=2))", "relevel(factor(stage), '2')"),
        ("C(site, levels=['c', 'a', 'b'])", "relevel(factor(site), 'c')"),
    ],
)
def test_pythons_spellings(frame, python, r):
    assert_allclose(fit(python, frame)[1], fit(r, frame)[1], rtol=1e-14)


@pytest.mark.parametrize("rhs", ["site + year", "site + year - 1", "0 + site + year"])
def test_a_hazard_is_coded_as_with_an_intercept(frame, rhs):
    design, matrix = fit(rhs, frame, intercept=False)
    assert design.labels == ("site[T.b]", "site[T.c]", "year")
    assert_array_equal(matrix, fit("site + year", frame)[1][1:])
    assert fit("1", frame, intercept=False)[1].shape == (0, 8)


def test_restricting_keeps_knots_and_drops_levels(frame):
    design, matrix = fit("ns(year, 2) + age + site", frame)
    keep = ~np.isnan(matrix).any(axis=0)
    smaller, kept = design.restricted(frame, SCOPE, keep)
    assert design.labels == (*smaller.labels, "site[T.c]")
    assert_array_equal(kept, matrix[:-1, keep])
    assert kept.flags.c_contiguous
    with pytest.raises(JointModelError, match="`site` has levels that the fit did not see: 'c'"):
        smaller.matrix(frame, SCOPE)
    with pytest.raises(JointModelError, match="`site` is constant"):
        design.restricted(frame, SCOPE, (frame.site == "a").to_numpy())


def test_a_categorical_keeps_its_order_and_loses_unused_levels(frame):
    coded = frame.assign(site=pd.Categorical(frame.site, list("zcba"), ordered=True))
    design, matrix = fit("site + as.numeric(site)", coded)
    assert design.labels[1:3] == ("site[T.b]", "site[T.a]")
    assert_array_equal(matrix[3], frame.site.map({"c": 2, "b": 3, "a": 4}))
    assert_array_equal(design.matrix(frame, SCOPE), matrix)


def test_new_data_may_differ_in_storage(frame):
    design, matrix = fit("factor(stage) + sex + treated", frame)
    other = frame.astype({"stage": float, "sex": "category", "treated": "boolean"})
    assert_array_equal(design.matrix(other, SCOPE), matrix)
    assert np.isnan(design.matrix(frame.assign(sex=np.nan), SCOPE)[3]).all()


@pytest.mark.parametrize(
    ("rhs", "change", "message"),
    [
        ("factor(stage)", {"stage": 9}, "did not see: '9'"),
        ("factor(stage, levels = 1:3)", {"stage": 9}, "did not see: '9'"),
        ("as.numeric(factor(site))", {"site": "q"}, "did not see: 'q'"),
        ("stage", {"stage": "2"}, "`stage` was numeric in the fit, but is categorical"),
        ("I(sex == 'm')", {"sex": 1}, "`sex` was categorical in the fit, but is numeric"),
        ("treated", {"treated": 1}, "was logical"),
    ],
)
def test_new_data_that_does_not_fit(frame, rhs, change, message):
    design, _ = fit(rhs, frame)
    with pytest.raises(JointModelError, match=message):
        design.matrix(frame.assign(**change), SCOPE)


@pytest.mark.parametrize(
    "rhs", ["dose", "log(dose)", "I(dose > 1)", "I(dose == 1)", "ifelse(treated, dose, 0)"]
)
@pytest.mark.parametrize("odd", ["1,5", "<0.1", "."])
@pytest.mark.filterwarnings("ignore:.*has '.' as a level")
def test_numbers_stored_as_text(frame, rhs, odd):
    frame["dose"] = ["1", "2.5", odd, "4"] * 2
    with pytest.raises(JointModelError, match=f"`dose` holds numbers stored as text.*'{odd}'"):
        fit(rhs, frame)
    assert len(fit("factor(dose)", frame)[0].labels) == len(fit("C(dose)", frame)[0].labels) == 4


@pytest.mark.parametrize("levels", [["<50", ">=50"], ["0", "1-2", "3+", "none"], ["1a", "2b"]])
def test_bands_are_levels(frame, levels):
    frame["band"] = levels * (8 // len(levels))
    assert len(fit("band", frame)[0].labels) == len(levels)


@pytest.mark.parametrize(
    ("rhs", "message"),
    [
        ("Year", "`Year` is not a column.*Did you mean 'year'"),
        ("year - agee", "Did you mean 'age'"),
        ("lgo(year)", "`lgo` is not known.*'log'"),
        ("log(sex)", "`sex` is text"),
        ("I(sex > 'f')", "no order"),
        ("I(stage == c(1, 2))", "%in%"),
        ("I(treated && treated)", "row by row"),
        ("I(year:age)", "sequence"),
        ("I(year > -1)", "is constant"),
        ("mean(year)", "single value"),
        ("as.numeric(sex)", "not a number"),
        ("ifelse(treated, factor(site), 0)", "level numbers"),
        ("relevel(factor(stage), '7')", "not one of the levels"),
        ("relevel(factor(stage), 7)", "is a position"),
        ("factor(sex, levels = c('M', 'F'))", "none of the values"),
        ("C(stage, contr.treatment(2))", "counts the levels in R"),
        ("ns(year, 3, degree = 2)", "`degree` is unknown"),
        ("ns(year, knots = 99)", "between the boundary"),
        ("ns(log(year), 2)", "infinite"),
        ("bs(year, df = 2)", "at least 3"),
        ("poly(stage, 3)", "distinct values"),
        ("poly(year, age)", "`degree` must be"),
        ("scale(year * 0)", "constant"),
        ("log(ns(year, 2))", "several columns"),
        ("ns(year, 1e9)", "too large"),
        ("I(year %in% 1:1e12)", "sequence must have"),
    ],
)
def test_refusals(frame, rhs, message):
    with pytest.raises(JointModelError, match=message):
        fit(rhs, frame)


def test_a_huge_design_is_refused_before_it_is_allocated(monkeypatch):
    wide = pd.DataFrame({"a": np.arange(1000), "b": np.arange(1000)})
    with pytest.raises(JointModelError, match="1,000,000 columns.*limits are 2,000 columns"):
        fit("factor(a) * factor(b)", wide)
    monkeypatch.setattr("jmstats.common.limits.max_bytes", lambda: 10**6)
    with pytest.raises(JointModelError, match="too large.*has 1,000 levels"):
        fit("factor(a)", wide)


def test_an_undefined_value_is_reported(frame):
    with pytest.warns(JointModelWarning, match=r"undefined on 2 rows.*age = 44"):
        _, matrix = fit("log(age - 45)", frame)
    assert np.isnan(matrix[1]).sum() == 3


@pytest.mark.parametrize(
    ("rhs", "knots"),
    [
        ("poly(year, 2) + ns(age, 2) + I(sex == 'f') + C(site, Sum)", []),
        ("ns(year, 2):sex", [0, 3.5, 8]),
        ("bs(year / 2, knots = 1, Boundary.knots = c(0, 5))", [0, 2, 10]),
        ("ns(log(year + 1), knots = log(3))", [0, 2, 8]),
        ("ns(scale(year), 2)", [0, 3.5, 8]),
        ("pmax(year - 2, 0) + pmin(5, year) + np.clip(year, 1, 7)", [1, 2, 5, 7]),
        ("pmax(2 * year, year + 3)", [3]),
        ("ifelse(12 * year > 18, year, 0) + I(year^2 < 16)", [-4, 1.5, 4]),
        ("abs(3 - year) + I(year > median(year))", [3, 3.5]),
        ("cut(year, c(-Inf, 2, Inf))", [2]),
    ],
)
def test_knots(frame, rhs, knots):
    assert fit(rhs, frame)[0].knots("year") == pytest.approx(tuple(knots), abs=1e-12)


def test_saving_is_exact_and_holds_no_rows():
    rng = np.random.default_rng(0)
    large = pd.DataFrame({"x": rng.normal(size=5000), "id": [f"p{i}" for i in range(5000)]})
    design, matrix = fit("ns(x, 3) + poly(x, 2) + cut(x, c(-Inf, 0, Inf)) + I(id == 'p7')", large)
    text = json.dumps(design.to_dict(), allow_nan=False)
    assert len(text) < 2500
    for copy in (Design.from_dict(json.loads(text)), pickle.loads(pickle.dumps(design))):
        assert_array_equal(copy.matrix(large, SCOPE), matrix)


@pytest.mark.parametrize(
    "damage", [{"shapes": []}, {"labels": ["a"]}, {"memory": None}, {"knots": 3}]
)
def test_a_damaged_record_is_refused(frame, damage):
    with pytest.raises(JointModelError, match="damaged"):
        Design.from_dict({**fit("year + sex", frame)[0].to_dict(), **damage})


def test_lost_state_is_not_learnt_again_from_new_data(frame):
    for rhs in ("scale(year)", "I(year - mean(year))"):
        saved = fit(rhs, frame)[0].to_dict()
        saved["memory"]["states"] = {}
        with pytest.raises(JointModelError, match="damaged"):
            Design.from_dict(saved).matrix(frame, SCOPE)


def test_expressions_keep_their_kind(frame):
    def values(text):
        return Expression.fit(text, frame, SCOPE)[1]

    assert values("stage").dtype == np.int64
    assert values("stage == 2").dtype == bool
    assert values("age > 55").tolist()[:3] == [False, True, pd.NA]
    assert values("factor(stage, 3:1)").cat.categories.tolist() == [3, 2, 1]
    assert values("ifelse(age > 55, 'old', 'young')").isna().tolist() == frame.age.isna().tolist()
    assert values("0").tolist() == [0] * 8
    with pytest.raises(JointModelError, match="must have one"):
        values("poly(year, 2)")


def test_an_expression_remembers(frame):
    expression, values = Expression.fit("scale(age)", frame, SCOPE)
    assert_allclose(values, (frame.age - frame.age.mean()) / frame.age.std())
    loaded = Expression.from_dict(json.loads(json.dumps(expression.to_dict())))
    assert_array_equal(loaded.evaluate(frame.head(2), SCOPE), values[:2])


def test_large_integers_stay_apart():
    ids = pd.DataFrame({"id": [2**53, 2**53 + 1]})
    assert_array_equal(fit("I(id == 9007199254740993) + factor(id)", ids)[1][1:], [[0, 1]] * 2)
