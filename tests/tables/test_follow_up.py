"""Causes, ties, start-stop rows, strata and offsets."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jmstats.cohort.times import merge_close
from jmstats.errors import JointModelWarning
from tests.tables.studies import assert_same, changed, joined, read, refused, split, tables

LONG, SURV = tables()
CLEAN = read(LONG, SURV)
LABELS = np.array(["alive", "death", "Transplant"])[SURV.status]
START_STOP = {"surv_formula": "Surv(start, time, status) ~ age + sex"}


@pytest.mark.parametrize(
    ("status", "censor", "causes"),
    [
        (np.array([0, 2, 5])[SURV.status], None, [2, 5]),
        (SURV.status * 1.0, None, [1, 2]),
        (SURV.status + 1, 1, [2, 3]),
        (np.array([-1, 0, 7])[SURV.status], np.int64(-1), [0, 7]),
        (LABELS, "alive", ["death", "Transplant"]),
        (pd.Categorical.from_codes(SURV.status + 1, ["?", "c", "b", "a"]), "c", ["b", "a"]),
        (SURV.status.astype("category"), None, [1, 2]),
    ],
)
def test_status_codings(status, censor, causes):
    surv = SURV.assign(status=status)
    for study in (read(LONG, surv, censor=censor), read(joined(LONG, surv), censor=censor)):
        assert_same(study, CLEAN)
        assert study.spec.causes == dict(enumerate(causes, 1))


def test_one_cause():
    study = read(LONG, SURV, surv_formula="Surv(time / 2 + 2, status == 2) ~ 1")
    assert study.spec.causes[1] is True and study.spec.censor is False
    assert_array_equal(study.follow_up.cause, SURV.status == 2)
    assert_array_equal(study.follow_up.exit, SURV.time / 2 + 2)
    assert study.follow_up.hazards[0].covariates.shape == (0, 24)


def test_nobody_censored():
    assert read(LONG, SURV.assign(status=1)).spec.causes == {1: 1}
    assert read(LONG, SURV.assign(status=SURV.id % 2 + 1), censor=0).spec.causes == {1: 1, 2: 2}
    with pytest.warns(JointModelWarning, match="nobody as censored"):
        assert len(read(LONG, SURV.assign(status=LABELS), censor="lost").spec.causes) == 3


def test_a_misspelt_censor_does_not_become_a_cause():
    surv = SURV.assign(status=LABELS)
    refused(["Did you mean censor='alive'"], LONG, surv, censor="Alive")
    refused(["'Alive'", "row 0"], LONG, changed(surv, 0, "status", "Alive"), censor="alive")
    refused(["'.'", "row 0"], LONG, changed(surv, 0, "status", "."), censor="alive")


@pytest.mark.parametrize("unit", [1e-6, 1.0, 3e7])
@pytest.mark.parametrize("error", [1e-16, 1e-13, 1e-9])
def test_rounding_error_makes_no_new_times(unit, error):
    whole = np.ceil(SURV.time) * unit
    noisy = whole * (1 + error * (SURV.id % 5))
    exit_ = read(LONG.assign(t=LONG.t * unit), SURV.assign(time=noisy)).follow_up.exit
    assert len(set(exit_)) == whole.nunique()
    assert_allclose(exit_, whole, rtol=1e-8)


def test_single_precision_rounding_error():
    whole = (np.ceil(SURV.time) + 0.1).to_numpy(np.float32)
    noisy = np.where(SURV.id % 2, whole, np.nextafter(whole, np.float32(99)))
    assert len(set(read(LONG, SURV.assign(time=noisy)).follow_up.exit)) == len(set(whole))
    seconds = SURV.assign(time=(1.6e7 + SURV.id).astype(np.float32))
    assert len(set(read(LONG, seconds).follow_up.exit)) == 24


def test_close_times_do_not_chain_and_continuous_ones_stay_apart():
    ladder = 1 + 1e-9 * np.arange(1000)
    merged = merge_close(ladder)
    assert 0 < np.abs(merged - ladder).max() <= 1.6e-8 and (np.diff(merged) >= 0).all()
    many = np.random.default_rng(0).exponential(size=100_000)
    assert_array_equal(merge_close(many), many)


def test_a_time_rounded_below_zero_is_zero():
    surv = changed(SURV, 1, "time", 0.3 - 0.1 - 0.2)
    assert read(LONG[LONG.id != 2], surv).follow_up.exit[1] == 0


def test_start_stop_rows_are_sorted():
    surv = split(SURV).sample(frac=1, random_state=0)
    surv["age"] += surv.start > 0
    surv["start"] *= 1 + 1e-15
    formula = "Surv(start, time, status) ~ w + strata(sex) + offset(age / 10)"
    study = read(LONG, surv, surv_formula=formula, context={"w": surv.age.to_numpy()})
    follow_up, rows = study.follow_up, surv.iloc[study.follow_up.position]
    assert_array_equal(follow_up.subject, np.repeat(np.arange(24), 2))
    assert_array_equal(study.ids[follow_up.subject], rows.id)
    assert_array_equal(follow_up.entry, np.tile([0, 1.5], 24))
    assert_array_equal(follow_up.exit, rows.time)
    assert_array_equal(follow_up.hazards[0].covariates, [rows.age])
    assert_array_equal(follow_up.hazards[0].offset, rows.age / 10)
    assert_array_equal(follow_up.hazards[0].stratum, rows.sex == "m")
    assert study.spec.delayed_entry and study.fingerprint() == CLEAN.fingerprint()


@pytest.mark.filterwarnings("ignore:.*exact duplicates")
def test_start_stop_rows_repeated_in_one_table():
    surv = split(SURV)
    both = joined(LONG, surv).sample(frac=1, random_state=0)
    assert_same(read(both, **START_STOP), read(pd.concat([LONG] * 2), surv, **START_STOP))


@pytest.mark.parametrize("column", ["age", "start", "time", "status"])
@pytest.mark.parametrize("row", [2, 26])
def test_a_start_stop_row_with_a_missing_value_goes_alone(row, column):
    holed = changed(split(SURV), row, column, np.nan)
    causes = SURV.status.mask((SURV.id == 3) & (row == 26), 0)
    for surv in (holed[::-1], pd.concat([holed, holed])[::-1]):
        study = read(LONG, surv, **START_STOP)
        assert_array_equal(study.follow_up.cause, causes[study.ids - 1])
        assert sorted(surv.index[study.follow_up.position]) == holed.index.drop(row).tolist()
        assert len(study.markers[0].response) == len(LONG)
        assert set(study.dropped["row"]) == {row}
    refused([f"{column} is missing", f"row {row}"], LONG, holed, missing="raise", **START_STOP)


@pytest.mark.parametrize(
    ("row", "column", "value", "words"),
    [
        (26, "start", 1.0, ["overlap", "id 3", "rows 2, 26"]),
        (26, "start", 0.0, ["conflicting", "id 3", "overlap"]),
        (26, "time", 1.5, ["later than entry", "row 26", "id 3"]),
        (2, "status", 1, ["after an event", "id 3", "row 2"]),
        (2, "start", -1, ["'start'", "negative", "id 3"]),
    ],
)
def test_bad_intervals(row, column, value, words):
    refused(words, LONG, changed(split(SURV), row, column, value), **START_STOP)


def test_an_empty_interval_is_the_first_cause_of_a_conflict():
    surv = pd.concat([split(SURV), split(SURV).iloc[[2]].assign(time=0.0)], ignore_index=True)
    refused(["later than entry", "id 3; row 48"], LONG, surv, **START_STOP)
    read(LONG, surv.drop(index=48), **START_STOP)


def test_visits_must_be_on_the_scale_of_entry():
    options = {"surv_formula": "Surv(age, age + time, status) ~ sex"}
    with pytest.warns(JointModelWarning, match="before the subject's entry"):
        read(LONG, SURV, **options)
    study = read(LONG.assign(t=LONG.t + SURV.age.repeat(3).to_numpy()), SURV, **options)
    assert study.follow_up.subject is None
    assert_array_equal(study.follow_up.entry, SURV.age)


def test_each_cause_has_its_own_covariates_strata_and_offsets():
    formulas = [
        "Surv(time, status) ~ age + strata(site, sex)",
        "Surv(time,status) ~ sex + offset(log(age)) + offset(id)",
    ]
    study = read(LONG, SURV, surv_formula=formulas)
    first, second = study.follow_up.hazards
    labels, none = study.spec.strata_labels
    assert labels[:3] == ("site=East, sex=f", "site=East, sex=m", "site=north, sex=f")
    assert_array_equal(np.array(labels)[first.stratum], "site=" + SURV.site + ", sex=" + SURV.sex)
    assert none is None and second.stratum is None and first.offset is None
    assert_allclose(second.offset, np.log(SURV.age) + SURV.id)
    assert [columns.labels for columns in study.spec.structure.hazards] == [("age",), ("sex[T.m]",)]
    dropped = read(LONG, changed(SURV, 0, "site", None), surv_formula=formulas)
    assert dropped.dropped_notes[0] == "Dropped 1 subject: site is missing."


@pytest.mark.parametrize("term", ["age:log1p(time)", "offset(time)", "strata(time > 1)", "status"])
def test_an_outcome_among_the_covariates_draws_a_warning(term):
    with pytest.warns(JointModelWarning, match="'(time|status)' is on both sides"):
        read(LONG, SURV, surv_formula=f"Surv(time, status > 0) ~ sex + {term}")


def test_a_covariate_may_help_to_compute_the_time():
    surv = SURV.assign(last_age=SURV.age + SURV.time)
    study = read(LONG, surv, surv_formula="Surv(last_age - age, status) ~ age + sex")
    assert_allclose(study.follow_up.exit, CLEAN.follow_up.exit)
