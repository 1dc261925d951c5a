"""Slips that would otherwise give another model without a word."""

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jmstats.errors import JointModelWarning
from tests.tables.studies import changed, read, refused, tables

LONG, SURV = tables(40)
OUTCOME = SURV.assign(status=SURV.status.map({0: "alive", 1: "dead", 2: "moved"}))
DAYS = pd.Series(pd.date_range("1960-01-01", periods=40))
WEIGHTS = (60 + SURV.id / 2).astype(str)
QUANTITIES = {
    "dates": DAYS.dt.strftime("%Y-%m-%d"),
    "SAS dates": DAYS.dt.strftime("%d%b%Y"),
    "units": WEIGHTS + " kg",
    "currency": "$" + WEIGHTS,
    "categories": WEIGHTS.astype("category"),
}


def with_x(values, term="x"):
    long = LONG.assign(x=pd.Series(values).repeat(3).array)
    return read(long, SURV, long_formula=f"y ~ t + {term}").spec.markers[0].fixed.labels


@pytest.mark.parametrize("values", QUANTITIES.values(), ids=QUANTITIES)
def test_quantities_as_text_do_not_become_a_factor(values):
    words = ["`age` holds 40 labels", repr(values[0]), "factor(age)"]
    refused(words, LONG, SURV.assign(age=values))
    assert len(with_x(values, "factor(x)")) == 41


def test_many_real_levels_are_accepted():
    assert len(with_x("site " + SURV.id.astype(str))) == 41
    assert len(with_x(SURV.id.astype(str).astype("category"))) == 41
    assert len(with_x(pd.cut(SURV.id, 40))) == 41


@pytest.mark.parametrize(
    ("level", "words"), [(".", "missing value"), ("nan", "missing value"), ("F", "only in case")]
)
def test_a_stray_level_gets_a_warning_unless_it_is_vouched_for(level, words):
    values = changed(SURV, 3, "sex", level).sex
    for term in ("x", "factor(x)"):
        with pytest.warns(JointModelWarning, match=f"`x` has.*'{level}'.*{words}"):
            with_x(values, term)
    assert len(with_x(values, f"factor(x, levels = c('f', 'm', '{level}'))")) == 4


@pytest.mark.parametrize(
    ("status", "words"),
    [
        ("status != 'Alive'", "no row has 'Alive'. Did you mean 'alive'"),
        ("'censored' != status", "no row has 'censored'"),
        ("status != 0", "no row has 0"),
        ("status %in% c('dead', 'Moved', NA)", "no row has 'Moved'. Did"),
    ],
)
def test_a_label_that_no_row_has_gets_a_warning(status, words):
    with pytest.warns(JointModelWarning, match=words):
        read(LONG, OUTCOME, surv_formula=f"Surv(time, {status}) ~ age")


@pytest.mark.parametrize(("label", "words"), [("Dead", "different causes"), ("nan", "NaN")])
def test_a_stray_label_is_no_cause(label, words):
    refused(
        [repr(label), "row 4", words], LONG, changed(OUTCOME, 4, "status", label), censor="alive"
    )


@pytest.mark.parametrize("censor", [1, 2])
def test_a_code_for_censoring_does_not_fit_a_condition(censor):
    formula = "Surv(time, status == 2) ~ age"
    refused([f"censor={censor}", "True or False"], LONG, SURV, surv_formula=formula, censor=censor)
    study = read(LONG, SURV, surv_formula=formula, censor=True)
    assert_array_equal(study.follow_up.cause, SURV.status != 2)


def test_zero_does_not_become_a_cause_in_silence():
    with pytest.warns(JointModelWarning, match="censor=9 is not among.*nobody as censored"):
        read(LONG, SURV, censor=9)


def test_a_series_in_another_order_is_not_matched_by_position():
    options = {"surv_formula": "Surv(time, status) ~ w"}
    by_age = SURV.sort_values("age")
    for w in (SURV.age, SURV.set_index("id").age):
        refused(["Series 'w'", "another order"], LONG, by_age, context={"w": w}, **options)
    for w in (by_age.age, by_age.set_index("id").age, by_age.age.to_numpy()):
        study = read(LONG, by_age, context={"w": w}, **options)
        assert_array_equal(study.follow_up.hazards[0].covariates[0], by_age.age)


def test_subjects_without_measurements_are_counted():
    study = read(LONG[LONG.id > 5], SURV)
    assert study.dropped_notes == ("Kept 5 subjects with no measurements.",)


def test_a_row_of_totals_is_named():
    refused(
        ["different types", "'Total'"], LONG, changed(SURV.astype({"id": str}), 39, "id", "Total")
    )
