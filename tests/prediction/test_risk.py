"""Risks against an independent fitter, R's survfit and a sum over every event time.

fixtures/pbc_predictions.json holds the predictions of an independent fitter with 31 adaptive nodes
a dimension. fixtures/survfit.R made fixtures/survfit.json.
"""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import jmstats as jm
from tests.prediction.brute_force import MODELS, Subject, fitted

FIXTURES = Path(__file__).parent / "fixtures"
PBC = json.loads((FIXTURES / "pbc_predictions.json").read_text())
SURVFIT = json.loads((FIXTURES / "survfit.json").read_text())
TIMES = [2.0, 2.3, 3.5, 4.8]
BEFORE_ENTRY = pytest.mark.filterwarnings("ignore:The landmark .*is before")


def only(ids, *tables):
    return [table[table.id.isin(ids)] for table in tables]


def risks(frame):
    return frame.iloc[:, 3:].to_numpy()


def assert_matches(res, long, surv, rows):
    rows, name = pd.DataFrame(rows), res.random_effects.index.name
    for (id_, landmark), own in rows.groupby(["id", "landmark"]):
        tables = (table[table[name] == id_] for table in (long, surv))
        found = res.predict_risk(*tables, landmark=landmark, times=own.time)
        assert_allclose(risks(found), risks(own), atol=1e-4)


@pytest.mark.parametrize("name", PBC)
def test_the_independent_fitters_predictions(pbc, name):
    res = jm.JointModel.from_formula(**PBC[name]["model"], data=pbc[0], surv_data=pbc[1]).fit()
    assert_matches(res, *pbc, PBC[name]["prediction"])


def test_the_independent_fitters_predictions_on_fastjms_example(shared):
    file = json.loads((shared / "reference" / "readme.json").read_text())
    long, surv = (pd.read_csv(shared / "data" / f"{t}.csv") for t in file["model"].pop("data"))
    res = jm.JointModel.from_formula(**file["model"], data=long, surv_data=surv).fit()
    assert_matches(res, long, surv, file["exact"]["prediction"])


@pytest.mark.parametrize("name", SURVFIT)
@BEFORE_ENTRY
def test_without_association_it_is_survfit(pbc, name):
    long, surv = pbc
    surv = surv.assign(entry=surv.years * (surv.id % 4) / 8)
    model = jm.JointModel.from_formula(
        "logbili ~ year", SURVFIT[name]["formula"], "~ 1 | id", long, surv, association=None
    )
    res, r = model.fit(tol=1e-7, cov_type="observed"), pd.DataFrame(SURVFIT[name]["rows"])
    tables = only(r.id, long, surv)
    assert_allclose(res.predict_risk(*tables, landmark=3, times=[4, 6, 9]).survival, r.from_3, 1e-6)
    found = res.predict_risk(*tables, landmark=0, times=[4, 6, 9], alpha=0.05, seed=1)
    assert_allclose(found.survival, r.survival, 1e-6)
    # The draws have a Monte Carlo error of a few per cent. With covariates, the baseline's response
    # to them is estimated from the subjects' scores, whereas R takes it from the risk sets.
    allowed = 0.06 if name == "empty" else 0.16
    assert_allclose(found.survival_lower - found.survival, r.lower - r.survival, allowed)
    assert_allclose(found.survival_upper - found.survival, r.upper - r.survival, allowed)


@pytest.mark.parametrize("name", MODELS)
@BEFORE_ENTRY
def test_a_sum_over_every_event_time(name):
    res, long, surv = fitted(name)
    ids = surv.sort_values("x1").id.iloc[[0, 150, -1]]
    long, surv = only(ids, long, surv)
    landmarks = pd.Series([2.0, 0.0, 1.3], index=pd.Index(ids, name="id"))
    long = long[long.id != ids.iloc[1]]
    found = res.predict_risk(long, surv, landmark=landmarks, times=TIMES)
    effects = res.predict_random_effects(long, surv, landmark=landmarks)
    for id_, landmark in landmarks.items():
        subject = Subject(res, *only([id_], long, surv), landmark)
        assert_allclose(risks(found[found.id == id_]), subject.risks(TIMES), atol=1e-4)
        assert_allclose(effects.loc[id_], subject.mean, atol=2e-5)


@pytest.mark.parametrize("name", MODELS)
@BEFORE_ENTRY
def test_a_subjects_answer_is_their_own(name):
    res, long, surv = fitted(name)
    surv = surv.assign(now=surv.id % 21 / 10)
    batch = res.predict_risk(long, surv, landmark="now", times=TIMES)
    common = res.predict_risk(long, surv, landmark=2, times=[4.8, 3.1, 2.3]).query("time != 3.1")
    assert_allclose(risks(batch).sum(axis=1), 1, atol=1e-9)
    for id_ in (20, 41, 100):
        alone = res.predict_risk(*only([id_], long, surv), landmark=id_ % 21 / 10, times=[4.8, 2.3])
        assert_allclose(risks(alone), risks(batch[batch.id == id_])[[3, 1]], atol=1e-10)
        if id_ % 21 == 20:
            assert_allclose(risks(alone), risks(common[common.id == id_]), atol=1e-10)


@pytest.mark.parametrize("name", ["shared", "three causes and effects", "value and slope"])
def test_incidences_never_fall_from_one_call_to_the_next(name):
    res, long, surv = fitted(name)
    tables, times = only([1, 2], long, surv), np.unique(res.baseline_hazard.time)[60:100]
    curves = [risks(res.predict_risk(*tables, landmark=times[0], times=t)) for t in times]
    assert_array_equal(curves[0], np.eye(curves[0].shape[1])[[0, 0]])
    assert np.diff(curves, axis=0)[:, :, 1:].min() > -1e-14


def test_nothing_after_the_landmark_matters():
    res, long, surv = fitted("rows and strata")
    surv = surv[surv.entry <= 2]
    expected = res.predict_risk(long, surv, landmark=2, times=TIMES)
    known = surv.drop(columns=["time", "status"])
    assert_frame_equal(
        res.predict_risk(long[long.t <= 2], known, landmark=2, times=TIMES), expected
    )
    sooner = res.predict_risk(long[long.t < 2], known, landmark=2, times=TIMES)
    assert np.abs(risks(sooner) - risks(expected)).max() > 0.01
    rounded = res.predict_risk(long.assign(t=long.t * (1 + 4e-16)), surv, landmark=2, times=TIMES)
    assert_allclose(risks(rounded), risks(expected), atol=1e-12)


def test_splitting_follow_up_and_shuffling_rows_change_nothing():
    res, long, surv = fitted("entry")
    middle = (surv.entry + surv.time) / 2
    split = pd.concat([surv.assign(time=middle, status=0), surv.assign(entry=middle)])
    tables = long.sample(frac=1, random_state=1), split.sample(frac=1, random_state=1)
    found = res.predict_risk(*tables, landmark=2, times=TIMES).sort_values(["id", "time"])
    expected = res.predict_risk(long, surv, landmark=2, times=TIMES)
    assert_allclose(found, expected, atol=1e-10)


def test_subjects_without_an_entry_time_enter_at_their_first_visit():
    res, long, surv = fitted("entry")
    with pytest.warns(jm.JointModelWarning, match="first visit"):
        found = res.predict_risk(long, surv[["id", "x1", "x2"]], landmark=2, times=TIMES)
    assert_frame_equal(found, res.predict_risk(long, surv, landmark=2, times=TIMES))


@pytest.mark.parametrize("name", ["entry", "value, rows and strata"])
def test_a_landmark_before_entry_is_pointed_out(name):
    res, long, surv = fitted(name)
    entry = surv.groupby("id").entry.min()
    with pytest.warns(jm.JointModelWarning, match=f"entry of {np.sum(entry > 0.5)} subjects"):
        res.predict_risk(long, surv, landmark=0.5, times=3)
    assert res.predict_risk(long, surv, landmark=entry, times=3).notna().all(axis=None)


def test_a_subject_younger_than_the_cohort_is_pointed_out(pbc):
    long, surv = pbc
    model = jm.JointModel.from_formula(
        "logbili ~ year", "Surv(age, age + years, death) ~ strata(sex)", "~ 1 | id",
        long.assign(year=long.year + long.id.map(surv.set_index("id").age)), surv,
    )  # fmt: skip
    youngest_man = surv.age[surv.sex == "m"].min()
    new = pd.DataFrame({"id": [1, 2], "sex": ["f", "m"], "age": 30})
    with pytest.warns(
        jm.JointModelWarning, match=rf"1 subject \(id 2\) is before {youngest_man:.6g}"
    ):
        model.fit().predict_risk(None, new, landmark=30, times=40, time="year")


def test_every_form_of_input_gives_one_answer():
    res, long, surv = fitted("shared")
    long, surv = only([5, 6, 7], long, surv)
    expected = res.predict_risk(long, surv, landmark=[1, 2, 0.5], times=[3, 2])
    assert list(expected.columns) == ["id", "landmark", "time", "survival", "cif1", "cif2"]
    assert_array_equal(expected.iloc[:3, :3], [[5, 1, 3], [5, 1, 2], [6, 2, 3]])
    surv = surv.assign(now=[1, 2, 0.5])
    one_table = long.merge(surv[["id", "x1", "now"]])
    for tables, landmark in [
        ((long, surv), "now"),
        ((long, surv), surv.now),
        ((long, surv), {7: 0.5, 6: 2, 5: 1, 99: 0}),
        ((one_table,), "now"),
        ((one_table, surv.drop(columns="now")), "now"),
    ]:
        assert_frame_equal(res.predict_risk(*tables, landmark=landmark, times=(3, 2)), expected)
    assert_frame_equal(
        res.predict_risk(None, surv, landmark=0.5, times=3),
        res.predict_risk(long.assign(y=np.nan), surv, landmark=0.5, times=[3]),
    )


@pytest.mark.parametrize("name", ["variance", "value, rows and strata"])
def test_a_saved_fit_predicts_the_same(name, tmp_path):
    res, long, surv = fitted(name)
    res.save(tmp_path / "fit")
    loaded, tables = jm.load(tmp_path / "fit"), only([1], long, surv)
    options = {"landmark": 1, "times": 2, "alpha": 0.1}
    expected = res.predict_risk(*tables, **options, seed=1)
    assert_frame_equal(loaded.predict_risk(*tables, **options, seed=1), expected)
    assert_frame_equal(
        loaded.predict_marker(*tables, **options), res.predict_marker(*tables, **options)
    )


@pytest.mark.parametrize("name", ["shared", "value and slope"])
def test_units_and_origins_do_not_matter(name):
    res, long, surv = fitted(name)
    far = long.assign(y=long.y * 1e4 + 1e8), surv.assign(x1=surv.x1 + 5000)
    association = MODELS[name][0].get("association", "shared")
    other = jm.JointModel.from_formula(
        "y ~ t + x2", "Surv(time, status) ~ x1 + x2", "~ t | id", *far, association=association
    ).fit()
    options = {"landmark": 1, "times": [3], "alpha": 0.05, "seed": 1}
    found = risks(other.predict_risk(*only([1, 2], *far), **options))
    expected = risks(res.predict_risk(*only([1, 2], long, surv), **options))
    assert_allclose(found[:, :3], expected[:, :3], atol=1e-4)
    assert_allclose(found[:, 3:], expected[:, 3:], atol=0.01)


@pytest.mark.parametrize("name", ["shared", "variance", "value and slope"])
def test_absurd_subjects_get_probabilities(name):
    res, long, surv = fitted(name)
    long, surv = only([1, 2, 3, 4], long, surv)
    long = long.assign(y=long.y + np.select([long.id == 3, long.id == 4], [300, -300]))
    surv = surv.assign(x1=[900, -900, 2, 2])
    with pytest.warns(jm.JointModelWarning, match=r"y = .*\(ids 3, 4\); x1 = 900, -900 \(ids 1, 2"):
        found = risks(res.predict_risk(long, surv, landmark=0, times=[0, 1, 4]))
    assert found.min() >= 0
    assert_allclose(found.sum(axis=1), 1, atol=1e-9)
    assert_allclose(found[[2, 5], 0], [0, 1], atol=1e-9)


def test_times_beyond_a_stratums_follow_up_are_nan():
    long, surv = sim = jm.simulate(200, strata=2, seed=1)
    short = (surv.stratum == 2) & (surv.time > 3)
    surv = surv.assign(time=surv.time.mask(short, 3.0), status=surv.status.mask(short, 0))
    long = long[long.t <= 3]
    res = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv).fit()
    with pytest.warns(jm.JointModelWarning, match="time 4.0, 6.0 are NaN.* end at 3"):
        found = res.predict_risk(long, surv, landmark=1, times=[3, 4, 6])
    beyond = found.time > np.repeat(np.where(surv.stratum == 2, 3, 5), 3)
    assert_array_equal(np.isnan(risks(found)), np.tile(beyond, (3, 1)).T)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [1, 3]}, "time 1 is before the landmark 2"),
        ({"landmark": "x1", "times": 3}, "negative"),
        ({"landmark": "t"}, "changes within a subject"),
        ({"landmark": "tmie"}, "no column 'tmie'.*time"),
        ({"landmark": "time"}, "before the landmark 5 of .* subjects"),
        ({"landmark": np.nan}, "missing"),
        ({"landmark": None}, "must be a number"),
        ({"landmark": [1, 2]}, "cannot be matched"),
        ({"landmark": pd.Timedelta(days=1)}, "durations"),
        ({"times": []}, "at least one"),
        ({"times": [3, np.inf]}, "no NaN or infinity"),
        ({"times": "3"}, "must be a number"),
        ({"times": [[3], [4]]}, "flat list"),
        ({"alpha": 95}, "alpha must lie"),
        ({"seed": "x"}, "seed must"),
    ],
)
def test_refusals(options, message):
    res, long, surv = fitted("shared")
    with pytest.raises(jm.JointModelError, match=message):
        res.predict_risk(long, surv, **{"landmark": 2, "times": [3]} | options)


def test_a_model_without_a_time_column_asks_for_one():
    _, long, surv = fitted("shared")
    res = jm.JointModel.from_formula(
        "y ~ t", "Surv(time, status) ~ x1", "~ 1 | id", long, surv
    ).fit()
    with pytest.raises(jm.JointModelError, match="time="):
        res.predict_risk(long, surv, landmark=1, times=2)
    found = res.predict_risk(long, surv, landmark=1, times=[2], time="t")
    assert_allclose(risks(found)[:1], Subject(res, *only([1], long, surv), 1).risks([2]), atol=1e-4)


def test_a_large_cohort_needs_no_table_of_subjects_by_event_times():
    res, long, surv = fitted("shared", 20_000)
    tracemalloc.start()
    found = res.predict_risk(long, surv, landmark=1, times=TIMES)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * 8 * len(surv) * len(res.baseline_hazard)
    id_ = surv.id[surv.x1.idxmax()]
    exact = Subject(res, *only([id_], long, surv), 1, points=21).risks(TIMES)
    assert_allclose(risks(found[found.id == id_]), exact, atol=1e-4)
