"""Split tables give the designs, checks and messages of whole ones."""

import warnings
from itertools import pairwise

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmstats as jm
from jmstats.distributed.parts import Held, Spread, together
from jmstats.formula import Design, Scope
from tests.distributed.splitting import build, split
from tests.formula.test_against_r import ANSWERS, DATA
from tests.tables.studies import MODEL, changed
from tests.tables.test_refusals import BAD_LONG, BAD_SURV, LONG, SURV


@pytest.fixture(autouse=True)
def tiny_parts():
    settings = {"jmstats.partition-rows": 40, "dataframe.convert-string": False}
    with dask.config.set(settings, scheduler="sync"):
        yield


@pytest.mark.filterwarnings("ignore:.*is undefined on")
def test_every_formula_has_the_same_state_on_parts_that_lack_levels_or_rows():
    whole = DATA.sort_values("g", ignore_index=True)
    cuts = [0, 0, len(whole) // 4, len(whole)]
    parts = [whole[a:b].reset_index(drop=True) for a, b in pairwise(cuts)]
    assert parts[1].g.nunique() < whole.g.nunique()
    for rhs in (case["rhs"] for case in ANSWERS["cases"] if "(" in case["rhs"]):
        design, matrix = Design.fit(rhs, whole, Scope(None))
        spread = Spread(map(Held, parts), None)
        designs, matrices = zip(
            *together(Design.fit, rhs, spread, Scope(None)).results, strict=True
        )
        assert {own.labels for own in designs} == {design.labels}, rhs
        assert_allclose(np.hstack(matrices), matrix, rtol=1e-10, atol=1e-12, err_msg=rhs)


# The rest are not tables, or have a header that Dask itself does not take.
LONG_FAULTS = [k for k in BAD_LONG if k not in ("array", "path", "none", "twice")]
FAULTS = {f"visits, {k}": (BAD_LONG[k][0], SURV, BAD_LONG[k][1]) for k in LONG_FAULTS}
FAULTS |= {f"outcomes, {k}": (LONG, surv, words) for k, (surv, words) in BAD_SURV.items()}


@pytest.mark.parametrize(("long", "surv", "words"), FAULTS.values(), ids=FAULTS)
def test_a_fault_gets_the_message_that_it_gets_in_memory(long, surv, words):
    with pytest.raises(jm.JointModelError) as caught:
        build(split(long, seed=None), split(surv, seed=None), MODEL)
    assert [word for word in words if word not in str(caught.value)] == []


def test_a_count_is_that_of_the_whole_table_or_says_that_it_is_not():
    with pytest.raises(jm.JointModelError, match="Dropped 24 subjects: age is missing"):
        build(split(LONG), split(SURV.assign(age=np.nan)), MODEL)
    with pytest.raises(jm.JointModelError, match=r"infinite.*one of \d partitions at fault"):
        build(split(LONG), split(SURV), MODEL | {"long_formula": "y ~ log(t)"})


def test_drops_and_warnings_are_those_of_the_whole():
    long = LONG.assign(y=LONG.y.mask(LONG.index % 7 == 0), t=LONG.t.mask(LONG.id % 5 == 0, 50))
    surv = SURV.assign(age=SURV.age.mask(SURV.id % 6 == 1))
    models, said = [], []
    for tables in ((long, surv), (split(long), split(surv))):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            models.append(build(*tables, MODEL))
        said.append([str(warning.message).partition(" (")[0] for warning in caught])
    whole, parts = models
    assert said[0] == said[1] == ["9 visits of 4 subjects took place after the end of follow-up"]
    assert parts._data._split.sample.dropped == whole._data.study.dropped_notes
    assert len(whole._data.study.dropped_notes) >= 2
    rows = [
        sorted(map(tuple, frame[["table", "row", "reason"]].astype(str).to_numpy()))
        for frame in (parts.dropped.compute(), whole.dropped)
    ]
    assert rows[0] == rows[1]


@pytest.mark.filterwarnings("ignore:63 of 72 measurements")
def test_text_that_is_all_missing_in_one_partition_is_still_text():
    long = LONG.astype({"sex": object})
    long.loc[long.id > 3, "sex"] = None
    model = build(split(long), split(SURV), MODEL)
    assert model.exog_names == build(long, SURV, MODEL).exog_names


def test_categories_keep_their_order_when_dask_does_not_know_them():
    surv = SURV.assign(site=pd.Categorical(SURV.site, ["south", "unused", "north", "East"]))
    frame = split(surv)
    frame["site"] = frame.site.cat.as_unknown()
    formulas = MODEL | {"surv_formula": "Surv(time, status) ~ site"}
    names = build(split(LONG), frame, formulas).exog_names
    assert [name for name in names if "cause1" in name] == [
        "cause1.site[T.north]",
        "cause1.site[T.East]",
    ]


def test_ids_match_whatever_their_storage():
    long = dd.from_pandas(LONG.astype({"id": float}).set_index("id"), npartitions=3)
    model = build(long, split(SURV.astype({"id": "Int32"})), MODEL)
    assert model._data._split.sample.n_measurements == (len(LONG),)
    assert (
        model._data._split.sample.fingerprint == build(LONG, SURV, MODEL)._data.study.fingerprint()
    )


def centred(x):
    return x - x.mean()


WEIGHTS = np.arange(len(LONG), dtype=float)
NOT_BUILT = [
    ({"association": "value"}, "association='value'"),
    ({"association": None}, "association=None"),
    ({"variance_formula": "~ t"}, "variance_formula"),
    ({"surv_formula": "Surv(time / 2, time, status) ~ age"}, r"Surv\(entry"),
    ({"surv_formula": "Surv(time, status) ~ age + strata(site)"}, "strata"),
    ({"long_formula": "y ~ centred(t)"}, "centred"),
    ({"long_formula": "y ~ np.cumsum(t)"}, "cumsum"),
    ({"long_formula": "y ~ WEIGHTS"}, "WEIGHTS"),
]


@pytest.mark.parametrize(("options", "name"), NOT_BUILT, ids=[name for _, name in NOT_BUILT])
def test_what_is_not_built_is_refused_by_name(options, name):
    with pytest.raises(jm.JointModelError, match=f"(?s){name}.*Dask"):
        build(split(LONG), split(SURV), MODEL | options | {"context": globals()})


def test_conflicting_rows_meet_from_different_partitions():
    surv = pd.concat([SURV, changed(SURV, 0, "time", 1).iloc[[0]]], ignore_index=True)
    with pytest.raises(jm.JointModelError, match="conflicting.*id 1"):
        build(split(LONG), split(surv, 5, seed=None), MODEL)


def test_only_the_used_columns_of_a_table_beside_a_dask_frame_are_converted():
    pl = pytest.importorskip("polars")
    surv = pl.from_pandas(SURV).lazy().with_columns(fails=pl.col("sex").cast(pl.Int64))
    assert build(split(LONG), surv, MODEL).exog_names == build(LONG, SURV, MODEL).exog_names
