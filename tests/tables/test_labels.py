"""The check of labels in ids, causes, strata and groups, and the zeros of SAS."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jmstats.errors import JointModelError, JointModelWarning
from jmstats.tables.new_data import read_new_study
from tests.tables.studies import assert_same, changed, joined, read, refused, tables

LONG, SURV = tables()
CLEAN = read(LONG, SURV)
OUTCOME = SURV.assign(status=SURV.status.map({0: "still alive", 1: "dead", 2: "moved"}))
ALIVE = {"censor": "still alive"}
STRATIFIED = {"surv_formula": "Surv(time, status) ~ age + strata(site)"}
SAS_ZERO = 16.0**-65


def named(frame, form):
    return frame.assign(id=frame.id.map(form.format))


def retyped(form, other):
    """One table, in which the last visit of each subject has its id in another form."""
    both = joined(LONG, SURV)
    return both.assign(id=named(both, form).id.where(both.t < 2, named(both, other).id))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("odd", ["\ufeffÉ-{}", "E\u0301-{}", "É–{}\xa0", "É\xad-{}"])
def test_ids_that_are_the_same_are_one_subject(odd, dtype):
    for given in (
        [retyped("É-{}", odd)],
        [named(LONG, odd), named(SURV, "É-{}")],
        [named(LONG, "É-{}"), named(SURV, odd)],
    ):
        study = read(*(frame.astype({"id": dtype}) for frame in given))
        assert_same(study, CLEAN, lambda label: int(label[2:]))


ID_FORMS = [
    ("P{}", "p{}", lambda x: x.str.upper()),
    ("P{:02}", "p{:02}", lambda x: x.str.upper()),
    ("P{}", "P {}", lambda x: x.str.replace(" ", "")),
    ("P{}", "P{:03}", lambda x: x.str.replace(r"(^|\D)0+(\d)", r"\1\2", regex=True)),
    ("{}", "{}.0", lambda x: x.str.removesuffix(".0")),
    ("{}", "'{}", lambda x: x.str.strip("'")),
]


@pytest.mark.parametrize(("form", "other", "remedy"), ID_FORMS)
def test_ids_that_are_alike_are_named(form, other, remedy):
    spellings = repr(form.format(1)), repr(other.format(1))
    both = retyped(form, other)
    with pytest.warns(JointModelWarning, match="23 more such sets.*different subjects") as said:
        study = read(both)
    assert ", ".join(spellings) in str(said[0].message)
    assert len(read(both.assign(id=remedy(both.id))).ids) == 24
    with pytest.warns(JointModelWarning, match="different subjects"):
        read_new_study(CLEAN.spec, both, outcomes=False)
    assert len(read_new_study(study.spec, both, outcomes=False, quiet=True).ids) == 48
    refused([*spellings, "alike in both tables"], named(LONG, other), named(SURV, form))


def test_ids_of_centre_and_subject_stay_apart():
    for form in ("1.{}", "1-{}"):
        assert len(read(named(LONG, form), named(SURV, form)).ids) == 24


def test_ids_in_another_scheme_are_shown():
    refused(["'1'", "Its ids are 'P1'"], named(LONG, "{}"), named(SURV, "P{}"))


def test_a_code_for_a_missing_id():
    both = named(joined(LONG, SURV), "P{}")
    with pytest.warns(JointModelWarning, match="'#N/A', which is read as a missing id"):
        study = read(changed(changed(both, 0, "id", "#N/A"), 5, "id", "#N/A"))
    assert study.dropped["row"].tolist() == [0, 5]
    with pytest.warns(JointModelWarning, match="'NA', whose rows count as one subject"):
        assert len(read(changed(both, 0, "id", "NA")).ids) == 25
    long, surv = named(LONG, "P{}"), named(SURV, "P{}")
    refused(["If 'NULL' stands for a missing id"], changed(long, 0, "id", "NULL"), surv)


def test_causes_that_are_the_same_are_one():
    surv = changed(changed(OUTCOME, 3, "status", "still\xa0alive"), 4, "status", "\u200bdead")
    for censor in ("still alive", "still  alive"):
        study = read(LONG, surv, censor=censor)
        assert (study.spec.causes, study.spec.censor) == ({1: "dead", 2: "moved"}, "still alive")
        assert_same(study, CLEAN)
    assert_same(read_new_study(study.spec, LONG, surv, outcomes=True), CLEAN)


@pytest.mark.parametrize("label", ["dead.", "'dead'", "still-alive", "-", ".a", "#VALUE!"])
def test_a_stray_label_is_no_cause(label):
    surv = changed(OUTCOME, 4, "status", label)
    refused([repr(label), "row"], LONG, surv, **ALIVE)
    with pytest.raises(JointModelError, match="has not seen.*(spell them alike|NaN)"):
        read_new_study(read(LONG, OUTCOME, **ALIVE).spec, LONG, surv, outcomes=True)


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        (["0", "1", "1.0"], "'1', '1.0'"),
        ([0, 1, 99], "holds 99"),
        (["alive", "dead", "Missing"], "'Missing'"),
        (["alive", "dead", "None"], "'None'"),
        (["alive", "dead", "-99"], "'-99'"),
        (pd.Categorical([0, 1, "Refused"]), "numbers and labels, and 'Refused'"),
    ],
)
def test_a_doubtful_cause_gets_a_warning(labels, words):
    surv = SURV.assign(status=pd.Series(labels)[SURV.status].array)
    with pytest.warns(JointModelWarning, match=words):
        assert len(read(LONG, surv, censor=labels[0]).spec.causes) == 2


def test_the_advice_on_censor_names_no_event():
    refused(["Did you mean censor='still alive'"], LONG, OUTCOME, censor="still_alive")
    surv = SURV.assign(status=np.array(["censored", "cancer", "stroke"])[SURV.status])
    refused(["censor='censored'"], LONG, surv)
    refused(["with censor=."], LONG, OUTCOME)


def test_causes_and_strata_sort_as_in_r():
    words = np.array(["Zug", "Łódź", "Oslo"])
    surv = SURV.assign(status=words[SURV.status], site=words[SURV.id // 2 % 3])
    spec = read(LONG, surv, censor="Zug", **STRATIFIED).spec
    assert spec.causes == {1: "Łódź", 2: "Oslo"}
    assert spec.strata_labels[0] == ("site=Łódź", "site=Oslo", "site=Zug")


def test_strata_that_are_the_same_are_one():
    clean = read(LONG, SURV, **STRATIFIED)
    surv = changed(SURV, 0, "site", "north\u200b")
    assert_same(read(LONG, surv, **STRATIFIED), clean)
    assert_same(read_new_study(clean.spec, LONG, surv, outcomes=True), clean)
    numbered = read(LONG, SURV.assign(site=SURV.id % 2), **STRATIFIED)
    as_text = SURV.assign(site=(SURV.id % 2).astype(str))
    assert_same(read_new_study(numbered.spec, LONG, as_text, outcomes=True), numbered)


@pytest.mark.parametrize(("label", "hint"), [("North", "only in case"), ("NULL", "NaN")])
def test_a_stray_stratum_is_named(label, hint):
    surv = SURV.assign(site=SURV.site.mask(SURV.id.isin([1, 2]), label))
    with pytest.warns(JointModelWarning, match=rf"`strata\(site\)` has.*'{label}'.*{hint}"):
        read(LONG, surv, **STRATIFIED)
    listed = f"factor(site, levels = c('north', 'south', 'East', '{label}'))"
    study = read(LONG, surv, surv_formula=f"Surv(time, status) ~ strata({listed})")
    assert len(study.spec.strata_labels[0]) == 4
    with pytest.raises(JointModelError, match=f"not in the fitted data.*'{label}'.*{hint}"):
        read_new_study(read(LONG, SURV, **STRATIFIED).spec, LONG, surv, outcomes=False)


def test_a_hidden_character_is_no_change_within_a_subject():
    assert_same(read(changed(joined(LONG, SURV), 1, "sex", "f\u200b")), CLEAN)


def test_groups():
    groups = read(LONG, changed(SURV, 0, "site", "\ufeffnorth")).subject_column("site")
    assert_array_equal(groups, CLEAN.subject_column("site"))
    with pytest.warns(JointModelWarning, match="'site' has the groups 'North', 'north'"):
        read(LONG, changed(SURV, 0, "site", "North")).subject_column("site")
    long, surv = named(LONG, "P\xa0{}"), named(SURV, "P\xa0{}")
    by_id = surv.set_index("id").site[::-1]
    for series in (by_id, by_id.rename_axis(None)):
        assert_array_equal(read(long, surv).subject_column(series), groups)


@pytest.mark.parametrize("status", ["status", "status > 0", "status != 0", "as.logical(status)"])
@pytest.mark.parametrize("zero", [SAS_ZERO, 5.397605e-79])
def test_the_zero_of_sas_is_zero(status, zero):
    options = {
        "long_formula": "y ~ t + I(t == 0)",
        "surv_formula": f"Surv(time, {status}) ~ factor(dose) + strata(arm)",
    }
    long = LONG.assign(id=LONG.id - 1.0)
    surv = SURV.assign(id=SURV.id - 1.0, dose=SURV.id % 4 * 1.0, arm=SURV.id // 13 * 1.0)
    surv = surv.astype({"status": float})
    clean = read(long, surv, **options)
    from_sas = surv.replace(0.0, zero).astype({"arm": "category"})
    study = read(long.assign(t=long.t.replace(0.0, zero)), from_sas, **options)
    assert_same(study, clean, rtol=0)
    assert study.spec.strata_labels == clean.spec.strata_labels
    assert (from_sas.status != 0).all()
    assert_same(read_new_study(clean.spec, long, from_sas, outcomes=True), clean)


def test_the_spellings_of_an_id_meet_in_one_dask_partition():
    pytest.importorskip("dask.dataframe")
    from jmstats.distributed.frames import _groups, read_part

    def groups(form):
        return _groups(read_part(named(SURV, form), "data", [], "id"), 2**16)

    plain = groups("P-{}")
    assert len(set(plain)) == 24
    for form in ("P–{}", "p{:03}"):
        assert_array_equal(groups(form), plain)
