"""Tables of other libraries are read, and only the columns that are used."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import jmstats as jm
from tests.tables.studies import MODEL, assert_same, read, refused, tables

pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
LONG, SURV = tables(60)
CLEAN = read(LONG, SURV)


class Stream:
    """Offers nothing but Arrow's C interface."""

    def __init__(self, frame):
        self.table = pa.Table.from_pandas(frame)

    def __arrow_c_stream__(self, requested_schema=None):
        return self.table.__arrow_c_stream__(requested_schema)


class Interchange(Stream):
    """Offers the dataframe interchange protocol."""

    def __dataframe__(self, *args, **kwargs):
        return self.table.__dataframe__(*args, **kwargs)


KINDS = {
    "interchange": Interchange,
    "batch": pa.RecordBatch.from_pandas,
    "polars": lambda f: pl.from_pandas(f).with_columns(checksum=pl.lit(1, pl.Int128)),
    "wide ids": lambda f: pl.from_pandas(f).cast({"id": pl.Int128}),
    "lazy": lambda f: pl.from_pandas(f).lazy(),
    "arrow": pa.Table.from_pandas,
    "stream": Stream,
    "dask": lambda f: pytest.importorskip("dask.dataframe").from_pandas(f, 3),
    "dask by id": lambda f: KINDS["dask"](f.set_index("id")),
    "duckdb": lambda f: pytest.importorskip("duckdb").from_df(f),
}


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_columns_named_later_are_there_also_in_a_copy(kind):
    study = read(kind(LONG), kind(SURV))
    for kept in (pickle.loads(pickle.dumps(read(kind(LONG), kind(SURV)))), study):
        assert_same(kept, CLEAN)
        assert_array_equal(kept.subject_column("site"), pd.factorize(SURV.site)[0])
    misspelt = "Surv(time, status) ~ Site"
    refused(["Did you mean 'site'", "'age'"], kind(LONG), kind(SURV), surv_formula=misspelt)


def _with_failing_column(frame):
    return pl.from_pandas(frame).lazy().with_columns(bad=pl.col("sex").cast(pl.Int64))


def test_an_unused_column_is_never_computed(pbc):
    long, surv = (frame[frame.id <= 80] for frame in pbc)
    formulas = "log(bili) ~ year + sex", "Surv(years, death) ~ age", "~ 1 | id"
    lazy = [_with_failing_column(frame.astype({"sex": str})) for frame in (long, surv)]
    res = jm.JointModel.from_formula(*formulas, *lazy).fit(n_jobs=1)
    when = {"landmark": 1, "times": 3, "time": "year"}
    assert_frame_equal(res.predict_risk(*lazy, **when), res.predict_risk(long, surv, **when))
    assert_frame_equal(res.accuracy(**when), res.accuracy(data=long, surv_data=surv, **when))
    assert_array_equal(
        res.predict_marker(*lazy).iloc[:, -1], res.predict_marker(long, surv).iloc[:, -1]
    )
    with pytest.raises(jm.JointModelError, match="query behind surv_data failed.*'bad'"):
        res.with_cov("robust", groups="bad")


def _varying(change):
    """A query whose rows pass through `change` on each run."""
    return pl.from_pandas(SURV).lazy().map_batches(change, projection_pushdown=False)


def test_a_query_may_give_its_rows_in_another_order_each_time():
    study = read(LONG, _varying(lambda f: f[np.random.default_rng().permutation(len(f))]))
    site = SURV.set_index("id").site[study.ids]
    assert_array_equal(study.subject_column("site"), pd.factorize(site)[0])


def test_a_query_whose_rows_have_changed_is_refused():
    runs = iter(range(9))
    study = read(LONG, _varying(lambda f: f.with_columns(age=pl.col("age") + next(runs))))
    with pytest.raises(jm.JointModelError, match="other rows.*Collect"):
        study.subject_column("site")


def test_a_later_change_to_a_polars_frame_does_not_reach_the_study():
    surv = pl.from_pandas(SURV)
    study = read(LONG, surv)
    surv[0, "site"] = "south"
    assert_array_equal(study.subject_column("site"), pd.factorize(SURV.site)[0])


def test_a_polars_table_serves_beside_a_dask_frame():
    visits = pytest.importorskip("dask.dataframe").from_pandas(LONG, npartitions=2)
    model = jm.JointModel.from_formula(**MODEL, data=visits, surv_data=KINDS["polars"](SURV))
    assert model._data.split.sample.fingerprint == CLEAN.fingerprint()


@pytest.mark.parametrize("ending", ["csv", "tsv", "parquet", "dta"])
def test_a_path_gets_the_call_that_reads_it(tmp_path, ending):
    path = tmp_path / f"visits.{ending}"
    if ending.endswith("sv"):
        LONG.to_csv(path, sep="," if ending == "csv" else "\t")
    else:
        (LONG.to_stata if ending == "dta" else LONG.to_parquet)(path)
    with pytest.raises(jm.JointModelError, match="Read the file first") as caught:
        read(path, SURV)
    assert_same(read(eval(str(caught.value).partition("first: ")[2][:-1]), SURV), CLEAN)


def test_other_things_that_are_not_tables():
    refused(["several tables ('a', 'b')"], {"a": LONG, "b": SURV})
    refused(["pd.concat"], [LONG, LONG], SURV)
    refused(["order of the arguments"], "y ~ t", SURV)
    refused(["must be a pandas", "Series"], pl.from_pandas(LONG)["y"], SURV)
