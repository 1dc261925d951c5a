"""Parquet files, on a cluster of two worker processes on loopback."""

import logging
import time
from contextlib import closing

import dask
import dask.dataframe as dd
import pytest
from distributed import Client, LocalCluster, futures_of
from numpy.testing import assert_allclose

import jmstats as jm
from jmstats.distributed import mapping
from jmstats.distributed.tasks import active_client
from jmstats.likelihood.evaluation import Likelihood
from tests.distributed.splitting import MODELS, assert_same_fit, build, split, tied_cohort


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        dask.config.set({"jmstats.partition-rows": 14_000, "jmstats.partition-subjects": 2400}),
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        # A client that is closed inside its own `with` stays Dask's configured scheduler.
        closing(Client(cluster)) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def fits(client, tmp_path_factory):
    """The cohort is large enough for its start to come from a subsample."""
    long, surv, formulas = tied_cohort(7000)
    folder = tmp_path_factory.mktemp("cohort")
    for name, table in (("long", long), ("surv", surv)):
        split(table, 4).to_parquet(folder / name, write_index=False)
    model = build(dd.read_parquet(folder / "long"), dd.read_parquet(folder / "surv"), formulas)
    return model.fit(), build(long, surv, formulas).fit()


def test_the_fit_is_that_in_memory_and_its_subjects_are_on_the_workers(fits, client):
    res, wanted = fits
    assert_same_fit(res, wanted)
    assert_same_fit(res.with_cov("opg"), wanted.with_cov("opg"))
    holders = client.who_has(futures_of(res._fit.split.cohort.parts.tasks))
    assert len(holders) == 3 and all(holders.values())


@pytest.mark.parametrize("name", ["value", "variance model", "strata, entry, rows"])
@pytest.mark.slow
def test_other_models(name, client, monkeypatch):
    monkeypatch.setattr("jmstats.distributed.cohort._SHORT", 1000)  # the value's scans are longer
    long, surv, formulas = MODELS[name]()
    with dask.config.set({"jmstats.partition-subjects": 200}):
        res = build(split(long), split(surv), formulas).fit(cov_type="opg")
    assert_same_fit(res, build(long, surv, formulas).fit(cov_type="opg"))


def replace_the_workers(client):
    """Give the number of results that were lost with them.

    Dask's own restart may close the nannies too, after which no worker comes back.
    """
    held = len({key for keys in client.has_what().values() for key in keys})
    client.cluster.scale(0)
    while client.nthreads() or client.cluster.workers:
        time.sleep(0.05)
    client.cluster.scale(2)
    client.wait_for_workers(2, timeout=300)
    return held


@pytest.mark.slow
def test_workers_end_during_the_reading_and_the_fit_of_rows_that_change_their_order(
    fits, client, monkeypatch
):
    res, wanted = fits
    long, surv, formulas = tied_cohort(7000)
    ended = []

    def query(table):
        pieces = [table[k::4] for k in range(4)]
        return dd.from_map(lambda piece: piece.sample(frac=1), pieces, meta=table[:0])

    def ending(owner, name, call):
        function, calls = getattr(owner, name), []

        def and_end_the_workers(*arguments, **options):
            calls.append(function(*arguments, **options))
            if len(calls) == call:
                ended.append(replace_the_workers(client))
            return calls[-1]

        monkeypatch.setattr(owner, name, and_end_the_workers)

    ending(mapping, "_routed", 1)
    ending(Likelihood, "evaluate", 6)
    again = build(query(long), query(surv), formulas).fit()
    assert len(ended) == 2 and ended[1] > 0
    assert (abs(again.params - res.params) / res.bse).max() < 1e-6
    assert_allclose(again.fittedvalues.compute().sort_index(), wanted.fittedvalues, atol=1e-3)


def test_the_client_is_the_one_that_dask_would_use(client):
    assert active_client() is client
    with closing(Client(client.cluster, set_as_default=False)) as other:
        with dask.config.set(scheduler=other):
            assert active_client() is other
        with dask.config.set(scheduler="sync"):
            assert active_client() is None


def test_a_fit_outlives_its_cluster_only_as_estimates(fits, client):
    res, _ = fits
    client.close()
    assert "Converged:         Yes" in res.summary().as_text()
    with pytest.raises(jm.JointModelError, match="no longer the active one"):
        res.random_effects.compute()
