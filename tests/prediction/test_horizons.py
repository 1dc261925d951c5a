"""Each subject from their own last visit is that subject asked about alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jmstats as jm
from tests.prediction import event_models

HORIZONS = np.array([1.5, 0.0, 0.4])
MODELS = "unspecified", "weibull", "pieces, strata, entry", "odds", "recurrent", "interval variance"


def some_subjects(name):
    res, long, surv = event_models.fitted(name)
    long = long[long.t <= 0.7 + long.id % 4 * 0.6]
    return res, *event_models.only(long.id.unique()[:7], long, surv)


@pytest.mark.parametrize("method", ["predict_risk", "predict_mean_survival", "predict_marker"])
@pytest.mark.parametrize("name", MODELS)
def test_all_at_once_is_one_at_a_time(name, method):
    res, *tables = some_subjects(name)
    last = tables[0].groupby("id").t.max()
    assert last.nunique() > 2
    predict = getattr(res, method)
    alone = [
        predict(*event_models.only([subject], *tables), landmark=when, times=when + HORIZONS)
        for subject, when in last.items()
    ]
    found = predict(*tables, landmark="last", horizons=HORIZONS)
    assert_frame_equal(found, pd.concat(alone, ignore_index=True), atol=2e-4)


def test_intervals_effects_and_other_landmarks():
    res, long, surv = some_subjects("unspecified")
    last = long.groupby("id").t.max()
    effects = (res.predict_random_effects(long, surv, landmark=own) for own in ("last", last))
    assert_frame_equal(*effects)
    asked = {"landmark": 1, "alpha": 0.05, "seed": 1}
    ahead = res.predict_risk(long, surv, horizons=2, **asked)
    assert_frame_equal(ahead, res.predict_risk(long, surv, times=3, **asked), atol=1e-3)
    found = res.predict_risk(long, surv, horizons=2, **asked | {"landmark": "last"})
    one, when = event_models.only(last.index[-1:], long, surv), last.iloc[-1]
    alone = res.predict_risk(*one, times=when + 2, **asked | {"landmark": when})
    assert_allclose(found.iloc[-1:], alone, atol=0.02)


@pytest.fixture(scope="module")
def res(pbc):
    formulas = "log(bili) ~ year", "Surv(years, status) ~ age", "~ year | id"
    return jm.JointModel.from_formula(*formulas, *pbc).fit()


def test_a_visit_without_a_measurement_is_no_landmark(res, pbc):
    long, surv = (table[table.id == 2] for table in pbc)
    long = long.assign(bili=long.bili.where(long.year < 5))
    found = res.predict_risk(long, surv, landmark="last", horizons=1)
    assert found.landmark.item() == long.year[long.year < 5].max()


def test_a_subject_without_visits_starts_at_entry(res, pbc):
    long, surv = pbc[0][pbc[0].id == 3], pbc[1][pbc[1].id.isin([3, 4])]
    found = res.predict_risk(long, surv, landmark="last", horizons=1)
    assert found.landmark.tolist() == [long.year.max(), 0]


def test_only_the_times_beyond_the_data_are_missing(res, pbc):
    with pytest.warns(jm.JointModelWarning, match="NaN"):
        found = res.predict_risk(*pbc, landmark="last", horizons=[2, 5])
    assert found.survival.isna().equals(found.time > pbc[1].years.max())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "times.*horizons"),
        ({"times": 9, "horizons": 1}, "times.*horizons"),
        ({"horizons": -1}, "cannot be -1"),
    ],
)
def test_bad_requests(res, pbc, options, message):
    with pytest.raises(jm.JointModelError, match=message):
        res.predict_risk(*pbc, landmark="last", **options)


def test_accuracy_refuses_the_last_visit(res):
    with pytest.raises(jm.JointModelError, match="landmark"):
        res.accuracy(landmark="last", times=10)
