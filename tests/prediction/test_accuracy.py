"""`accuracy`: who is scored, with what knowledge, and by which fit."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jmstats as jm
from jmstats.prediction import cross_validation, measures
from jmstats.prediction.censoring import weigh_outcomes

PBC = ("log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id")
WHEN = {"landmark": 2, "times": [3, 4]}
MODELS = {
    "one cause": {"causes": 1},
    "markers": {"markers": 2},
    "variance": {"variance_model": True, "random_effects": 1},
    "late entry": {"max_entry": 3},
    "start-stop and strata": {"time_varying": True, "strata": 2, "max_entry": 1},
    "value and slope": {"association": ["value", "slope"], "causes": 1},
    "apart": {"association": None},
    "by cause": {},
}


@pytest.fixture(scope="module")
def res(pbc):
    return jm.JointModel.from_formula(*PBC, *pbc).fit()


def fit(formulas, long, surv):
    return jm.JointModel.from_formula(**formulas, data=long, surv_data=surv).fit()


def scores(table, measure):
    return table[(table.measure == measure) & (table.group == 0)]


def assert_scores(table, risks, surv):
    """Compare with the measures of `risks`, a frame from `predict_risk`."""
    ends = surv.sort_values("time").groupby("id").last()
    for (cause, time), rows in table.groupby(["cause", "time"]):
        risk = risks[risks.time == time].set_index("id")[f"cif{cause}"]
        outcomes = weigh_outcomes(ends.time[risk.index], ends.status[risk.index], time)
        assert scores(rows, "auc").n.item() == len(risk)
        assert scores(rows, "predicted").estimate.item() == pytest.approx(risk.mean(), abs=1e-4)
        for name, measure, tolerance in (
            ("auc", measures.auc, 2e-3),  # two nearly equal risks may change places
            ("concordance", measures.concordance, 2e-3),
            ("brier", measures.brier, 1e-4),
            ("mae", measures.absolute_error, 1e-4),
        ):
            expected = measure(outcomes, cause, risk.to_numpy())
            found = scores(rows, name)[["estimate", "se"]].to_numpy()[0]
            assert_allclose(found, [expected.value, expected.se], atol=tolerance)


def predict_at_risk(res, long, surv):
    """Predict from tables that end at the landmark."""
    entry = surv.get("entry", 0 * surv.time)
    ids = surv.id[(entry <= 2) & (surv.time > 2)]
    rows = surv[surv.id.isin(ids) & (entry <= 2)].drop(columns=["time", "status"])
    return res.predict_risk(long[long.id.isin(ids) & (long.t <= 2)], rows, **WHEN)


@pytest.mark.parametrize("name", MODELS)
def test_every_model_scores_the_predictions_that_a_user_would_make(name):
    long, surv = sim = jm.simulate(400, seed=3, **MODELS[name])
    formulas = sim.formulas | {"time": "t"}
    if name == "by cause":
        formulas["surv_formula"] = ["Surv(time, status) ~ x1", "Surv(time, status) ~ x2"]
    res = fit(formulas, long, surv)
    table = res.accuracy(**WHEN)
    assert_scores(table, predict_at_risk(res, long, surv), surv)
    assert_frame_equal(res.accuracy(**WHEN, data=long, surv_data=surv), table)

    pooled = []
    for fold in (0, 1):
        seen, unseen = ([f[(f.id % 2 == fold) == out] for f in sim] for out in (False, True))
        pooled.append(predict_at_risk(fit(formulas, *seen), *unseen))
    folds = pd.Series(surv.id.unique() % 2, pd.Index(surv.id.unique(), name="id"))
    assert_scores(res.accuracy(**WHEN, cv=folds), pd.concat(pooled), surv)


def test_without_censoring_the_measures_are_plain_averages():
    long, surv = sim = jm.simulate(500, seed=1, censor_mean=None)
    res = fit(sim.formulas, long, surv)
    table = res.accuracy(landmark=2, times=4, n_groups=3).query("cause == 2")
    risk = predict_at_risk(res, long, surv).query("time == 4").cif2.to_numpy()
    case = surv.query("time > 2").eval("status == 2 and time <= 4").to_numpy()
    expected = {
        "auc": np.mean(risk[case, None] > risk[~case]),
        "brier": np.mean((case - risk) ** 2),
        "null_brier": case.var(),
        "mae": np.mean(abs(case - risk)),
        "predicted": risk.mean(),
        "observed": case.mean(),
    }
    for name, value in expected.items():
        assert scores(table, name).estimate.item() == pytest.approx(value, abs=1e-9)
    groups = table.query("group > 0 and measure == 'observed'")
    members = np.split(case[np.argsort(risk)], np.cumsum(groups.n)[:-1])
    assert list(groups.group) == [1, 2, 3]
    assert_allclose(groups.estimate, [each.mean() for each in members], atol=1e-12)


def test_nothing_after_the_landmark_is_used():
    long, surv = sim = jm.simulate(400, seed=2, time_varying=True)
    res = fit(sim.formulas, long, surv)
    later = long.assign(y=long.y.where(long.t <= 2, 99.0))
    changed = surv.assign(x1=surv.x1.where(surv.entry <= 2, -9.0))
    table = res.accuracy(**WHEN)
    assert_frame_equal(res.accuracy(**WHEN, data=later, surv_data=changed), table)
    on_the_day = long.assign(y=long.y + (long.t == 2))
    assert not res.accuracy(**WHEN, data=on_the_day, surv_data=surv).equals(table)


def test_the_true_model_is_calibrated():
    sim = jm.simulate(8000, seed=1, max_entry=2)
    table = fit(sim.formulas, *sim).accuracy(**WHEN).query("group > 0")
    observed, predicted = (table[table.measure == name] for name in ("observed", "predicted"))
    z = (observed.estimate.to_numpy() - predicted.estimate.to_numpy()) / observed.se.to_numpy()
    assert len(z) == 40
    assert 0.4 < np.mean(z**2) < 1.8


def test_cross_validation_depends_on_the_seed_and_not_on_the_order_of_rows(pbc, res):
    table = res.accuracy(landmark=5, times=8, cv=4, seed=1)
    shuffled = [frame.sample(frac=1, random_state=0) for frame in pbc]
    other = jm.JointModel.from_formula(*PBC, *shuffled).fit()
    assert_frame_equal(other.accuracy(landmark=5, times=8, cv=4, seed=1), table, atol=1e-3)
    assert not res.accuracy(landmark=5, times=8, cv=4, seed=2).equals(table)


@pytest.mark.parametrize("ids", [pd.RangeIndex(103), pd.Index([f"p{i}" for i in range(103)])])
def test_folds_are_balanced_by_cause(ids):
    cause = np.random.default_rng(0).choice(3, 103, p=[0.6, 0.3, 0.1])
    folds = cross_validation.assign_folds(ids, cause, 5, np.random.default_rng(1))
    assert np.ptp(pd.crosstab(folds, cause).to_numpy(), axis=0).max() <= 1
    assert np.ptp(np.bincount(folds)) <= 1
    backwards = cross_validation.assign_folds(ids[::-1], cause[::-1], 5, np.random.default_rng(1))
    assert (backwards[::-1] == folds).all()


@pytest.mark.parametrize(
    ("marker", "hazard", "reason"),
    [
        ("", " + rare", "effect of 'rare' on the hazard"),
        ("", " + strata(rare)", "the stratum 'rare=1' is empty"),
        (" + rare", "", "effect of 'rare' on y"),
    ],
)
def test_a_fold_that_holds_a_whole_level_is_reported_and_left_out(marker, hazard, reason):
    sim = jm.simulate(400, seed=1)
    long, surv = (f.assign(fold=f.id % 3, rare=1 * (f.id % 6 == 0)) for f in sim)
    formulas = f"y ~ t{marker}", f"Surv(time, status) ~ x1{hazard}", "~ t | id"
    res = jm.JointModel.from_formula(*formulas, long, surv).fit()
    with pytest.warns(jm.JointModelWarning, match=f"1 of 3 folds could not be refitted.*{reason}"):
        table = res.accuracy(**WHEN, cv="fold")
    assert set(scores(table, "auc").n) == {len(surv.query("time > 2 and fold != 0"))}


def test_an_infinite_estimate_in_a_fold_is_reported(pbc):
    long, surv = pbc
    res = jm.JointModel.from_formula(PBC[0], f"{PBC[1]} + sex", PBC[2], long, surv).fit()
    folds = np.where((surv.sex == "m") & (surv.status == 1), 0, surv.id % 3)
    with pytest.warns(jm.JointModelWarning, match=r"no finite estimate of cause1.sex\[T.m\]"):
        res.accuracy(landmark=5, times=8, cv=folds)


def test_no_usable_fold_is_an_error(res, monkeypatch):
    monkeypatch.setattr(cross_validation, "_MAXITER", 1)
    with pytest.raises(jm.JointModelError, match="No fold could be refitted.*not converge"):
        res.accuracy(landmark=5, times=8, cv=2, seed=1)


def test_one_warning_explains_the_undefined_measures(res):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = res.accuracy(landmark=1, times=[1.3, 6, 20], cv=3, seed=1)
    (message,) = (str(warning.message) for warning in caught)
    assert "auc, concordance of cause 1 at time 1.3, as no subject has an event" in message
    assert "at time 20, as the follow-up of the fit" in message
    assert table.query("time == 6").estimate.notna().all()
    assert table.query("time == 20").estimate.isna().all()


def test_time_names_the_visit_time_of_a_model_without_one(pbc):
    formulas = *PBC[:2], "~ 1 | id"
    timeless = jm.JointModel.from_formula(*formulas, *pbc).fit()
    with pytest.raises(jm.JointModelError, match="time="):
        timeless.accuracy(landmark=5, times=8)
    timed = jm.JointModel.from_formula(*formulas, *pbc, time="year").fit()
    expected = timed.accuracy(landmark=5, times=8)
    assert_frame_equal(timeless.accuracy(landmark=5, times=8, time="year"), expected)
    assert_frame_equal(timeless.accuracy(landmark=5, times=8, time="year", data=pbc[0]), expected)


def test_a_loaded_fit_scores_new_data_only(pbc, res, tmp_path):
    res.save(tmp_path / "fit")
    loaded = jm.load(tmp_path / "fit")
    table = loaded.accuracy(landmark=5, times=8, data=pbc[0], surv_data=pbc[1])
    assert_frame_equal(table, res.accuracy(landmark=5, times=8))
    with pytest.raises(jm.JointModelError, match="accuracy without data= needs the patients' rows"):
        loaded.accuracy(landmark=5, times=8)
    with pytest.raises(jm.JointModelError, match="cv= needs the patients' rows"):
        loaded.accuracy(landmark=5, times=8, cv=5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": 5}, "not after the landmark"),
        ({"times": []}, "at least one"),
        ({"landmark": "year"}, "single number"),
        ({"landmark": [1, 2]}, "single number"),
        ({"landmark": np.nan}, "time from 0"),
        ({"landmark": 20, "times": 21}, "No subject is under observation"),
        ({"cv": 1}, "at least 2"),
        ({"cv": True}, "at least 2"),
        ({"cv": 400}, "more folds than the 312 subjects"),
        ({"cv": np.zeros(312)}, "one fold"),
        ({"cv": 5, "data": pd.DataFrame()}, "cannot be combined"),
        ({"n_groups": 0}, "n_groups must be"),
        ({"seed": "a"}, "seed must be"),
        ({"time": "yeer"}, "must name a column"),
    ],
)
def test_bad_requests_are_refused(res, options, message):
    with pytest.raises(jm.JointModelError, match=message):
        res.accuracy(**({"landmark": 5, "times": 8} | options))
