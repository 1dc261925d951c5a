"""New subjects are read with the fitted levels, knots, strata and causes."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jmstats.errors import JointModelError, JointModelWarning
from jmstats.tables.new_data import read_new_study
from jmstats.tables.specification import Specification
from tests.tables.studies import assert_same, changed, joined, read, split, tables

LONG, SURV = tables()
RICH = {
    "long_formula": "y ~ poly(t, 2) * sex",
    "surv_formula": "Surv(time, status) ~ ns(age, 2) + sex + strata(site) + offset(age / k)",
    "context": {"k": 100},
}
STUDY = read(LONG, SURV, **RICH)
BLANK = changed(changed(LONG, 4, "y", np.nan), 4, "sex", "other")
UNKNOWN = changed(changed(SURV, 4, "time", np.nan), 4, "sex", "other")

MODELS = {
    "rich": (LONG, SURV, RICH),
    "one table": (joined(LONG, SURV), None, RICH),
    "levels on dropped rows": (BLANK, UNKNOWN, {}),
    "labels": (LONG, SURV.assign(status=SURV.site), {"censor": "north"}),
    "markers": (LONG, SURV, {"long_formula": ["y ~ t", "exp(y) ~ sex"], "association": "value"}),
    "variance": (LONG, SURV, {"variance_formula": "~ sex", "association": None}),
    "vectors": (LONG, SURV, {"long_formula": "y ~ w", "context": {"w": np.arange(72)}}),
    "by cause": (
        LONG,
        split(SURV)[::-1],
        {"surv_formula": [f"Surv(start, time, status) ~ {x}" for x in ("age", "strata(age > 60)")]},
    ),
}


@pytest.mark.parametrize(("long", "surv", "options"), MODELS.values(), ids=MODELS)
def test_a_saved_specification_reads_the_fitted_rows_alike(long, surv, options):
    study = read(long, surv, **options)
    spec = Specification.from_dict(json.loads(json.dumps(study.spec.to_dict())), {})
    assert spec.to_dict() == study.spec.to_dict() and spec.causes == study.spec.causes
    again = read_new_study(spec, study.data, study._survival[0].frame, outcomes=True, quiet=True)
    assert_same(again, study)
    assert again.ids.equals(study.ids)


def test_a_subject_alone_is_as_in_the_batch():
    long, surv = LONG.iloc[[16]], SURV.iloc[[5]]
    for data in ((long, surv), (joined(long, surv),)):
        alone = read_new_study(STUDY.spec, *data, outcomes=True)
        assert_allclose(alone.markers[0].fixed, STUDY.markers[0].fixed[:, [16]])
        own, batch = alone.follow_up.hazards[0], STUDY.follow_up.hazards[0]
        assert_allclose(own.covariates, batch.covariates[:, [5]])
        assert (own.stratum[0], own.offset[0]) == (batch.stratum[5], batch.offset[5])
        assert alone.follow_up.cause.tolist() == [2]


@pytest.mark.parametrize("long", [None, LONG.iloc[:0], pd.DataFrame(), LONG[:3].assign(y=None)])
def test_no_visits_and_no_outcomes(long):
    surv = SURV.drop(columns=["time", "status"])
    study = read_new_study(STUDY.spec, long, surv, outcomes=False)
    assert study.markers[0].fixed.shape == (6, 0) and study.markers[0].time.shape == (0,)
    assert np.isposinf(study.follow_up.exit).all() and not study.follow_up.cause.any()


def test_no_responses():
    study = read_new_study(
        STUDY.spec, LONG.drop(columns="y"), SURV, outcomes=False, responses=False
    )
    assert_array_equal(study.markers[0].response, np.zeros(72))


def test_start_stop_rows_without_outcomes():
    spec = read(LONG, split(SURV), surv_formula="Surv(start, time, status) ~ age").spec
    surv = split(SURV).drop(columns="status")
    for given in (
        surv,
        surv.drop(columns="time"),
        surv.assign(time=surv.time.mask(surv.start > 0)),
    ):
        follow_up = read_new_study(spec, LONG, given, outcomes=False).follow_up
        assert_array_equal(follow_up.entry, np.tile([0, 1.5], 24))
        assert_array_equal(follow_up.exit, np.tile([1.5, np.inf], 24))
    assert read_new_study(spec, LONG, SURV[["id", "age"]], outcomes=False).follow_up.entry is None


def test_a_time_column_named_late():
    spec = read(LONG, SURV, random="~ 1 | id").spec
    study = read_new_study(spec, LONG, SURV, outcomes=False, time="t")
    assert_array_equal(study.markers[0].time, LONG.t)
    assert study.spec.time_name == "t"


def test_a_missing_covariate_drops_the_subject_with_a_warning():
    with pytest.warns(JointModelWarning, match=r"age is missing \(id 3\)"):
        study = read_new_study(STUDY.spec, LONG, changed(SURV, 2, "age", np.nan), outcomes=False)
    assert 3 not in study.ids and len(study.markers[0].response) == 69


@pytest.mark.parametrize(
    ("long", "surv", "message"),
    [
        (changed(LONG, 0, "sex", "x"), SURV, "In data.*did not see: 'x'"),
        (LONG, changed(SURV, 1, "site", "west"), r"'site=west' \(row 1 of surv_data\)"),
        (LONG, changed(SURV, 1, "status", 3), r"holds 3 \(row 1"),
        (LONG, SURV.drop(columns="age"), "surv_data has no column 'age'"),
        (LONG.drop(columns="y"), SURV, "data has no column 'y'"),
        (LONG.assign(t=pd.to_timedelta(LONG.t, unit="D")), SURV, "'t'.*durations"),
        (LONG, SURV.iloc[1:], "id 1"),
        (LONG, SURV.iloc[0], r"iloc\[\[i\]\]"),
        (None, None, "no subjects"),
    ],
)
def test_bad_new_data(long, surv, message):
    with pytest.raises(JointModelError, match=message):
        read_new_study(STUDY.spec, long, surv, outcomes=True)
