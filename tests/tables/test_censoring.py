"""Left- and interval-censored event times, in each of R's spellings."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jmstats.errors import JointModelWarning
from jmstats.tables.new_data import read_new_study
from tests.tables.studies import changed, joined, read, refused, tables

LONG, SURV = tables(40)
CODE = (SURV.id % 4).to_numpy()  # right-censored, exact, left-censored, in an interval
SURV = SURV.assign(
    code=CODE,
    left=SURV.time.mask(CODE == 2),
    right=(SURV.time + (CODE == 3)).mask(CODE == 0),
    time2=np.where(CODE == 3, SURV.time + 1, -5),
)
MODEL = {"surv_formula": "Surv(left, right, type='interval2') ~ age", "baseline": "weibull"}
CLEAN = read(LONG, SURV, **MODEL)


def assert_clean(study):
    assert_array_equal(study.follow_up.exit, SURV.time + (CODE == 3))
    assert_array_equal(study.follow_up.last_free, np.where(CODE == 2, 0, SURV.time))
    assert_array_equal(study.follow_up.cause, CODE > 0)
    assert (study.spec.causes, study.spec.censor) == ({1: 1}, 0)
    assert study.spec.structure == CLEAN.spec.structure
    assert study.fingerprint() == CLEAN.fingerprint()


@pytest.mark.parametrize(
    "outcome",
    [
        "Surv(left, right, type='interval2')",
        'Surv(ty = "interval2", time2 = right, time = left)',
        "Surv(time, time2, code, type='interval')",
        "Surv(time, time2, code, 'interval')",
        "Surv(time, time2, ev = code, type='interval')",
    ],
)
def test_spellings(outcome):
    model = MODEL | {"surv_formula": f"{outcome} ~ age"}
    assert_clean(study := read(LONG, SURV, **model))
    assert_clean(read(joined(LONG, SURV), **model))
    assert_clean(read_new_study(study.spec, LONG, SURV, outcomes=True))
    assert "10 exact, 10 interval-censored, 10 left-censored, 10 right" in study.dropped_notes[0]
    bare = read_new_study(study.spec, LONG, SURV[["id", "age"]], outcomes=False).follow_up
    assert bare.last_free is None and np.isinf(bare.exit).all()


@pytest.mark.parametrize("start", [0, -np.inf])
def test_open_ends(start):
    assert_clean(read(LONG, SURV.fillna({"left": start, "right": np.inf}), **MODEL))


def test_ends_that_differ_by_rounding_are_an_exact_time():
    for factor in (1 + 1e-14, 1 - 1e-14):
        found = read(LONG, SURV.assign(right=SURV.right * factor), **MODEL).follow_up
        assert_array_equal(found.last_free == found.exit, CODE < 2)


def test_left_censoring():
    model = MODEL | {"surv_formula": "Surv(time, code == 1, type='l') ~ age"}
    found = read(LONG, SURV, **model).follow_up
    assert_array_equal(found.last_free, np.where(CODE == 1, SURV.time, 0))
    assert_array_equal(found.exit, SURV.time)
    assert found.cause.all()


def test_the_fingerprint_knows_the_left_end():
    assert read(LONG, changed(SURV, 2, "left", 3), **MODEL).fingerprint() != CLEAN.fingerprint()
    exact = SURV.assign(left=SURV.time, right=SURV.time.where(CODE > 0))
    plain = read(LONG, SURV, surv_formula="Surv(time, code > 0) ~ age")
    assert read(LONG, exact, **MODEL).fingerprint() == plain.fingerprint()


def test_each_drop_has_its_true_reason():
    surv = changed(changed(SURV, 1, "right", np.nan), 3, "age", np.nan)
    for table in (surv, surv.fillna({"right": np.inf})):
        notes = read(LONG, table, **MODEL).dropped_notes
        assert notes[0] == "Dropped 1 subject: left and right are both missing."
        assert notes[1] == "Dropped 1 subject: age is missing."
    refused(["both missing"], LONG, surv, missing="raise", **MODEL)
    assert_clean(read(joined(LONG, SURV), missing="raise", **MODEL))


def test_a_piece_has_events_if_an_interval_overlaps_it():
    surv = SURV.assign(left=np.select([CODE == 1, CODE == 2], [3, 4], 7.0))
    surv["right"] = np.select([CODE == 1, CODE == 2, CODE == 3], [4, 5, 8], np.nan)
    model = MODEL | {"baseline": "piecewise"}
    with pytest.warns(JointModelWarning, match="knots at 3, 7, which would leave"):
        study = read(LONG, surv, knots=[3, 3.5, 5, 7], **model)
    assert study.spec.structure.baselines[0].axes[0].knots == (3.5, 5)
    assert read(LONG, surv, **model).spec.structure.baselines[0].axes[0].knots == (4, 5)


def test_refusals():
    refused(['baseline="spline"'], LONG, SURV, surv_formula=MODEL["surv_formula"])
    refused(["after the right end", "id 3"], LONG, changed(SURV, 2, "left", 50), **MODEL)
    refused(["negative"], LONG, changed(SURV, 2, "left", -9), **MODEL)
    refused(["infinite"], LONG, changed(SURV, 3, "left", np.inf), **MODEL)
    refused(["never at risk"], LONG, changed(SURV, 1, "right", 0), **MODEL)
    refused(["no events"], LONG, SURV.assign(left=SURV.time, right=np.nan), **MODEL)
    refused(["Leave censor out"], LONG, SURV, censor=1, **MODEL)
    refused(["'right' differs"], changed(joined(LONG, SURV), 7, "right", np.nan), **MODEL)
    coded = MODEL | {"surv_formula": "Surv(time, time2, code + 1, type='interval') ~ 1"}
    refused(["holds 4", "3 for an event between"], LONG, SURV, **coded)


def test_likely_slips_are_warned_of_and_the_remedies_work():
    def model(outcome):
        return MODEL | {"surv_formula": f"{outcome} ~ age"}

    seen = SURV[CODE % 3 == 0].assign(event=lambda rows: rows.code // 3)
    long = LONG[LONG.id.isin(seen.id)]
    with pytest.warns(JointModelWarning, match="'right' is ignored in 10 rows.*status is 3"):
        read(long, seen, **model("Surv(left, right, event, type='interval')"))
    with pytest.warns(JointModelWarning) as caught:
        read(long, seen, long_formula="y ~ t", **model("Surv(left, right, event)"))
    assert "write Surv(left, right, type='interval2')" in str(caught[0].message)
    with pytest.warns(JointModelWarning, match="is 500 in 10 rows.*count as events"):
        read(long, seen.fillna({"right": 500}), **MODEL)
    coded = read(long, seen, **model("Surv(left, right, 3 * event, type='interval')"))
    assert coded.fingerprint() == read(long, seen, **MODEL).fingerprint()
    refused(["type='interval2'"], LONG, SURV, **model("Surv(left, right)"))
