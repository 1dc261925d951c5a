"""A fit on a local Dask cluster, to Parquet files that are larger than the workers' memory."""

from __future__ import annotations

import logging
import os
from argparse import Namespace
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import jmstats as jm
from benchmarks.cases import SEED
from benchmarks.scaling import MEAN_FOLLOW_UP
from benchmarks.tables import Row, number, print_table
from benchmarks.worker import memory

# Measured at every visit and all in the model, so that no column of the files goes unread.
COVARIATES = ["w1", "w2", "w3", "w4"]
FORMULAS = {
    "long_formula": " + ".join(["y ~ t + x2", *COVARIATES]),
    "surv_formula": "Surv(time, status) ~ x1 + x2",
    "random": "~ t | id",
}
ROWS_A_FILE = 250_000
# By default Dask's shuffle may buffer 1.1 GiB on each worker, which is more than these have.
SHUFFLE_BUFFERS = {f"distributed.p2p.{kind}.buffer": "30MiB" for kind in ("comm", "storage")}


def dask(args: Namespace) -> None:
    """Fit Parquet files on Dask workers: time, each worker's peak memory, and bytes moved."""
    for n in sorted(args.sizes):
        with TemporaryDirectory() as name:
            folder = Path(name)
            n_rows = write_cohort(folder, n, args.visits)
            size = sum(file.stat().st_size for file in folder.rglob("*.parquet"))
            cohort = {
                "Subjects": f"{n:,}",
                "Rows": f"{n_rows:,}",
                "Parquet (MB)": number(size / 1e6),
                "Times the limit": number(size / (1e6 * args.memory), 2),
            }
            rows = [cohort | fit_on_cluster(folder, count, args.memory) for count in args.workers]
        print_table(f"Dask, with {args.memory:,} MB for all the workers together", rows)


def write_cohort(folder: Path, n: int, visits: int) -> int:
    """Write the paper's design with many visits, a file at a time. Give the number of visits."""
    n_rows, step = 0, max(ROWS_A_FILE // visits, 1)
    for table in ("long", "surv"):
        (folder / table).mkdir()
    outcomes = []
    for first in range(0, n, step):
        spacing, rng = MEAN_FOLLOW_UP / (visits - 0.5), np.random.default_rng([SEED, first, 1])
        long, surv = jm.simulate(min(step, n - first), visit_spacing=spacing, seed=[SEED, first])
        long[COVARIATES] = rng.standard_normal((len(long), len(COVARIATES)))
        long.assign(id=long["id"] + first).to_parquet(folder / f"long/{first}.parquet", index=False)
        outcomes.append(surv.assign(id=surv["id"] + first))
        n_rows += len(long)
        if len(outcomes) * step >= ROWS_A_FILE or first + step >= n:
            pd.concat(outcomes).to_parquet(folder / f"surv/{first}.parquet", index=False)
            outcomes = []
    return n_rows


def fit_on_cluster(folder: Path, workers: int, megabytes: int) -> Row:
    import dask.dataframe as dd
    from dask import config
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    limit = int(1e6 * megabytes / workers)
    with (
        config.set(SHUFFLE_BUFFERS),
        LocalCluster(
            n_workers=workers, threads_per_worker=1, memory_limit=limit, **options
        ) as pool,
        Client(pool) as client,
    ):
        processes = set(client.run(os.getpid).values())
        start = perf_counter()
        tables = (dd.read_parquet(folder / table) for table in ("long", "surv"))
        model = jm.JointModel.from_formula(*FORMULAS.values(), *tables)
        built = perf_counter()
        res, traffic = fit_and_count_bytes(model)
        fitted = perf_counter()
        peaks = client.run(memory, "VmHWM").values()
        restarts = len(processes - set(client.run(os.getpid).values()))
    true = jm.simulate(1).params.reindex(res.params.index, fill_value=0.0)
    return {
        "Workers": str(workers),
        "Reading": f"{number(built - start)} s",
        "Fitting": f"{number(fitted - built)} s" + ("" if res.converged else " (not converged)"),
        "Passes": str(len(res.history)),
        "Workers' peaks (MB)": ", ".join(number(peak / 1e6) for peak in peaks),
        "Workers restarted": str(restarts or ""),
        "Moved in an iteration (MB)": number(traffic / 1e6, 2),
        "From the truth (SE)": number((abs(res.params - true) / res.bse).max(), 2),
    }


def fit_and_count_bytes(model: jm.JointModel) -> tuple[jm.JointResults, float]:
    """Fit, and give the median traffic on the machine's interfaces from one pass to the next."""
    import psutil

    from jmstats.likelihood.evaluation import Likelihood

    evaluate, sent = Likelihood.evaluate, []

    def counted(*arguments: Any, **options: Any) -> Any:
        sent.append(psutil.net_io_counters().bytes_sent)
        return evaluate(*arguments, **options)

    with patch.object(Likelihood, "evaluate", counted):
        res = model.fit(cov_type="opg", progress=False)
    return res, float(np.median(np.diff(sent)))
