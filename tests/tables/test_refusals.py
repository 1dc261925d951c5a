"""Each mistake gets an error that names the column, and example rows or ids."""

import numpy as np
import pandas as pd
import pytest

from tests.tables.studies import changed, joined, refused, tables

LONG, SURV = tables()
DATE = pd.Timestamp("2020-03-01")

BAD_LONG = {
    "case": (LONG.rename(columns={"y": "Y"}), ["data has no column 'y'", "Did you mean 'Y'"]),
    "spaces": (LONG.rename(columns={"t": "t "}), ["'t '", "stray spaces"]),
    "no id": (LONG.rename(columns={"id": "ID"}), ["id column", "Did you mean 'ID'"]),
    "other table": (LONG.drop(columns="sex"), ["no column 'sex'", "It is in surv_data"]),
    "twice": (pd.concat([LONG, LONG.y], axis=1), ["several columns named 'y'"]),
    "below limit": (changed(LONG, 5, "y", "<0.1"), ["'y'", "stored as text", "'<0.1'", "row 5"]),
    "dot": (changed(LONG, 7, "y", "."), ["'y'", "'.'", "row 7"]),
    "comma": (changed(LONG, 7, "y", "1,5"), ["'y'", "'1,5'", "decimal=','"]),
    "text covariate": (
        changed(LONG, 7, "t", "."),
        ["`t`", "stored as text", "'.' in row 7 of data"],
    ),
    "labels": (LONG.assign(y=LONG.sex), ["'y'", "must be a number", "'f'"]),
    "infinite": (changed(LONG, 3, "y", np.inf), ["'y'", "infinite", "row 3 of data"]),
    "infinite time": (changed(LONG, 3, "t", -np.inf), ["'t'", "infinite", "row 3"]),
    "dates": (LONG.assign(t=DATE), ["'t'", "dates", "2020-03-01"]),
    "date objects": (LONG.assign(t=DATE.date()), ["'t'", "dates"]),
    "zoned dates": (LONG.assign(t=DATE.tz_localize("UTC")), ["'t'", "dates"]),
    "complex": (LONG.assign(y=1j), ["'y'", "real number"]),
    "lists": (LONG.assign(y=[[1, 2]] * 72), ["'y'", "each row"]),
    "constant marker": (LONG.assign(y=0.1), ["'y'", "constant"]),
    "exact marker": (LONG.assign(y=2 * LONG.t + 1), ["'y'", "exact linear function of 't'"]),
    "constant time": (LONG.assign(t=0.0), ["'t'", "constant"]),
    "one level": (LONG.assign(sex="f"), ["`sex`", "constant"]),
    "unknown id": (changed(LONG, 0, "id", 99), ["no row in surv_data", "id 99"]),
    "text ids": (LONG.astype({"id": str}), ["'id'", "text in data", "numbers in surv_data"]),
    "mixed ids": (changed(LONG, 0, "id", "1"), ["'id'", "mixes text", "'1'"]),
    "rounded ids": (LONG.assign(id=LONG.id + 2.0**60), ["'id'", "too large to be exact"]),
    "empty": (LONG.iloc[:0], ["data is empty"]),
    "all missing": (LONG.assign(y=None), ["No measurement of 'y'", "y is missing"]),
    "too few": (LONG.iloc[[0, 4]], ["2 usable measurements", "3 columns"]),
    "array": (LONG.to_numpy(), ["data must be", "ndarray"]),
    "path": ("visits.csv", ["data must be", "str"]),
    "none": (None, ["data must be"]),
}


@pytest.mark.parametrize(("long", "words"), BAD_LONG.values(), ids=BAD_LONG)
def test_bad_long_table(long, words):
    refused(words, long, SURV)


BAD_SURV = {
    "misspelt": (SURV.rename(columns={"status": "staus"}), ["surv_data has no", "'staus'"]),
    "negative": (changed(SURV, 3, "time", -9), ["'time'", "negative", "row 3", "id 4"]),
    "infinite": (changed(SURV, 3, "time", np.inf), ["'time'", "infinite", "row 3 of surv_data"]),
    "infinite age": (changed(SURV, 3, "age", np.inf), ["'age'", "infinite", "row 3"]),
    "text time": (changed(SURV, 3, "time", "4,5"), ["'time'", "'4,5'", "row 3"]),
    "row of units": (changed(SURV, 99, "age", "years"), ["`age`", "'years' in row 99"]),
    "text dates": (SURV.assign(time="2020-03-01"), ["'time'", "dates"]),
    "text status": (changed(SURV, 3, "status", "."), ["'status'", "stored as text", "row 3"]),
    "1 and 2": (SURV.assign(status=SURV.id % 2 + 1), ["'status'", "censor=1", "censor=0"]),
    "labels": (SURV.assign(status=SURV.site), ["'status'", "'north'", "censor="]),
    "negative code": (changed(SURV, 3, "status", -9), ["'status'", "-9", "row 3"]),
    "fraction": (changed(SURV, 3, "status", 0.5), ["'status'", "0.5", "row 3"]),
    "no events": (SURV.assign(status=0), ["no events", "'status'"]),
    "constant": (SURV.assign(age=0.1), ["'age'", "constant"]),
    "nearly constant": (SURV.assign(age=(SURV.time + 0.1) - SURV.time), ["'age'", "constant"]),
    "conflict": (
        pd.concat([SURV, changed(SURV, 3, "time", 1).iloc[[3]]], ignore_index=True),
        ["conflicting", "'time'", "id 4", "rows 3, 24"],
    ),
    "empty": (SURV.iloc[:0], ["surv_data is empty"]),
    "no ids": (SURV.assign(id=np.nan), ["'id'", "empty"]),
    "nobody left": (SURV.assign(age=np.nan), ["No subject is left", "age is missing"]),
}


@pytest.mark.parametrize(("surv", "words"), BAD_SURV.values(), ids=BAD_SURV)
def test_bad_survival_table(surv, words):
    refused(words, LONG, surv)


def test_a_survival_covariate_must_not_change():
    both = changed(joined(LONG, SURV), 7, "age", 99)
    refused(["'age' changes within", "id 3", "99.0", "rows 6, 7"], both)


def test_survival_columns_without_their_table():
    refused(["no column 'time'", "surv_data"], LONG)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_collinear_columns_are_named_in_any_units(unit):
    surv = SURV.assign(other=np.sin(SURV.id), born=(2020 - SURV.age) * unit)
    formula = "Surv(time, status) ~ age + other + born"
    refused(["'born' is collinear with 'age':"], LONG, surv, surv_formula=formula)
    long = LONG.assign(mix=(LONG.t / 3 + (LONG.sex == "m")) * unit)
    words = ["'mix' is collinear with 't', 'sex[T.m]'"]
    refused(words, long, SURV, long_formula="y ~ t + sex + mix")
    refused(["'mix'", "collinear"], long, SURV, long_formula="y ~ 0 + sex + t + mix")


TWO = ["y ~ t", "I(y^2) ~ t"]
BAD_ARGUMENTS = [
    ({"random": "~ t + I(2 * t) | id"}, ["random", "'I(2 * t)' is collinear with 't'"]),
    ({"random": "~ 0 | id"}, ["random"]),
    ({"variance_formula": "~ t + I(t + 1)"}, ["variance_formula", "collinear"]),
    ({"long_formula": "y ~ log(t)"}, ["'log(t)' is infinite in 24 rows", "rows 0, 3, 6"]),
    ({"surv_formula": "Surv(status, time) ~ 1"}, ["Surv(time, status)"]),
    ({"surv_formula": "Surv(status > 0, time) ~ 1"}, ["Surv(time, status)"]),
    ({"surv_formula": "Surv(time, status) ~ sex + strata(sex)"}, ["'sex[T.m]'", "strata"]),
    ({"surv_formula": ["Surv(time, status) ~ 1"] * 3}, ["3 formulas", "2 causes"]),
    ({"surv_formula": ["Surv(time, status) ~ 1", "Surv(age, status) ~ 1"]}, ["same Surv"]),
    ({"long_formula": TWO, "random": ["~ 1 | id", "~ 1 | sex"]}, ["'id' and 'sex'"]),
    ({"long_formula": TWO, "random": ["~ 1 | id"] * 3}, ["3 formulas", "has 2"]),
    ({"independent_markers": "yes"}, ["independent_markers", "True or False"]),
    ({"long_formula": ["y ~ t", "y ~ 1"]}, ["'y' twice"]),
    ({"long_formula": []}, ["long_formula"]),
    ({"long_formula": LONG}, ["long_formula", "DataFrame"]),
    ({"variance_formula": ["~ 1", None]}, ["variance_formula has 2", "long_formula has 1"]),
    ({"variance_formula": [1]}, ["variance_formula must be"]),
    ({"association": "Value"}, ["Did you mean 'value'"]),
    ({"association": []}, ["association"]),
    ({"association": ["value", "value"]}, ["repeats"]),
    ({"association": ["shared", "slope"]}, ["'shared' cannot be combined"]),
    ({"association": "value", "random": "~ 1 | id"}, ["time="]),
    ({"association": "slope", "random": "~ t + sex | id", "time": "t"}, ["'sex'", "I(t^2)"]),
    ({"time": "T"}, ["time=", "Did you mean 't'"]),
    ({"time": "sex"}, ["'sex'", "must be a number"]),
    ({"time": LONG.t}, ["name of the visit-time column"]),
    ({"missing": "none"}, ["'drop' or 'raise'"]),
    ({"censor": [0, 1]}, ["censor"]),
    ({"censor": "alive"}, ["censor='alive'", "another type"]),
    ({"censor": "0"}, ["Did you mean censor=0"]),
    ({"context": 3}, ["context"]),
]


@pytest.mark.parametrize(("options", "words"), BAD_ARGUMENTS)
def test_bad_arguments(options, words):
    refused(words, LONG, SURV, **options)


def test_a_time_given_as_the_status_has_too_many_causes():
    refused(["limit is 30"], *tables(60), surv_formula="Surv(time, id) ~ 1")


def test_a_huge_design_is_refused_at_once():
    refused(["`factor(id)`", "levels"], *tables(30_000), long_formula="y ~ factor(id)")
