"""Start-stop rows in which one cause recurs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jmstats.errors import JointModelWarning
from jmstats.tables.new_data import read_new_study
from tests.tables.studies import changed, read, refused, tables

LONG = tables(4)[0]
ROWS = pd.DataFrame(
    [
        (1, 0, 1, 2, 0.1),
        (1, 1, 2, 2, 0.2),
        (1, 2, 4, 1, 0.3),
        (2, 0, 5, 0, 0.4),
        (3, 0, 2, 0, 0.5),
        (3, 2, 3, 2, 0.6),
        (4, 0, 6, 1, 0.7),
    ],
    columns=["id", "start", "stop", "status", "x"],
)
MODEL = {"surv_formula": "Surv(start, stop, status) ~ x", "recurrent": 2}
CLEAN = read(LONG, ROWS, **MODEL)


def new(rows, outcomes=False):
    """Each row of a new subject's follow-up: entry, exit, whether it recurs, and x."""
    long = LONG[LONG.id.isin(rows.id)]
    found = read_new_study(CLEAN.spec, long, rows, outcomes=outcomes).follow_up
    columns = found.entry, found.exit, found.recurs, found.hazards[0].covariates[0]
    return list(zip(*columns, strict=True))


def test_recurrences_mark_rows_and_end_nothing():
    again = read_new_study(CLEAN.spec, LONG, ROWS, outcomes=True)
    for study in (CLEAN, again):
        assert_array_equal(study.follow_up.recurs, ROWS.status == 2)
        assert_array_equal(study.follow_up.cause, [1, 0, 0, 1])
    assert CLEAN.spec.structure.recurrent == 2 and CLEAN.spec.request().events.recurrent == 2


def test_labels_order_and_a_single_cause():
    named = ROWS.assign(status=ROWS.status.map({0: "none", 1: "death", 2: "relapse"}))
    study = read(LONG, named[::-1], censor="none", **MODEL | {"recurrent": "relapse"})
    assert study.spec.structure.recurrent == 2 and study.fingerprint() == CLEAN.fingerprint()
    alone = read(LONG, ROWS, surv_formula="Surv(start, stop, status == 2) ~ x", recurrent=True)
    assert alone.spec.structure.recurrent == 1 and not alone.follow_up.cause.any()


def test_the_fingerprint_knows_when_each_recurred():
    moved = changed(changed(ROWS, 0, "stop", 1.5), 1, "start", 1.5)
    assert read(LONG, moved, **MODEL).fingerprint() != CLEAN.fingerprint()


def test_knots_of_the_recurrent_cause_come_from_all_recurrences():
    baselines = read(LONG, ROWS, baseline="piecewise", knots=1, **MODEL).spec.structure.baselines
    assert [own.axes[0].knots for own in baselines] == [(5,), (2,)]


def test_refusals():
    refused(["pass recurrent=2"], LONG, ROWS, surv_formula=MODEL["surv_formula"])
    refused(["the status 2 ends it"], LONG, ROWS, **MODEL | {"recurrent": 1})
    for label, words in ((0, "means censored"), (3, "are 1, 2"), (True, "which cause")):
        refused([words], LONG, ROWS, **MODEL | {"recurrent": label})
    refused(["Only one cause"], LONG, ROWS, **MODEL | {"recurrent": [1, 2]})
    refused(["cannot be combined"], LONG, ROWS, transformation=1, **MODEL)
    refused(["nobody is followed"], LONG, ROWS.drop([1, 2]), **MODEL)
    with pytest.warns(JointModelWarning, match="Nobody has the event 2 twice"):
        read(LONG, changed(ROWS, 1, "status", 0), **MODEL)


@pytest.mark.parametrize("outcome", ["stop - start, status", "0, stop - start, status"])
def test_gap_times_are_recognised(outcome):
    refused(["running sum"], LONG, ROWS, surv_formula=f"Surv({outcome}) ~ 1", recurrent=2)


@pytest.mark.parametrize("death", [(3, 3, 3, 1, 0.6), (3, 2, 3, 1, 0.6)])
def test_a_recurrence_on_the_day_of_death(death):
    tied = pd.concat([ROWS, pd.DataFrame([death], columns=ROWS.columns)], ignore_index=True)
    refused(["a little earlier"], LONG, tied, **MODEL)
    early = changed(changed(tied, 5, "stop", 2.999), 7, "start", 2.999)
    assert_array_equal(read(LONG, early, **MODEL).follow_up.cause, [1, 0, 1, 1])


def test_a_history_keeps_its_recurrences_and_stays_open():
    assert new(ROWS[:2]) == [(0, 1, True, 0.1), (1, 2, True, 0.2), (2, np.inf, False, 0.2)]
    assert new(ROWS[:1]) == [(0, 1, True, 0.1), (1, np.inf, False, 0.1)]
    expected = [(0, 1, True, 0.1), (1, np.inf, False, 0.2)]
    assert new(changed(ROWS[:2], 1, "status", np.nan)) == expected
    with pytest.warns(JointModelWarning, match="A recurrence has no time"):
        assert new(ROWS[:2].drop(columns="stop")) == expected
    assert new(ROWS[:1].assign(status=np.nan)) == [(0, np.inf, False, 0.1)]
    assert [row[1] for row in new(ROWS[::-1])] == [np.inf, 2, 3, np.inf, np.inf, 1, 2, np.inf]
    bare = read_new_study(CLEAN.spec, LONG, ROWS.drop(columns="status"), outcomes=False)
    assert bare.follow_up.recurs is None
    with pytest.warns(JointModelWarning, match="without a recurrence"):
        assert not new(changed(ROWS[:3], 0, "status", np.nan))[0][2]


@pytest.mark.parametrize(("outcomes", "end"), [(True, 4), (False, np.inf)])
def test_gaps_and_dropped_rows_move_no_recurrence(outcomes, end):
    with pytest.warns(JointModelWarning, match="gap"):
        found = new(ROWS[:3].drop(1), outcomes)
    assert found == [(0, 1, True, 0.1), (1, 2, False, 0.1), (2, end, False, 0.3)]
    with pytest.warns(JointModelWarning, match="carry on"):
        found = new(changed(ROWS[:3], 1, "x", np.nan), outcomes)
    assert found == [(0, 1, True, 0.1), (1, 2, True, 0.1), (2, end, False, 0.3)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"surv_formula": "Surv(start, stop, status) ~ cluster(id)"}, "pass recurrent="),
        ({"surv_formula": "Surv(start, stop, status) ~ frailty(id)"}, "pass recurrent="),
        ({"surv_formula": "Surv(start, stop, status) ~ terminal(x)"}, "in one status"),
        ({"surv_formula": "Surv(stop, status) ~ 1", "recurrent": None}, "needs recurrent="),
        ({"recurrent": "2"}, "Pass recurrent=2"),
        ({"recurrent": "status"}, "not a column's name"),
    ],
)
def test_the_spellings_of_other_packages_lead_to_ours(options, message):
    refused([message], LONG, ROWS, **MODEL | options)
