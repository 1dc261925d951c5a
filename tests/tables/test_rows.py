"""Dropping or repeating rows never changes the answer in silence."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jmstats as jm
from jmstats.errors import JointModelWarning
from tests.tables.studies import assert_same, joined, read, refused, split, tables

LONG, SURV = tables(60)
CLEAN = read(LONG, SURV)
START_STOP = "log(bili) ~ year", "Surv(start, stop, event) ~ age + albumin", "~ 1 | id"


@pytest.fixture(scope="module")
def rows(pbc):
    """The PBC data with a start-stop row for each visit."""
    long, surv = pbc
    rows = long[["id", "year", "bili", "albumin"]].merge(surv[["id", "age", "years", "death"]])
    stop = rows.groupby("id").year.shift(-1)
    return rows.assign(
        start=rows.year, stop=stop.fillna(rows.years), event=rows.death * stop.isna()
    )


def holed(rows, place, column):
    """Blank one cell of every twelfth subject."""
    order = rows.groupby("id").cumcount(ascending=place != "last")
    chosen = (order == int(place == "middle")) & (rows.id % 12 == 1)
    return rows.assign(**{column: rows[column].mask(chosen)})


# coef(coxph(Surv(start, stop, event) ~ age + albumin, ties = "breslow")), with survival 3.5
COXPH = {
    ("first", "albumin"): [0.03349767, -2.32319419],
    ("middle", "albumin"): [0.03440871, -2.31944511],
    ("last", "albumin"): [0.03140711, -2.31704910],
    ("middle", "start"): [0.03440871, -2.31944511],
    ("last", "stop"): [0.03140711, -2.31704910],
    ("last", "event"): [0.03140711, -2.31704910],
}


@pytest.mark.parametrize(("place", "column"), COXPH)
def test_a_missing_value_takes_the_row_that_coxph_takes(rows, place, column):
    table = holed(rows, place, column)
    model = jm.JointModel.from_formula(*START_STOP, table, association=None, time="year")
    res = model.fit(tol=1e-6, n_jobs=1, cov_type="opg")
    assert_allclose(res.params[["cause1.age", "cause1.albumin"]], COXPH[place, column], rtol=1e-5)


@pytest.mark.parametrize("association", ["shared", "value"])
def test_a_gap_is_time_without_hazard(rows, association):
    rows = rows[rows.id <= 100]
    table = holed(rows, "middle", "albumin")
    table["albumin"] = table.albumin.where(table.event == 0, rows.albumin)
    marker, hazard, random = START_STOP
    gaps, spared = (
        jm.JointModel.from_formula(
            marker, formula, random, data, association=association, time="year"
        ).fit(n_jobs=1, tol=1e-5)
        for formula, data in (
            (hazard, table),
            (hazard + " + offset(off)", rows.assign(off=-30.0 * table.albumin.isna())),
        )
    )
    assert_allclose(gaps.params, spared.params, rtol=1e-4)
    assert_allclose(gaps.bse, spared.bse, rtol=1e-3)


@pytest.fixture(scope="module")
def fit(rows):
    return jm.JointModel.from_formula(*START_STOP, rows, time="year").fit(n_jobs=1)


def test_a_new_subjects_covariates_carry_on_over_a_dropped_row(rows, fit):
    table = holed(holed(rows, "middle", "albumin"), "last", "albumin")
    table["albumin"] = table.albumin.where(table.start > 0, rows.albumin)
    filled = table.assign(albumin=table.groupby("id").albumin.ffill())
    for method in (fit.predict_risk, fit.accuracy):
        with pytest.warns(JointModelWarning, match="albumin is missing.*carry on"):
            found = method(data=table, landmark=1, times=6)
        assert_frame_equal(found, method(data=filled, landmark=1, times=6), rtol=1e-6)


def test_a_gap_that_the_user_leaves_is_that_of_a_dropped_row(rows, fit):
    table = holed(rows, "middle", "albumin")
    table["albumin"] = table.albumin.where(table.stop < table.years, rows.albumin)
    gaps = table.dropna()
    with pytest.warns(JointModelWarning, match=r"ids 13, 25.*leave \d+ gaps.*not at risk"):
        model = jm.JointModel.from_formula(*START_STOP, rows, gaps, time="year")
    wanted = jm.JointModel.from_formula(*START_STOP, rows, table, time="year")
    assert_allclose(model.fit(n_jobs=1).params, wanted.fit(n_jobs=1).params, rtol=1e-10)
    closed = gaps.assign(stop=gaps.groupby("id").start.shift(-1).fillna(gaps.stop))
    for method in (fit.predict_risk, fit.accuracy):
        with pytest.warns(JointModelWarning, match="gaps.*covariates of the row before"):
            found = method(data=rows, surv_data=gaps, landmark=3, times=6)
        assert_frame_equal(found, method(data=rows, surv_data=closed, landmark=3, times=6))


def test_lost_events_are_counted(rows):
    table = rows.assign(albumin=rows.albumin.mask((rows.event == 1) & (rows.id <= 50)))
    lost = int(table.albumin.isna().sum())
    with pytest.warns(
        JointModelWarning, match=f"{lost} of 140 events.*albumin is missing"
    ) as caught:
        jm.JointModel.from_formula(*START_STOP, table)
    filled = followed(str(caught[0].message), data=table, surv_data=table)[0]
    assert (
        len(jm.JointModel.from_formula(*START_STOP, filled).dropped)
        == filled.albumin.isna().sum()
        < 5
    )


def said(*tables, **options):
    """The one warning or the error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            read(*tables, **options)
        except jm.JointModelError as error:
            return str(error)
    (warning,) = caught
    return str(warning.message)


def followed(message, **frames):
    """Run the statement that a message gives."""
    frames = {name: frame.copy() for name, frame in frames.items()}
    exec(re.search(r"\w+\['\w+'\] = \S+\)(?=\.( |$))", message)[0], frames)
    return frames["data"], frames["surv_data"]


@pytest.mark.parametrize("column", ["id", "sex"])
@pytest.mark.parametrize("random", ["~ t | id", "~ 1 | id"])
def test_a_value_on_first_rows_only_is_the_first_cause(column, random):
    long = LONG.assign(**{column: LONG[column].mask(LONG.t > 0)})
    options = {"random": random, "long_formula": "y ~ sex"}
    message = said(long, SURV, **options)
    assert message.startswith("120 of 180") and f"{column} is missing" in message
    assert_same(read(*followed(message, data=long, surv_data=SURV)), CLEAN)


def test_blanks_that_mean_no():
    surv = SURV.assign(age=(SURV.age > 60) * 1.0)
    blanks = surv.assign(age=surv.age.where(surv.age > 0))
    message = said(LONG, blanks)
    assert f"{blanks.age.isna().sum()} of 60 subjects" in message
    assert_same(read(*followed(message, data=LONG, surv_data=blanks)), read(LONG, surv))


def test_blanks_that_mean_censored():
    blanks = SURV.assign(status=SURV.status.where(SURV.status > 0))
    assert_same(read(*followed(said(LONG, blanks), data=LONG, surv_data=blanks)), CLEAN)


def test_a_column_made_constant_by_lost_rows_is_not_to_be_removed():
    message = said(LONG.assign(sex=LONG.sex.mask(LONG.t > 0)), SURV)
    assert message.startswith("120 of 180") and "'t' is constant" in message
    assert "Remove" not in message


@pytest.mark.filterwarnings("ignore:.*'NA'")
@pytest.mark.parametrize("labels", [["None", "drug", "drug"], ["NA", "EU", "Asia"]])
def test_a_true_label_that_was_read_as_missing(labels):
    surv = SURV.assign(age=np.array(labels)[SURV.id // 2 % 3])
    text = surv.to_csv(index=False)
    message = said(LONG, pd.read_csv(io.StringIO(text)))
    assert "20 of 60" in message and "keep_default_na=False, na_values=['']" in message
    again = pd.read_csv(io.StringIO(text), keep_default_na=False, na_values=[""])
    assert_same(read(LONG, again), read(LONG, surv))


def test_an_error_after_a_few_drops_names_them():
    surv = SURV.assign(status=(SURV.id <= 2) * 1, age=SURV.age.mask(SURV.id <= 2))
    refused(["no events", "Dropped 2 subjects: age is missing"], LONG, surv)


def test_routine_gaps_are_quiet_and_large_ones_are_not():
    read(LONG.assign(y=LONG.y.mask(LONG.t == 1)).reindex(range(400)), SURV.reindex(range(400)))
    assert "120 of 180 visits" in said(
        LONG.assign(y=LONG.y.mask(LONG.index % 3 != LONG.id % 3)), SURV
    )


def test_markers_on_rows_of_their_own_lose_nothing():
    options = {"long_formula": ["y ~ 1", "z ~ 1"], "random": "~ 1 | id"}
    own = LONG.index % 3 == LONG.id % 3
    read(LONG.assign(y=LONG.y.where(own), z=LONG.y.mask(own)), SURV, **options)
    with pytest.warns(JointModelWarning, match="120 of 180 visits"):
        read(LONG.assign(y=LONG.y.where(own), z=LONG.y.where(own) ** 2), SURV, **options)


def test_a_few_subjects_who_hold_many_of_the_events():
    long, surv = tables(200)
    surv = surv.assign(status=(surv.id <= 30) * 1, age=surv.age.mask(surv.id <= 12))
    assert said(long, surv).startswith("12 of 30 events (40%)")


def replicated(digits):
    noise = np.random.default_rng(1).normal(0, 0.2, 2 * len(LONG))
    long = pd.concat([LONG, LONG], ignore_index=True)
    return long.assign(y=(long.y + noise).round(digits))


DRUGS = pd.DataFrame({"id": [*SURV.id, 4, 9], "drug": range(62)})
REPEATS = {
    "twice": (pd.concat([LONG, LONG]), 180),
    "one row": (pd.concat([LONG, LONG[7:8]]).sort_index(), 1),
    "merge": (LONG.merge(DRUGS), 6),
    "shuffled": (pd.concat([LONG, LONG[:5]]).sample(frac=1, random_state=0), 5),
}


@pytest.mark.parametrize(("long", "count"), REPEATS.values(), ids=REPEATS)
@pytest.mark.parametrize("random", ["~ t | id", "~ 1 | id"])
def test_repeated_visits_are_named_and_the_remedy_removes_them(long, count, random):
    message = said(long, SURV, random=random)
    assert message.startswith(f"{count} of {len(long)} measurements of y")
    remedy = re.search(r"data\.drop_duplicates\(.*?\)", message)[0]
    assert_same(read(eval(remedy, {"data": long}), SURV), CLEAN)


def test_visits_merged_with_start_stop_rows():
    options = {"surv_formula": "Surv(start, time, status) ~ age"}
    both = joined(LONG, split(SURV))
    assert "the whole table as surv_data" in said(both, **options)
    visits = both.drop_duplicates(["id", "t", "y", "sex"])
    assert_same(read(visits, both, **options), read(LONG, split(SURV), **options))


@pytest.mark.parametrize("digits", [0, 1, 2, 8])
def test_replicates_that_tie_are_kept_quietly_unless_they_are_repeated(digits):
    long = replicated(digits)
    assert len(read(long, SURV).markers[0].response) == 360
    assert "exact duplicates" in said(pd.concat([long, long]), SURV)


def test_a_few_copies_among_precise_replicates():
    long = replicated(8)
    assert said(pd.concat([long, long[:2]]), SURV).startswith("2 of 362")


@pytest.mark.parametrize("marker", ["bili", "albumin", "edema", "stage"])
def test_ties_between_visits_of_a_model_without_time(pbc, marker):
    jm.JointModel.from_formula(f"{marker} ~ sex", "Surv(years, death) ~ age", "~ 1 | id", *pbc)


def test_without_a_time_in_the_model_the_other_columns_tell_visits_apart():
    options = {"long_formula": "y ~ 1", "random": "~ 1 | id"}
    long = LONG.assign(y=LONG.y.mask(LONG.t == 1).ffill())
    read(long.drop(columns="t"), SURV, **options)
    clean, repeated = read(long, SURV, **options), pd.concat([long, long[:4]])
    remedy = re.search(
        r"^4 of 184.*(data\.drop_duplicates\(.*?\))", said(repeated, SURV, **options)
    )
    assert_same(read(eval(remedy[1], {"data": repeated}), SURV, **options), clean)


def test_a_marker_with_two_values():
    assert "only the values 0 and 1" in said(LONG, SURV, long_formula="I(y > 0) ~ t")
    assert "only the values 1 and 2" in said(LONG.assign(y=1 + (LONG.y > 0)), SURV)
    long = tables(200)[0]
    read(long.assign(y=(long.y > 0) + 2.0 * (long.index == 599)), tables(200)[1])
