"""Formulas of association, tt() and locf(): their names, their refusals, and how they compare."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jmstats as jm

LONG, SURV = SIM = jm.simulate(250, markers=2, causes=1, dose=True, association="value", seed=1)
SURV = SURV.assign(arm=np.array(["a", "b", "c"])[SURV.id % 3])
TWO = ["y1 ~ t", "log(y2 + 10) ~ t"]


def build(association="value", long="y1 ~ t", hazard="x1", data=LONG, surv=SURV, **options):
    hazards = hazard if isinstance(hazard, list) else [hazard]
    survival = [f"Surv(time, status) ~ {right}" for right in hazards]
    options = {"random": "~ t | id", "association": association} | options
    return jm.JointModel.from_formula(long, survival, data=data, surv_data=surv, **options)


@cache
def fit(*arguments, **options):
    return build(*arguments, **options).fit()


def names(model, prefix):
    return [name.removeprefix(prefix) for name in model.exog_names if name.startswith(prefix)]


@pytest.mark.parametrize(
    ("association", "labels"),
    [
        ("~ slope + value", ["slope", "value"]),
        (["value", "area(window=2, lag=1/2)"], ["value", "area[lag=0.5,window=2]"]),
        ("value(lag=0) + arm:value", ["value", "value:arm[T.b]", "value:arm[T.c]"]),
        ("value:arm", ["value:arm[a]", "value:arm[b]", "value:arm[c]"]),
        ("(value + slope):x2 - slope:x2", ["value:x2"]),
        ("value / ns(time, 2)", ["value", "value:ns(time, 2)[1]", "value:ns(time, 2)[2]"]),
        ("value(scale='response')", ["value"]),
        ({"y1": "cumulative"}, ["cumulative"]),
        ({"y1": "shared"}, ["Intercept", "t"]),
        ({"y1": None}, []),
    ],
)
def test_the_names_of_the_coefficients(association, labels):
    assert names(build(association), "assoc1.") == labels


def test_each_marker_may_have_its_own_or_none():
    model = build({"y2": "value + slope", "y1": "shared"}, TWO)
    expected = ["y1.Intercept", "y1.t", "log(y2 + 10).value", "log(y2 + 10).slope"]
    assert names(model, "assoc1.") == expected
    res = build({"log(y2+10)": "value"}, TWO, independent_markers=True).fit()
    # Nothing then ties the first marker to the events.
    apart, alone = fit(None), fit("value", TWO[1])
    assert_allclose(res.params[["y1.Intercept", "y1.t"]], apart.params[:2], atol=1e-3)
    assert res.params.filter(like="assoc").item() == pytest.approx(
        alone.params["assoc1.value"], 1e-3
    )
    assert "y1: none; log(y2 + 10): current value" in str(res.summary())


def test_shared_effects_are_the_same_term_by_term():
    res = build({"y1": "shared"}, TWO, independent_markers=True).fit()
    wanted = fit("shared")
    assert_allclose(*(r.params.filter(like="assoc") for r in (res, wanted)), atol=2e-3)
    assert_allclose(*(r.bse.filter(like="assoc") for r in (res, wanted)), rtol=2e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"association": "value * x2"}, "own effect belongs in surv_formula"),
        ({"association": "value:slope"}, "not linear"),
        ({"association": "I(value^2)"}, "not linear"),
        ({"association": "value + slop"}, "Did you mean 'slope'"),
        ({"association": "value(y1)"}, "give a dict"),
        ({"association": "y1 ~ value"}, "nothing left of"),
        ({"association": "value(window=2)"}, r"area\(window=\)"),
        ({"association": "slope(scale='response')"}, "cannot have scale="),
        ({"association": "value(scale='odds')"}, "'link' or 'response'"),
        ({"association": "value(lag=-1)"}, "lag must be a number from 0"),
        ({"association": "value(lag=x1)"}, "lag must be a number"),
        ({"association": "area(window=0)"}, "window must be a number above 0"),
        ({"association": "area(window=1/0)"}, "window must be a number"),
        ({"association": "value + value(lag=0)"}, "twice"),
        ({"association": "value + value(scale='response')"}, "both scales"),
        ({"association": {"y3": "value"}}, "does not name one marker"),
        ({"association": {"y1": "value", " y1": "slope"}}, "names a marker twice"),
        ({"association": {"y1": 3}}, "association must be"),
        ({"association": "value:weight"}, "no column 'weight'"),
        ({"association": "value:I(x1 * t)"}, "both the time and the column 'x1'"),
        ({"association": "value:status"}, "predict itself"),
        ({"association": "value:log(t - 1)"}, "not finite at the time"),
        ({"association": "acceleration"}, r"same for all subjects.*Add I\(t\^2\)"),
        ({"association": "value + area + slope:t"}, "is determined by"),
        ({"hazard": "tt(x1)"}, r"covariate times a function of time, as in tt\(sex:log\(time"),
        ({"hazard": "tt(x1 * t)"}, "covariate times a function of time"),
        ({"hazard": "tt(x1, t)"}, "one argument"),
        ({"hazard": "tt(x1:I(t > 99))"}, "At the times of the events.*constant"),
        ({"hazard": "x1 + tt(x1:I(0 * t + 1))"}, r"of tt\(\) is determined by the covariates"),
        ({"long": "y1 ~ t + dose"}, r"locf\(dose\).*function of time.*I\(t\^2\)"),
        ({"long": "y1 ~ locf(dose) + t:dose"}, "wherever the markers' formulas have it"),
        ({"hazard": "locf(x2)"}, "for the markers' formulas.*start-stop"),
        ({"association": "value:locf(x2)"}, "for the markers' formulas"),
        ({"long": "y1 ~ locf(dose * t)"}, "cannot hold the time"),
        ({"long": "y1 ~ locf(dose)", "random": "~ 1 | id", "association": None}, "time="),
        (
            {
                "long": "I(y1 > 10) ~ t + locf(dose)",
                "family": "binomial",
                "association": "value(scale='response')",
            },
            r"cannot be combined with locf\(\)",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*undefined", "ignore:.*NaN")
def test_refusals(options, words):
    with pytest.raises(jm.JointModelError, match=words):
        build(**options)


def test_a_covariate_in_an_association_must_be_constant():
    long, surv = sim = jm.simulate(60, time_varying=True, seed=1)
    with pytest.raises(jm.JointModelError, match="`x3` changes within a subject"):
        jm.JointModel.from_formula(
            **sim.formulas | {"association": "value:x3"}, data=long, surv_data=surv
        )


def test_a_subject_without_a_multiplier_is_dropped():
    surv = SURV.assign(x2=SURV.x2.mask(SURV.id == 4))
    assert build("value + value:x2", surv=surv).dropped.id.unique().tolist() == [4]


def test_tt_is_a_cox_model_on_rows_that_are_split_at_every_event():
    res = fit(None, hazard="x1 + arm + tt(arm:log(time) + x1:I(t > 1))")
    times = np.r_[0, np.sort(SURV.time[SURV.status == 1])]
    rows = SURV.merge(pd.DataFrame({"start": times[:-1], "stop": times[1:]}), how="cross")
    rows = rows[rows.stop <= rows.time]
    arms = np.column_stack([rows.arm == "b", rows.arm == "c"])
    timed = arms * np.log(rows.stop.to_numpy())[:, None], rows.x1 * (rows.stop > 1)
    columns, ended = (
        np.column_stack([rows.x1, arms, *timed]),
        rows.status * (rows.stop == rows.time),
    )
    cox = sm.PHReg(rows.stop, columns, ended, entry=(rows.start + rows.stop) / 2).fit()
    assert_allclose(res.params.filter(like="cause"), cox.params, atol=2e-4)
    assert_allclose(res.bse.filter(like="cause"), cox.bse, rtol=1e-3)
    assert res.wald_test_terms().table.loc["cause1.arm:log(time)"].iloc[-1] == 2


def test_each_cause_may_have_its_own_tt():
    long, surv = jm.simulate(300, seed=2)
    hazards = ["x1 + tt(x1:t)", "x2 + tt(x2:t + x1:t)"]
    res = build(None, "y ~ t", hazards, long, surv).fit()
    for k, hazard in enumerate(hazards, 1):
        alone = build(None, "y ~ t", hazard, long, surv.assign(status=1 * (surv.status == k))).fit()
        assert_allclose(
            res.params.filter(like=f"cause{k}"), alone.params.filter(like="cause"), atol=1e-3
        )
    assert res.residuals("schoenfeld").groupby("cause")["x2:t"].count().tolist() == [
        0,
        res.n_events[2],
    ]


DOSED = "y1 ~ t + locf(dose)"


def test_locf_fills_a_missing_value_and_leaves_the_data_alone():
    is_repeat = (LONG.dose.diff() == 0) & (LONG.id.diff() == 0)
    holed = LONG.assign(dose=LONG.dose.mask(is_repeat)).sample(frac=1, random_state=1)
    before = holed.copy()
    res = build("value", DOSED, data=holed).fit()
    assert_allclose(res.params, fit("value", DOSED).params, atol=1e-6)
    assert_frame_equal(holed, before)
    assert res.predict_marker(holed, SURV)["mean"].notna().all()


def test_locf_of_a_factor_and_of_a_change_between_visits():
    labelled = LONG.assign(dose=LONG.dose.map({0: "off", 1: "on"}))
    assert fit("value", DOSED).llf == pytest.approx(build("value", DOSED, data=labelled).fit().llf)
    earlier = LONG[(LONG.dose.diff() == 1)].assign(y1=np.nan, t=lambda rows: rows.t - 0.5)
    moved = build("value", DOSED, data=pd.concat([LONG, earlier])).fit()
    assert moved.nobs == len(LONG) and abs(moved.llf - fit("value", DOSED).llf) > 0.01


def test_two_doses_at_one_time_are_refused():
    twice = pd.concat([LONG, LONG[:1].assign(dose=5, y1=np.nan)])
    with pytest.raises(jm.JointModelError, match="two values at one time"):
        build("value", DOSED, data=twice)


def test_a_prediction_knows_no_dose_after_the_landmark():
    res, asked = fit("value", DOSED), {"landmark": 1, "times": 4}
    tables = LONG[LONG.id.isin(SURV.id[SURV.time > 1])], SURV[SURV.time > 1]
    risk = res.predict_risk(*tables, **asked)
    assert_frame_equal(risk, res.predict_risk(tables[0].query("t <= 1"), tables[1], **asked))
    scores = res.accuracy(**asked).query("group == 0").set_index("measure").estimate
    assert scores["predicted"] == pytest.approx(risk.cif1.mean(), abs=1e-5)


@pytest.mark.parametrize(
    ("larger", "smaller", "df"),
    [
        (("value + value:x2",), ("value",), 1),
        (("value + value:x2 + area",), ("x2:value + value",), 1),
        (("value", "y1 ~ t", "x1 + tt(x1:ns(t, 2))"), ("value",), 2),
        (("value + value:time + slope",), ("value + t:value",), 1),
        (("value(lag=1) + slope",), ("value",), None),
        (("value + slope",), ("value", "y1 ~ t", "tt(x1:t)"), None),
    ],
)
def test_which_models_are_nested(larger, smaller, df):
    if df:
        assert fit(*larger).lr_test(fit(*smaller)).df == df
    else:
        with pytest.raises(jm.JointModelError, match="lacks the (association 'value'|term 'x1:t')"):
            fit(*larger).lr_test(fit(*smaller))


def test_products_with_different_columns_of_one_name_are_not_nested():
    other = build("value + value:x2", surv=SURV.assign(x2=SURV.id % 2)).fit()
    with pytest.raises(jm.JointModelError, match="'x2' in their products has different values"):
        fit("value + value:x2 + area").lr_test(other)


def test_blocks_of_the_covariance():
    full, blocks = (build("value", TWO, independent_markers=b).fit() for b in (False, True))
    assert full.lr_test(blocks).df == 4 and (blocks.cov_re.iloc[:2, 2:] == 0).all(axis=None)
    mixed = build("value", TWO, random=["~ t | id", "~ t || id"])
    assert names(mixed, "cov(") == ["y1.Intercept,y1.t)"]
    again = blocks.model.fit(start_params=blocks.params)
    assert_allclose((again.params - blocks.params) / blocks.bse, 0, atol=3e-3)


def test_a_name_with_options_can_be_tested():
    res, name = fit("value(lag=1) + area(lag=1, window=2)"), "assoc1.area[lag=1,window=2]"
    assert res.t_test(f"{name} = 0").tvalue == pytest.approx(res.params[name] / res.bse[name])
    assert res.wald_test(f"{name} = 0, assoc1.value[lag=1] = 0").statistic > 0


@pytest.mark.slow
def test_a_variance_model_for_one_of_two_markers(tmp_path):
    options = {"random": "~ 1 | id", "time": "t", "variance_formula": [None, "~ t"]}
    res = build(None, ["y1 ~ t", "y2 ~ t"], independent_markers=True, **options).fit()
    alone = fit(None, "y2 ~ t", **options | {"variance_formula": "~ t"})
    own = res.params.filter(regex="y2")
    assert list(own.index[2:4]) == ["scale.y2.Intercept", "scale.y2.t"]
    assert_allclose(
        (own.to_numpy() - alone.params.drop("cause1.x1")) / alone.bse.drop("cause1.x1"),
        0,
        atol=0.01,
    )
    res.save(tmp_path / "fit")
    assert "Log residual variance: y2" in str(jm.load(tmp_path / "fit").summary())


@pytest.mark.parametrize("options", [{"tt": "x2:ns(t, 2)"}, {"association": "value:scale(x1)"}])
def test_a_simulation_cannot_learn_from_its_data(options):
    with pytest.raises(jm.JointModelError, match="takes knots or a scale from the data"):
        jm.simulate(10, **options)


@pytest.mark.slow
def test_a_simulation_recovers_terms_of_every_kind():
    association = {"y1": "value(lag=1) + cumulative + value:x2", "y2": "area(window=2)"}
    options = {"markers": 2, "random_effects": 1, "causes": 1, "dose": True, "tt": "x2:log1p(t)"}
    long, surv = sim = jm.simulate(3000, association=association, **options, seed=1)
    res = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv).fit(cov_type="opg")
    assert np.abs((res.params - sim.params) / res.bse).max() < 3


@pytest.mark.parametrize(
    ("association", "long", "moved"),
    [
        ("value + value:x1", "y1 ~ t", {"surv": SURV.assign(x1=SURV.x1 + 2000)}),
        ("value + value:x1", "y1 ~ t", {"data": LONG.assign(y1=LONG.y1 + 1000)}),
        ("value + value:t", "y1 ~ t", {"data": LONG.assign(y1=LONG.y1 + 1000)}),
        ("value + area", DOSED, {"data": LONG.assign(y1=LONG.y1 + 1000)}),
        ("value + area(window=2)", DOSED, {"data": LONG.assign(y1=LONG.y1 + 1000)}),
    ],
)
def test_the_origin_of_a_covariate_or_marker_does_not_matter(association, long, moved):
    res, wanted = build(association, long, **moved).fit(), fit(association, long)
    last = res.params.filter(like="assoc").index[-1]
    assert res.llf == pytest.approx(wanted.llf, abs=1e-3)
    assert res.params[last] == pytest.approx(wanted.params[last], abs=3e-3 * wanted.bse[last])
    assert res.bse[last] == pytest.approx(wanted.bse[last], rel=2e-3)
    ours, theirs = (
        own.residuals("schoenfeld", standardize=True).iloc[:, -1] for own in (res, wanted)
    )
    assert_allclose(ours, theirs, atol=0.01 * theirs.std())


@pytest.mark.parametrize("association", ["value", "value(lag=0.1)", "slope(window=0.1)"])
@pytest.mark.parametrize("single", [["time"], ["t"], ["t", "time"]])
def test_a_change_that_is_tied_with_an_event_follows_it_in_any_precision(association, single):
    tables = LONG.assign(t=LONG.t / 10), SURV.assign(time=np.ceil(SURV.time) / 10)
    rounded = [table.astype({n: "float32" for n in single if n in table}) for table in tables]
    res, wanted = (build(association, DOSED, "x1", *own).fit() for own in (rounded, tables))
    assert res.llf == pytest.approx(wanted.llf, abs=1e-3)


def test_a_feature_is_on_the_scale_that_it_names():
    res = fit("value", "I(y1 > 10) ~ t", family="binomial", random="~ 1 | id", time="t")

    def mean(**options):
        return res.predict_marker(LONG[:2], SURV[:1], times=1, **options)["mean"].item()

    assert mean(feature="value(scale='link')") == pytest.approx(mean(scale="link"))
    assert mean(feature="value(scale='response')") == pytest.approx(mean())
    with pytest.raises(jm.JointModelError, match="contradicts"):
        mean(feature="value(scale='response')", scale="link")


def test_a_slope_warns_of_a_column_that_may_be_a_function_of_time():
    long = LONG.assign(square=LONG.t**2)
    res = build("shared", "y1 ~ t + square", data=long).fit()
    with pytest.warns(jm.JointModelWarning, match="'square' changes.*holds it still"):
        res.predict_marker(long[:1], SURV[:1], feature="slope")
