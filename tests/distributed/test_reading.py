"""Split tables give the designs, checks and messages of whole ones."""

import re
from collections import Counter
from itertools import pairwise

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmstats as jm
from jmstats.distributed import frames, mapping
from jmstats.formula import Design, Scope
from tests.distributed.splitting import build, said_by, split, surveyed
from tests.formula.test_against_r import ANSWERS, DATA
from tests.tables.studies import MODEL, changed
from tests.tables.test_refusals import BAD_LONG, BAD_SURV, LONG, SURV


@pytest.fixture(autouse=True)
def tiny_parts():
    settings = {"jmstats.partition-rows": 40, "dataframe.convert-string": False}
    with dask.config.set(settings, scheduler="sync"):
        yield


@pytest.mark.filterwarnings("ignore:.*is undefined on")
@pytest.mark.slow
def test_every_formula_has_the_same_state_on_parts_that_lack_levels_or_rows():
    whole = DATA.sort_values("g", ignore_index=True)
    cuts = [0, 0, len(whole) // 4, len(whole)]
    parts = [whole[a:b].reset_index(drop=True) for a, b in pairwise(cuts)]
    assert parts[1].g.nunique() < whole.g.nunique()
    for rhs in (case["rhs"] for case in ANSWERS["cases"] if "(" in case["rhs"]):
        (wanted, matrix), design = Design.fit(rhs, whole, Scope(None)), surveyed(rhs, parts)
        assert design.labels == wanted.labels, rhs
        found = design.matrix(whole, Scope(None))
        assert_allclose(found, matrix, rtol=1e-10, atol=1e-12, err_msg=rhs)


NESTED = [
    "ns(x, 4) + poly(k, 3)",
    "bs(scale(log(x)), knots = quantile(scale(log(x)), c(0.01, 0.5, 0.99)))",
    "cut(x, 5)",
    "cut(x, quantile(x, seq(0, 1, 0.1)), include.lowest = TRUE)",
    "factor(round(x / sd(x)))",
    "scale(as.numeric(factor(cut(x, 4))))",
    "I(x > median(x) & x < 1.01 * median(x))",
    "factor(k, labels = c('a', 'b', 'c', 'd', 'e', 'f')) + I(x / sum(x, 7)) + I(k - IQR(k))",
    "relevel(factor(k), ref = '5'):ifelse(x > 8, 'high', ifelse(x > 7.9, 'between', 'low'))",
]


@pytest.mark.parametrize("rhs", NESTED)
def test_what_only_a_few_of_many_rows_show_is_learnt(rhs):
    rng = np.random.default_rng(2)
    whole = pd.DataFrame({"x": rng.gamma(3, size=5000), "k": np.sort(rng.binomial(5, 0.3, 5000))})
    whole.loc[::17, "x"] = np.nan
    parts = [whole[a:b] for a, b in pairwise([0, 1, 1, *range(7, 5000, 400), 5000])]
    (wanted, matrix), design = Design.fit(rhs, whole, Scope(None)), surveyed(rhs, parts)
    assert design.labels == wanted.labels
    assert_allclose(design.matrix(whole, Scope(None)), matrix, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_quantiles_are_exact(seed):
    rng = np.random.default_rng(seed)
    x = [rng.standard_cauchy(3000), rng.poisson(2, 3000), np.sort(rng.random(3000))][seed % 3]
    parts = [
        pd.DataFrame({"x": own}) for own in np.split(x, np.sort(rng.integers(0, 3000, 3 * seed)))
    ]
    call = "quantile(x, c(0, 0.0003, 0.2, 0.5, 0.9999, 1))"
    found = surveyed(f"I(x + max({call}))", parts).memory.states[call]["value"]
    assert_allclose(found, np.quantile(x, [0, 0.0003, 0.2, 0.5, 0.9999, 1]), rtol=1e-14)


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
    with pytest.raises(jm.JointModelError, match=r"infinite.*one of several partitions at fault"):
        build(split(LONG), split(SURV), MODEL | {"long_formula": "y ~ log(t)"})


def sample_of(model):
    """The counts, notes and fingerprint, as a fit would record them."""
    if hasattr(data := model._data, "split"):
        sample = data.split.sample
        return sample.n_measurements, sample.dropped, sample.fingerprint
    counts = tuple(len(marker.response) for marker in data.study.markers)
    return counts, data.study.dropped_notes, data.study.fingerprint()


def doubtful_tables():
    long, surv = jm.simulate(120, seed=2, causes=1, visit_spacing=0.25)
    rows, formulas = (
        long.index,
        {
            "long_formula": "y ~ t + x2",
            "surv_formula": "Surv(time, status) ~ x1",
            "random": "~ t | id",
        },
    )
    holed = long.assign(
        y=long.y.mask(rows % 7 == 0),
        x2=long.x2.mask(rows % 4 == 0),
        id=long.id.mask(rows % 50 == 0),
    )
    fewer = surv.assign(x1=surv.x1.mask(surv.id % 6 == 1))
    sites = long.assign(site=np.where(long.id == 7, "a", np.where(long.id % 2, "b", "c")))
    grams = np.where(rows % 9, 200.0 + rows % 700, 1.001 + rows % 800 / 1000)
    cases = {
        "clean": (long, surv, {}),
        "missing values": (holed, fewer, {}),
        "one table": (holed.merge(fewer.drop(columns="x2"), "left", on="id"), None, {}),
        "late visits": (long.assign(t=long.t.mask(rows % 40 == 0, 50.0 + rows / 1000)), surv, {}),
        "appended twice": (pd.concat([long, long], ignore_index=True), surv, {}),
        "one repeat": (pd.concat([long, long[3:4]], ignore_index=True), surv, {}),
        "a code": (long.assign(y=long.y.mask(rows % 400 == 9, 999)), surv, {}),
        "thousands": (long.assign(x2=grams), surv, {}),
        "binary": (
            long.assign(y=1.0 * (long.id > 60) + 0 * long.y).assign(
                y=lambda f: (f.y + (rows % 5 == 0)) % 2
            ),
            surv,
            {},
        ),
        "undefined": (long, surv, {"long_formula": "log(y - 9) ~ t"}),
        "unmeasured": (long[long.id % 3 > 0], surv, {}),
        "other units": (long.assign(t=long.t / 12), surv, {}),
        "a dropped subject's level": (sites, fewer, {"long_formula": "y ~ t + site"}),
        "twin columns": (
            long.assign(**{"y.1": long.y.mask(rows == 900, 0)}),
            surv.assign(**{"x1.1": 0}),
            {},
        ),
        "changing in one partition": (
            long.assign(x2=1.0 * ((rows < 99) & (rows % 3 == 0))),
            surv,
            {},
        ),
        "spellings": (
            sites.assign(site=sites.site.mask(rows == 901, "B")),
            surv,
            {"long_formula": "y ~ t + site"},
        ),
    }
    return {name: (*tables, formulas | own) for name, (*tables, own) in cases.items()}


DOUBTFUL = doubtful_tables()
LAYOUTS = {
    "by id": lambda long: split(long, 7, seed=None),
    "by time": lambda long: split(long.sort_values("t", kind="stable"), 3, seed=None),
    "scattered": lambda long: split(long, 9),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("case", DOUBTFUL)
def test_warnings_notes_and_drops_are_those_of_the_whole(case, layout):
    long, surv, formulas = DOUBTFUL[case]
    with dask.config.set({"jmstats.partition-rows": 400, "jmstats.partition-subjects": 25}):
        whole, wanted = said_by(build, long, surv, formulas)
        parts, said = said_by(build, LAYOUTS[layout](long), split(surv), formulas)
    examples = re.compile(r" \((ids?|rows?|for example) .*?\)|such as .*")
    assert sorted(examples.sub("", s) for s in said) == sorted(examples.sub("", s) for s in wanted)
    assert bool(said) == (case not in ("clean", "unmeasured", "changing in one partition"))
    assert parts.exog_names == whole.exog_names
    assert sample_of(parts) == sample_of(whole)
    assert parts._spec.extent == whole._spec.extent
    rows = [
        sorted(map(tuple, frame[["table", "row", "reason"]].astype(str).to_numpy()))
        for frame in (parts.dropped.compute(), whole.dropped)
    ]
    assert rows[0] == rows[1]


@pytest.mark.parametrize(
    ("layout", "moved"), [("by id", []), ("by time", ["sums"]), ("scattered", ["rows"])]
)
def test_the_source_is_read_twice_and_only_the_least_is_shuffled(layout, moved, monkeypatch):
    long, surv, formulas = DOUBTFUL["clean"]
    pieces, reads, shuffles = [p.compute() for p in LAYOUTS[layout](long).partitions], Counter(), []

    def read(number):
        reads[number] += 1
        return pieces[number]

    for module, name in ((mapping, "sums"), (frames, "rows")):

        def noted(*arguments, name=name, shuffled=module.shuffled):
            shuffles.append(name)
            return shuffled(*arguments)

        monkeypatch.setattr(module, "shuffled", noted)
    source = dd.from_map(read, range(len(pieces)), meta=long.iloc[:0])
    with dask.config.set({"jmstats.partition-rows": 400, "jmstats.partition-subjects": 10}):
        build(source, surv, formulas | {"long_formula": "y ~ ns(t, 3) + scale(x2)"})
    assert shuffles == moved
    assert set(reads.values()) == {2}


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


@pytest.mark.parametrize("ascending", [True, False])
def test_categories_that_each_partition_found_for_itself_are_sorted(ascending):
    surv = SURV.assign(status=SURV.status.map({0: "alive", 1: "lost", 2: "dead"}))
    long = LONG.merge(SURV[["id", "site"]])
    tables = [t.sort_values(c, ascending=ascending) for t, c in ((long, "site"), (surv, "status"))]
    formulas = MODEL | {"long_formula": "y ~ t + site", "censor": "alive"}
    kinds = [{"site": "category"}, {"status": "category"}]
    wanted = build(*(t.astype(k) for t, k in zip(tables, kinds, strict=True)), formulas)
    model = build(
        *(split(t, 12, None).astype(k) for t, k in zip(tables, kinds, strict=True)), formulas
    )
    assert (model.exog_names, model._spec.causes) == (wanted.exog_names, wanted._spec.causes)


def test_a_pandas_table_beside_a_dask_frame_keeps_its_types():
    surv = SURV.astype({"id": object, "status": object, "age": object})
    with dask.config.set({"dataframe.convert-string": True}):
        model = build(split(LONG), surv, MODEL)
    assert sample_of(model) == sample_of(build(LONG, SURV, MODEL))


def test_ids_match_whatever_their_storage():
    long = dd.from_pandas(LONG.astype({"id": float}).set_index("id"), npartitions=3)
    model = build(long, split(SURV.astype({"id": "Int32"})), MODEL)
    assert sample_of(model) == sample_of(build(LONG, SURV, MODEL))


def centred(x):
    return x - x.mean()


WEIGHTS, SIZES = np.arange(len(LONG), dtype=float), np.arange(len(SURV), dtype=float)
NOT_BUILT = [
    ({"long_formula": "y ~ centred(t)"}, "centred"),
    ({"long_formula": "y ~ np.cumsum(t)"}, "cumsum"),
    ({"long_formula": "y ~ WEIGHTS"}, "WEIGHTS"),
    ({"surv_formula": "Surv(time, status) ~ SIZES"}, "SIZES"),
]


@pytest.mark.parametrize(("options", "name"), NOT_BUILT, ids=[name for _, name in NOT_BUILT])
def test_what_is_not_built_is_refused_by_name(options, name):
    with pytest.raises(jm.JointModelError, match=f"(?s){name}.*Dask"):
        build(split(LONG), split(SURV), MODEL | options | {"context": globals()})


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.fillna(x.mean()),
        lambda x: x.ffill().fillna(0),
        lambda x: x.mask(x.duplicated() & (x == 0.123), 0),
    ],
)
def test_a_function_that_looks_at_other_rows_only_now_and_then_is_refused(function):
    long, surv, formulas = DOUBTFUL["clean"]
    z = np.random.default_rng(1).random(len(long))
    z[[600, 1300]], z[[700, 900]] = np.nan, 0.123
    formulas = formulas | {"long_formula": "y ~ t + f(z)", "context": {"f": function}}
    with pytest.raises(jm.JointModelError, match="depends on other rows"):
        build(split(long.assign(z=z), 1, seed=None), surv, formulas)


def test_a_piece_in_which_a_column_is_all_missing_does_not_decide_its_type():
    first, rest = LONG[:3].assign(late=np.nan), LONG[3:].assign(late=lambda f: f.t > 1)
    pieces = dd.from_map(lambda piece: piece, [first, rest], meta=rest[:0], enforce_metadata=False)
    names = build(pieces, SURV, MODEL | {"long_formula": "y ~ t + late"}).exog_names
    assert "long.late[T.True]" in names


@pytest.mark.parametrize(
    ("long", "surv", "change", "words"),
    [
        (LONG, SURV, {"long_formula": "y ~ 0", "random": "~ 1 | id"}, "no terms in long_formula"),
        (LONG.astype({"y": object}), SURV, {}, "stored as text.*Dask turns an object column"),
        (
            LONG.merge(SURV[["id", "time", "status"]]).assign(age=np.nan),
            None,
            {"missing": "raise", "surv_formula": "Surv(time, status) ~ age"},
            "24 rows.*count as one",
        ),
    ],
)
def test_other_refusals(long, surv, change, words):
    with (
        dask.config.set({"dataframe.convert-string": True}),
        pytest.raises(jm.JointModelError, match=words),
    ):
        build(split(long), split(surv), MODEL | change)


def test_a_list_of_the_callers_is_no_column_though_as_long_as_a_partition():
    options = {"long_formula": "y ~ t + I(t %in% TIMES)", "context": {"TIMES": [0, 1, 7]}}
    parts = dd.from_pandas(LONG, chunksize=3)
    assert (
        build(parts, SURV, MODEL | options).exog_names
        == build(LONG, SURV, MODEL | options).exog_names
    )


def test_conflicting_rows_meet_from_different_partitions():
    surv = pd.concat([SURV, changed(SURV, 0, "time", 1).iloc[[0]]], ignore_index=True)
    with pytest.raises(jm.JointModelError, match="conflicting.*id 1"):
        build(split(LONG), split(surv, 5, seed=None), MODEL)


def test_only_the_used_columns_of_a_table_beside_a_dask_frame_are_converted():
    pl = pytest.importorskip("polars")
    surv = pl.from_pandas(SURV).lazy().with_columns(fails=pl.col("sex").cast(pl.Int64))
    assert build(split(LONG), surv, MODEL).exog_names == build(LONG, SURV, MODEL).exog_names
