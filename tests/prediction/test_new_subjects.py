"""What a prediction reads of new tables, what it leaves alone, and what it doubts."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import jmstats as jm
from jmstats.cohort.times import is_after
from tests.prediction.brute_force import fitted

PBC = ("log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id")
OLD = Path(__file__).parents[1] / "fixtures" / "format_1"


def fit(long, surv, formulas=PBC, **options):
    return jm.JointModel.from_formula(*formulas, long, surv, **options).fit(cov_type="opg")


@pytest.fixture(scope="module")
def res(pbc):
    return fit(*pbc)


def only(ids, *tables):
    return [table[table.id.isin(ids)] for table in tables]


def answers(res, long, surv, landmark=2, time=4):
    return [
        res.predict_risk(long, surv, landmark=landmark, times=time),
        res.predict_marker(long, surv, landmark=landmark, times=time, alpha=None),
        res.predict_random_effects(long, surv, landmark=landmark),
    ]


@pytest.mark.parametrize("name", ["shared", "value", "entry", "no association"])
@pytest.mark.parametrize("bad", [np.inf, "<0.1", 1e9])
def test_later_visits_and_outcomes_may_hold_anything(name, bad):
    res, long, surv = fitted(name)
    long, surv = only(surv.query("time > 3").id[:6], long, surv)
    later = long.t > 2
    spoilt = long.assign(y=long.y.astype(object).mask(later, bad), x2=long.x2.mask(later, 7))
    spoilt, ended = pd.concat([spoilt, spoilt[later]]), surv.assign(time=-99, status="?")
    expected = answers(res, long[~later], surv.drop(columns=["time", "status"]))
    joined = spoilt.merge(ended.drop(columns="x2"))
    joined["x1"] = joined.x1.mask(joined.t > 2, 0)
    for tables in ((spoilt, ended), (joined, None)):
        for found, right in zip(answers(res, *tables), expected, strict=True):
            assert_frame_equal(found, right)


@pytest.mark.parametrize("name", ["shared", "value"])
def test_a_subject_whose_visits_all_lie_ahead_is_kept(name):
    res, long, surv = fitted(name)
    long, surv = only(surv.query("time > 3").id[:3], long[long.t > 2], surv)
    expected = res.predict_risk(None, surv, landmark=2, times=4)
    joined = long.merge(surv[["id", "x1"]])
    assert_frame_equal(res.predict_risk(joined, landmark=2, times=4), expected)
    assert_frame_equal(res.predict_risk(long, surv, landmark=2, times=4), expected)


def test_accuracy_needs_nothing_of_those_who_are_not_at_risk(pbc, res):
    long, surv = pbc
    gone = surv.id[surv.years <= 3]
    long = long.assign(sex=long.sex.astype(str).mask(long.id.isin(gone) | (long.year > 3), "x"))
    surv = surv.assign(age=surv.age.mask(surv.id.isin(gone)))
    found = res.accuracy(landmark=3, times=7, data=long, surv_data=surv)
    assert_frame_equal(found, res.accuracy(landmark=3, times=7))


def test_without_an_association_each_half_needs_only_its_own_table():
    res, long, surv = fitted("no association")
    risk, marker, effects = answers(res, long, surv)
    assert_frame_equal(res.predict_risk(surv[["id", "x1", "x2"]], landmark=2, times=4), risk)
    assert_frame_equal(res.predict_marker(long, landmark=2, times=4, alpha=None), marker)
    lacking = surv.assign(x1=np.nan)
    assert_frame_equal(res.predict_random_effects(long, lacking, landmark=2), effects)
    when = {"landmark": 2, "times": 4}
    assert_frame_equal(res.accuracy(**when, surv_data=surv), res.accuracy(**when))


def test_accuracy_without_visits_says_so(pbc, res):
    for long in (None, pbc[0][pbc[0].id < 100]):
        with pytest.warns(jm.JointModelWarning, match="at risk have no visits in data"):
            res.accuracy(landmark=3, times=7, data=long, surv_data=pbc[1])
    table = res.accuracy(landmark=3, times=7, data=pbc[0][:0], surv_data=pbc[1])
    risk = res.predict_risk(None, pbc[1].query("years > 3"), landmark=3, times=7).cif1
    assert table.query("measure == 'predicted'").estimate.iloc[0] == pytest.approx(risk.mean())


def test_new_data_get_the_warnings_of_a_fit(pbc, res):
    long, surv = only([2], *pbc)
    with pytest.warns(jm.JointModelWarning, match=r"year is missing \(id 2"):
        res.predict_risk(
            long.assign(year=long.year.mask(long.year == 0)), surv, landmark=3, times=7
        )
    with pytest.warns(jm.JointModelWarning, match="without an id are not used"):
        res.predict_risk(long.assign(id=long.id.mask(long.year == 0)), surv, landmark=3, times=7)
    with pytest.warns(jm.JointModelWarning, match="exact duplicate"):
        res.predict_risk(pd.concat([long, long]), surv, landmark=3, times=7)
    surv = pbc[1].assign(years=pbc[1].years.mask(pbc[1].id == 2, 4))
    with pytest.warns(jm.JointModelWarning, match="after the end of follow-up"):
        res.accuracy(landmark=3, times=7, data=pbc[0], surv_data=surv)


@pytest.mark.parametrize("name", ["shared", "variance", "value and slope", "two markers"])
@pytest.mark.parametrize("size", [999, 1e200])
def test_an_extreme_subject_is_named_and_spoils_no_other(name, size):
    res, long, surv = fitted(name)
    long, surv = only(surv.query("time > 3").id[:5], long, surv)
    (first, second), marker = surv.id[:2], "y" if "y" in long else "y1"
    spoilt = (
        long.assign(**{marker: long[marker].mask((long.id == first) & (long.t == 2), size)}),
        surv.assign(x1=surv.x1.mask(surv.id == second, size)),
    )
    with pytest.warns(jm.JointModelWarning) as caught:
        found = answers(res, *spoilt)
    assert sum(f"(id {first}); x1" in str(warning.message) for warning in caught) == 3
    for own, alone in zip(found, answers(res, *only(surv.id[2:], long, surv)), strict=True):
        own = own[~own.reset_index().id.isin([first, second]).to_numpy()]
        assert_allclose(own.select_dtypes("number"), alone.select_dtypes("number"), atol=1e-10)


def test_having_survived_an_enormous_hazard(pbc):
    res = fit(*pbc, ("log(bili) ~ year", "Surv(years, death) ~ age", "~ 1 | id"), time="year")
    with pytest.warns(jm.JointModelWarning, match=r"age = 999 \(id 1\)"):
        risk, _, effect = answers(
            res, None, pd.DataFrame({"id": [1], "age": 999, "sex": "f"}), 2, 2.1
        )
    b, jumps = np.linspace(-60, 0, 60_001), res.baseline_hazard
    rate = np.exp(999 * res.params["cause1.age"] + b * res.params["assoc1.Intercept"])
    past, ahead = (jumps.hazard[jumps.time <= t].sum() * rate for t in (2, 2.1))
    log = -(b**2) / 2 / res.params["var(Intercept)"] - past
    weight = np.exp(log - log.max()) / np.exp(log - log.max()).sum()
    assert effect.Intercept.item() == pytest.approx(weight @ b, abs=1e-3)
    assert risk.survival.item() == pytest.approx(weight @ np.exp(past - ahead), abs=1e-4)


def test_times_are_equal_as_they_were_stored():
    single = np.float64(np.float32([2.4, 5.9, 2020.3]))
    for a, b in ((single, [2.4, 5.9, 2020.3]), (0.1 * 3, 0.3), (0.1 * 3 - 0.3, 0)):
        assert not is_after(a, b).any() and not is_after(b, a).any()
    assert is_after([5.9, 2, 1.7e9 + 1], [5.9 - 1e-9, 2 - 1e-9, 1.7e9]).all()


def test_the_precision_of_fit_data_and_arguments_does_not_matter(pbc, tmp_path):
    long = pbc[0].assign(year=pbc[0].year.round(1)).drop_duplicates(["id", "year"])
    surv = pbc[1].assign(years=(np.ceil(pbc[1].years / 0.3) * 0.3 + 0.3).round(1))
    single = long.astype({"year": "float32"}), surv.astype({"years": "float32"})
    exact, rough = fit(long, surv), fit(*single)
    rough.save(tmp_path / "fit")
    for landmark, times in ((2.1, [4.8, 5.4]), (2.4, [5.7, 7.2])):
        risks = exact.predict_risk(long, surv, landmark=landmark, times=times)
        scores = exact.accuracy(landmark=landmark, times=times, n_groups=1)
        for res, tables, kind in (
            (jm.load(tmp_path / "fit"), (long, surv), np.float64),
            (exact, single, np.float64),
            (exact, (long, surv), np.float32),
        ):
            when = {"landmark": kind(landmark), "times": kind(times)}
            assert_allclose(res.predict_risk(*tables, **when), risks, atol=1e-5)
            found = res.accuracy(**when, data=tables[0], surv_data=tables[1], n_groups=1)
            assert_allclose(found[["n", "estimate"]], scores[["n", "estimate"]], atol=1e-4)


@pytest.mark.parametrize("factor", [7, 12, 365.25])
def test_two_units_of_time_are_caught_when_fitting_and_again_when_predicting(pbc, factor, tmp_path):
    long, surv = pbc[0], pbc[1].assign(years=pbc[1].years * factor)
    with pytest.warns(jm.JointModelWarning, match="'year' seems to be in another unit"):
        fit(long, surv).save(tmp_path / "fit")
    when = {"landmark": 2 * factor, "times": 6 * factor}
    with pytest.warns(jm.JointModelWarning, match="'year' seems to be in another unit"):
        jm.load(tmp_path / "fit").predict_risk(*only([2], long, surv), **when)
    timeless = fit(long, surv, (*PBC[:2], "~ 1 | id"))
    with pytest.warns(jm.JointModelWarning, match="same units"):
        timeless.accuracy(**when, time="year")
    with pytest.warns(jm.JointModelWarning, match="same units"):
        timeless.predict_risk(long, surv, **when, time="year")


@pytest.mark.parametrize("factor", [12, 365.25, 1 / 12, 1 / 365.25])
@pytest.mark.parametrize("ids", [[2], range(313)])
def test_new_visits_in_another_unit_than_the_fit(pbc, res, factor, ids):
    long, surv = only(ids, *pbc)
    with pytest.warns(jm.JointModelWarning, match="'year' seems to be in another unit than in"):
        res.predict_risk(long.assign(year=long.year * factor), surv, landmark=2, times=5)


def test_new_outcomes_in_another_unit_than_the_fit(pbc, res):
    with pytest.warns(jm.JointModelWarning) as caught:
        res.accuracy(landmark=2, times=5, data=pbc[0], surv_data=pbc[1].eval("years = futime"))
    assert "another unit" in str(caught[0].message)


def test_a_marker_that_was_only_measured_early_is_no_other_unit(pbc):
    long, surv = pbc
    res = fit(long[long.year < 1.2], surv)
    res.accuracy(landmark=2, times=6, data=long, surv_data=surv)


def test_a_fit_of_the_first_release_doubts_new_data_too(pbc):
    res, (long, surv) = jm.load(min(OLD.glob("*.jm"))), only([2, 4], *pbc)
    with pytest.warns(jm.JointModelWarning, match="another unit"):
        res.predict_risk(long.assign(year=long.day), surv, landmark=2, times=5)
    with pytest.warns(jm.JointModelWarning, match="Far outside.* id 4"):
        spoilt = {name: long[name].mask(long.id == 4, 1e30) for name in ("bili", "logbili")}
        res.predict_risk(long.assign(**spoilt), surv, landmark=2, times=5)


def test_a_cause_without_events_in_the_window_has_no_risk(pbc, res):
    events = res.baseline_hazard.query("cause == 1").time.to_numpy()
    gap = np.diff(events).argmax()
    times = np.linspace(events[gap], events[gap + 1] - 1e-6, 5)
    found = res.predict_risk(
        *only([2, 7], *pbc), landmark=times[0], times=times, alpha=0.05, seed=1
    )
    assert_array_equal(found[["cif1", "cif1_lower", "cif1_upper"]], 0)
    assert_allclose(found.survival + found.cif2, 1, atol=1e-12)
    assert found.cif2.max() > 0.01


@pytest.mark.parametrize("stragglers", [0, 2])
def test_accuracy_at_a_fixed_end_of_study(stragglers):
    long, surv = sim = jm.simulate(300, seed=1, censor_mean=None)
    surv.loc[surv.query("time == 5").index[:stragglers], "time"] = 5.5
    res = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv).fit()
    table = res.accuracy(landmark=2, times=5).query("cause == 1 and group == 0")
    surv = surv.query("time > 2")
    risk = res.predict_risk(*only(surv.id, long, surv), landmark=2, times=5).cif1.to_numpy()
    case, scores = (surv.status == 1).to_numpy(), table.set_index("measure").estimate
    assert scores["auc"] == pytest.approx(np.mean(risk[case, None] > risk[~case]))
    assert scores["brier"] == pytest.approx(np.mean((case - risk) ** 2))


def test_sizes_are_refused_before_the_work(pbc, res):
    many = pd.DataFrame({"id": range(1000), "age": 50, "sex": "f"})
    grid, when = np.linspace(2, 9, 60_000), {"landmark": 1, "times": 5}
    for call, limit in (
        (lambda: res.predict_risk(*pbc, landmark=1, times=range(10**30)), "100,000"),
        (lambda: res.predict_risk(None, many, landmark=1, times=grid), "50,000,000"),
        (lambda: res.predict_marker(None, many, times=grid), "50,000,000"),
        (lambda: res.predict_marker(many, times=grid, level="population"), "50,000,000"),
        (lambda: res.accuracy(landmark=1, times=grid), "2,000"),
        (lambda: res.accuracy(**when, n_groups=10**20), "10,000"),
        (lambda: res.accuracy(landmark=1, times=grid[:500], n_groups=300), "200,000"),
        (lambda: res.accuracy(**when, cv=10**9), "5,000"),
        (lambda: res.plot_calibration(landmark=1, times=grid[:51]), "50"),
    ):
        with pytest.raises(jm.JointModelError, match=f"the limit is {limit}"):
            call()
    with pytest.raises(jm.JointModelError, match="cannot be matched"):
        res.predict_risk(*pbc, landmark=range(10**12), times=5)
