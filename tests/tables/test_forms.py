"""Each form in which tables arrive gives the clean arrays."""

import io
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jmstats.errors import JointModelError, JointModelWarning
from tests.tables.studies import assert_same, changed, joined, read, refused, tables

LONG, SURV = tables()
CLEAN = read(LONG, SURV)


def test_clean_tables_give_the_arrays_written_out_by_hand():
    (marker,), follow_up = CLEAN.markers, CLEAN.follow_up
    assert_array_equal(marker.fixed, [np.ones(72), LONG.t, LONG.sex == "m"])
    assert_array_equal(marker.random, [np.ones(72), LONG.t])
    assert_array_equal(marker.response, LONG.y)
    assert_array_equal(marker.time, LONG.t)
    assert_array_equal(marker.subject, LONG.id - 1)
    assert_array_equal(follow_up.exit, SURV.time)
    assert_array_equal(follow_up.cause, SURV.status)
    assert_array_equal(follow_up.hazards[0].covariates, [SURV.age, SURV.sex == "m"])
    assert follow_up.hazards[0] is follow_up.hazards[1]
    assert follow_up.subject is None and follow_up.entry is None
    assert CLEAN.ids.name == "id" and CLEAN.spec.time_name == "t"
    assert CLEAN.dropped.empty and CLEAN.dropped_notes == ()


def _arrow(frame):
    return pytest.importorskip("pyarrow").Table.from_pandas(frame)


FORMS = {
    "shuffled": lambda f: f.sample(frac=1, random_state=1),
    "repeated index": lambda f: f.set_axis([7] * len(f)),
    "named index": lambda f: f.rename_axis("record"),
    "id as index": lambda f: f.set_index("id"),
    "id as index and column": lambda f: f.set_index("id", drop=False),
    "two-level index": lambda f: f.set_index(["id", "sex"]),
    "float ids": lambda f: f.astype({"id": float}),
    "categorical ids": lambda f: f.astype({"id": pd.CategoricalDtype(range(40, 0, -1))}),
    "small integers": lambda f: f.astype(dict.fromkeys(f.select_dtypes(int), np.uint8)),
    "nullable": lambda f: f.convert_dtypes(),
    "arrow dtypes": lambda f: _arrow(f).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow dictionary": lambda f: _arrow(f.astype({"sex": "category"})).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "object": lambda f: f.astype(object),
    "decimal": lambda f: f.assign(**{c: f[c].map(Decimal) for c in f.select_dtypes("number")}),
    "bytes": lambda f: f.assign(sex=f.sex.map(str.encode)),
    "unused category": lambda f: f.astype({"sex": pd.CategoricalDtype(["?", "f", "m"])}),
    "padded text": lambda f: f.assign(sex=f.sex + np.where(f.index % 3, "", " ")),
    "padded categories": lambda f: f.assign(
        sex=(f.sex + np.where(f.index % 3, "", " ")).astype("category")
    ),
    "odd unused columns": lambda f: f.assign(
        seen=pd.Timestamp("2020-01-01"), bag=[[1]] * len(f), big=np.inf
    ),
    "blank rows": lambda f: f.reindex([-1, *f.index, -2]),
    "dict": lambda f: f.to_dict("list"),
    "arrow table": _arrow,
    "arrow table with odd columns": lambda f: _arrow(
        f.astype({"sex": "category"}).assign(bag=[[1]] * len(f), nothing=None, day=pd.Timestamp(0))
    ),
    "polars": lambda f: pytest.importorskip("polars").DataFrame(f.to_dict("list")),
    "polars with odd columns": lambda f: pytest.importorskip("polars").from_arrow(
        _arrow(f.astype({"sex": "category"}).assign(bag=[{"a": 1}] * len(f), nothing=None))
    ),
    "lazy polars": lambda f: pytest.importorskip("polars").LazyFrame(f.to_dict("list")),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_storage_does_not_matter(form):
    assert_same(read(form(LONG), form(SURV)), CLEAN)
    assert_same(read(form(LONG), SURV), CLEAN)
    assert_same(read(LONG, form(SURV)), CLEAN)
    assert_same(read(form(joined(LONG, SURV))), CLEAN)


IDS = {
    "text": lambda i: f"P-{i:03}",
    "sparse": lambda i: 7 * i - 30,
    "above 2^53": lambda i: 2**60 + i,
    "above 2^63": lambda i: 2**63 + i,
    "above 2^64": lambda i: 2**70 + i,
    "far apart": lambda i: i * 10**15,
    "fractions": lambda i: i / 4,
}


@pytest.mark.parametrize("label", IDS.values(), ids=IDS)
def test_any_ids(label):
    long, surv = (f.assign(id=[label(i) for i in f.id.tolist()]) for f in (LONG, SURV))
    assert_same(read(long, surv[::-1]), CLEAN, {label(i): i for i in range(1, 25)}.get)


@pytest.mark.parametrize("n", [24, 1200])
def test_text_ids_are_trimmed_and_matched(n):
    long, surv = (f.assign(id="P" + f.id.astype(str)) for f in tables(n))
    padded = long.assign(id=long.id + np.where(long.t == 1, " ", ""))
    assert_same(read(padded, surv[::-1]), read(long, surv))
    refused(["no row in surv_data", "id 'P1'"], long, surv[1:])


def test_large_ids_stay_exact_beside_a_missing_one():
    long, surv = (f.assign(id=f.id + 2**60).astype({"id": "Int64"}) for f in (LONG, SURV))
    long = long.reindex([*long.index, 99])
    assert_same(read(long, surv), CLEAN, lambda i: i - 2**60)
    assert_same(read(_arrow(long), surv), CLEAN, lambda i: i - 2**60)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.permutations(range(72)), st.permutations(range(24)), st.permutations(range(24)))
def test_order_and_labels_do_not_matter(visits, rows, labels):
    long, surv = (f.assign(id=np.array(labels)[f.id - 1]) for f in (LONG, SURV))
    long, surv = long.iloc[visits], pd.concat([surv.iloc[rows], surv.iloc[:5]])
    study = read(long, surv)
    assert_same(study, CLEAN, lambda label: labels.index(label) + 1)
    assert study.ids.tolist() == surv.id.unique().tolist()
    assert_array_equal(long.y[study.index[study.markers[0].position]], study.markers[0].response)
    assert_array_equal(surv.time.iloc[study.follow_up.position], study.follow_up.exit)
    assert study.fingerprint() == CLEAN.fingerprint()


def test_fingerprint_sees_each_kind_of_change():
    others = [
        read(changed(LONG, 4, "y", LONG.y[4] + 1e-4), SURV),
        read(LONG.assign(id=np.roll(LONG.id, 1)), SURV),
        read(LONG, changed(SURV, 0, "time", 9.5)),
        read(LONG, changed(SURV, 0, "status", 1)),
    ]
    assert len({study.fingerprint() for study in [CLEAN, *others]}) == 5
    assert read(LONG, SURV, long_formula="y ~ 1").fingerprint() == CLEAN.fingerprint()


def test_knots_are_those_of_subjects_not_of_repeated_rows():
    options = {"surv_formula": "Surv(time, status) ~ ns(age, 3) + scale(id > 5)"}
    long = LONG[(LONG.t < 1) | (LONG.id < 9)]
    assert_same(read(joined(long, SURV), **options), read(long, SURV, **options))


@pytest.mark.parametrize("form", ["shuffled", "object", "arrow dtypes", "arrow table"])
def test_timedeltas_are_days(form):
    long = LONG.assign(t=pd.to_timedelta(LONG.t * 24, unit="h"))
    surv = SURV.assign(time=(SURV.time * 86400).round().astype(int).astype("timedelta64[s]"))
    study = read(FORMS[form](long), FORMS[form](surv))
    assert_same(study, CLEAN)
    assert study.dropped_notes == ("Durations are in days: t, time.",)


def test_a_timedelta_beside_years_warns():
    with pytest.warns(JointModelWarning, match="same units"):
        read(LONG, SURV.assign(time=pd.to_timedelta(SURV.time * 365.25, unit="D")))


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e9, 0), (1, 1e9), (1e-170, 0)])
def test_any_units(scale, shift):
    long = LONG.assign(y=LONG.y * scale + shift, t=LONG.t * 3.15e7)
    study = read(long, SURV.assign(time=SURV.time * 3.15e7, age=SURV.age * scale + shift))
    assert_allclose(study.markers[0].response, LONG.y * scale + shift)


def test_calendar_year_and_its_square_are_not_collinear():
    study = read(
        LONG.assign(when=2018 + LONG.t),
        SURV.assign(year=2018 + SURV.id % 3),
        long_formula="y ~ when + I(when^2)",
        surv_formula="Surv(time, status) ~ year + I(year^2)",
    )
    assert study.follow_up.hazards[0].covariates.shape == (2, 24)


def test_a_missing_marker_drops_the_visit():
    long = changed(changed(LONG, 4, "y", np.nan), 9, "sex", " ").set_axis(LONG.index + 100)
    study = read(long, SURV)
    assert_same(study, read(LONG.drop([4, 9]), SURV))
    assert study.dropped.to_numpy().tolist() == [
        ["data", 104, 2, "y", "y is missing"],
        ["data", 109, 4, "y", "sex is missing"],
    ]
    assert study.dropped_notes[0] == "Dropped 1 measurement of y: y is missing."
    refused(["y is missing", "row 104"], long, SURV, missing="raise")


@pytest.mark.parametrize("column", ["age", "time", "status"])
@pytest.mark.parametrize("form", ["shuffled", "nullable", "object", "arrow table"])
def test_a_missing_survival_value_drops_the_subject(column, form):
    surv = changed(SURV, 2, column, np.nan)
    clean = read(LONG[LONG.id != 3], SURV.drop(2))
    for given_tables in ((LONG, surv), (joined(LONG, surv),)):
        study = read(*map(FORMS[form], given_tables))
        assert_same(study, clean)
        assert study.dropped_notes[0] == f"Dropped 1 subject: {column} is missing."
        assert set(study.dropped["id"]) == {3}
    refused([f"{column} is missing", "row 2"], LONG, surv, missing="raise")


def test_a_covariate_recorded_on_one_of_a_subjects_rows_is_used():
    both = joined(LONG, SURV)
    both = both.assign(age=both.age.where(both.t == 1), status=both.status.where(both.t > 2))
    study = read(both)
    assert_same(study, CLEAN)
    assert "status, age" in study.dropped_notes[0]
    refused(["is missing"], both, missing="raise")


def test_a_level_that_only_dropped_rows_have_goes_too():
    long = changed(changed(LONG, 4, "y", np.nan), 4, "sex", "other")
    assert_same(read(long, SURV), read(LONG.drop(4), SURV))


def test_an_undefined_transform_is_recorded_with_a_warning():
    with pytest.warns(JointModelWarning, match="undefined"):
        study = read(LONG, SURV, long_formula="log(y) ~ t")
    assert study.dropped["reason"].tolist() == ["log(y) is undefined"] * (LONG.y < 0).sum()


def test_a_subject_without_visits_stays():
    study = read(LONG[LONG.id != 5], SURV)
    assert len(study.ids) == 24 and 4 not in study.markers[0].subject
    both = joined(LONG, SURV)
    assert_same(read(both.assign(y=both.y.mask(both.id == 5))), study)


def test_late_visits_stay_with_a_warning():
    with pytest.warns(JointModelWarning, match=r"2 visits of 1 subject.*id 1;.*units"):
        study = read(LONG, changed(SURV, 0, "time", 0.0))
    assert len(study.markers[0].response) == 72
    assert read(LONG, changed(SURV, 0, "time", 2.5 - 1e-9)).dropped.empty


def test_a_study_and_the_users_frames_are_independent():
    long, surv = (frame.set_index("id") for frame in tables())
    study = read(long, surv)
    pd.testing.assert_frame_equal(long, LONG.set_index("id"))
    pd.testing.assert_frame_equal(surv, SURV.set_index("id"))
    long.loc[:, ["y", "t"]] = 0.0
    surv.loc[:, "time"] = 1.0
    for kept in (study, pickle.loads(pickle.dumps(study))):
        assert_same(kept, CLEAN)
        assert_same(read(kept.data, kept._survival[0].frame), CLEAN)


def _padded(text):
    return "\n".join(line.replace(",", " , ") for line in text.splitlines())


def _second_line(line):
    return lambda text: text.replace("\n", f"\n{line(text)}\n", 1)


SAVED = {  # how to write, how to edit the text, the encoding, and words of the error if any
    "byte-order mark": ({}, str, "utf-8-sig", None),
    "windows lines": ({"lineterminator": "\r\n"}, str, "cp1252", None),
    "quoted": ({"quoting": 1}, str, "utf-8", None),
    "row numbers": ({"index": True}, str, "utf-8", None),
    "blank row": ({}, _second_line(lambda t: "," * t.split("\n")[0].count(",")), "utf-8", None),
    "semicolons": ({"sep": ";"}, str, "utf-8", "sep=';'"),
    "tabs": ({"sep": "\t"}, str, "utf-8", r"sep='\t'"),
    "decimal commas": ({"decimal": ","}, str, "utf-8", "decimal=','"),
    "padded": ({}, _padded, "utf-8", "stray spaces"),
    "title": ({}, lambda text: "PBC trial,,,,\n" + text, "utf-8", "skiprows="),
    "bare title": ({}, lambda text: "PBC trial\n" + text, "utf-8", "skiprows="),
    "header twice": ({}, _second_line(lambda t: t.split("\n")[0]), "utf-8", "stored as text"),
}


@pytest.mark.parametrize(("how", "edit", "encoding", "words"), SAVED.values(), ids=SAVED)
def test_spreadsheet_forms_of_pbc(pbc, how, edit, encoding, words):
    model = {
        "long_formula": "log(bili) ~ year + sex",
        "surv_formula": "Surv(years, status) ~ age + sex",
        "random": "~ year | id",
    }
    frames = pbc[0][["id", "year", "bili", "sex"]], pbc[1][["id", "years", "status", "age", "sex"]]
    texts = [edit(frame.to_csv(**({"index": False} | how))) for frame in frames]
    saved = [pd.read_csv(io.BytesIO(text.encode(encoding))) for text in texts]
    if words is None:
        assert_same(read(*saved, **model), read(*frames, **model))
    else:
        with pytest.raises(JointModelError) as caught:
            read(*saved, **model)
        assert words in str(caught.value)
