"""Parquet files, on a cluster of two worker processes on loopback."""

import logging
from contextlib import closing

import dask
import dask.dataframe as dd
import pytest
from distributed import Client, LocalCluster

import jmstats as jm
from jmstats.distributed import likelihood
from tests.distributed.splitting import assert_same_fit, build, split, tied_cohort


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


def test_the_fit_is_that_in_memory_and_its_subjects_are_on_both_workers(fits, client):
    res, wanted = fits
    assert_same_fit(res, wanted)
    assert_same_fit(res.with_cov("opg"), wanted.with_cov("opg"))
    holders = client.who_has(res._fit.split.subjects.cohorts.items)
    assert len(holders) == 3 and len(set().union(*holders.values())) == 2


def test_a_worker_ends_in_the_middle_of_a_fit(fits, client, monkeypatch):
    res, wanted = fits
    evaluate, passes = likelihood.SplitLikelihood.evaluate, []

    def evaluate_and_end_a_worker(self, *arguments, **options):
        passes.append(evaluate(self, *arguments, **options))
        if len(passes) == 3:
            (holders,) = client.who_has(self.subjects.cohorts.items[:1]).values()
            client.restart_workers(holders)  # what they held is lost, not handed over
        return passes[-1]

    before = set(client.nthreads())
    monkeypatch.setattr(likelihood.SplitLikelihood, "evaluate", evaluate_and_end_a_worker)
    again = res.model.fit()
    assert len(passes) > 3 and before - set(client.nthreads())
    assert_same_fit(again, wanted)
    assert (abs(again.params - res.params) / res.bse).max() < 1e-8


def test_a_fit_outlives_its_cluster_only_as_estimates(fits, client):
    res, _ = fits
    client.close()
    assert "Converged:         Yes" in res.summary().as_text()
    with pytest.raises(jm.JointModelError, match="no longer the active one"):
        res.random_effects.compute()
