"""Reading and fitting Parquet files on a local Dask cluster."""

from __future__ import annotations

import logging
import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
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
TRIM = "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_"
ORDERS = {
    "by id": lambda long: long,
    "by time": lambda long: long.sort_values("t", kind="stable"),
    "random": lambda long: long.sample(frac=1, random_state=SEED),
}


@contextmanager
def local_cluster(workers: int, megabytes: int) -> Iterator[Any]:
    """Worker processes of one thread each, with Dask's own settings."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    limit = int(1e6 * megabytes / workers)
    with (
        LocalCluster(
            n_workers=workers, threads_per_worker=1, memory_limit=limit, **options
        ) as pool,
        Client(pool) as client,
    ):
        yield client


def dask_reading(args: Namespace) -> None:
    """Build a model from Parquet files on one worker, and with pandas, for rows in any order."""
    import dask.dataframe as dd
    from dask import config

    rows = []
    with config.set({TRIM: None} if args.untrimmed else {}), local_cluster(1, 8000):
        for visits, order in product(args.visits, ORDERS):
            with TemporaryDirectory() as name:
                n, spacing = args.rows // visits, MEAN_FOLLOW_UP / (visits - 0.5)
                long, surv = sim = jm.simulate(n, visit_spacing=spacing, seed=SEED)
                paths = Path(name, "long"), Path(name, "surv.parquet")
                files = dd.from_pandas(ORDERS[order](long), chunksize=ROWS_A_FILE, sort=False)
                files.to_parquet(paths[0], write_index=False, compute_kwargs={"scheduler": "sync"})
                surv.to_parquet(paths[1], index=False)
                times = np.zeros((args.repeats + 1, 2))
                for run, (j, library) in product(range(len(times)), enumerate((pd, dd))):
                    start = perf_counter()
                    data, surv_data = map(library.read_parquet, paths)
                    jm.JointModel.from_formula(**sim.formulas, data=data, surv_data=surv_data)
                    times[run, j] = perf_counter() - start
            in_memory, on_dask = np.median(times[1:], axis=0)  # the first runs import modules
            sizes = {"Subjects": f"{n:,}", "Rows": f"{len(long):,}", "Order": order}
            seconds = {"pandas": f"{number(in_memory, 2)} s", "Dask": f"{number(on_dask, 2)} s"}
            rows.append(sizes | seconds | {"Ratio": number(on_dask / in_memory, 2)})
    print_table("Building a model from Parquet, on one worker with one thread", rows)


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
            }
            for megabytes in args.memory:
                cohort["Times the limit"] = number(size / (1e6 * megabytes), 2)
                rows = [cohort | fit_on_cluster(folder, count, megabytes) for count in args.workers]
                print_table(f"Dask, with {megabytes:,} MB for all the workers together", rows)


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

    with local_cluster(workers, megabytes) as client:
        processes = set(client.run(os.getpid).values())
        start = perf_counter()
        tables = (dd.read_parquet(folder / table) for table in ("long", "surv"))
        model = jm.JointModel.from_formula(*FORMULAS.values(), *tables)
        built = perf_counter()
        res, traffic = fit_and_count_bytes(model)
        fitted = perf_counter()
        peaks = client.run(memory, "VmHWM").values()
        restarts = len(processes - set(client.run(os.getpid).values()))
        res_columns = {
            "Iterations": str(len(res.history)) + ("" if res.converged else " (not converged)"),
            "From the truth (SE)": number(distance_from_truth(res), 2),
        }
        del model, res
        before = perf_counter()
        dd.read_parquet(folder / "long").groupby("id").sum().compute()
        grouping = perf_counter() - before
    return {
        "Workers": str(workers),
        "Reading": f"{number(built - start)} s",
        "Fitting": f"{number(fitted - built)} s",
        "groupby": f"{number(grouping)} s",
        "Reading / groupby": number((built - start) / grouping, 2),
        "Both / groupby": number((fitted - start) / grouping, 2),
        "Workers' peaks (MB)": ", ".join(number(peak / 1e6) for peak in peaks),
        "Client's peak (MB)": number(memory("VmHWM") / 1e6),
        "Workers restarted": str(restarts or ""),
        "Moved in a pass (MB)": number(traffic / 1e6, 2),
    } | res_columns


def distance_from_truth(res: jm.JointResults) -> float:
    true = jm.simulate(1).params.reindex(res.params.index, fill_value=0.0)
    return (abs(res.params - true) / res.bse).max()


def fit_and_count_bytes(model: jm.JointModel) -> tuple[jm.JointResults, float]:
    """Fit, and give the median traffic on the machine's interfaces between passes."""
    import psutil

    from jmstats.likelihood.evaluation import Likelihood

    evaluate, sent = Likelihood.evaluate, []
    n_subjects = model._data.split.cohort.n_subjects

    def counted(likelihood: Likelihood, *arguments: Any, **options: Any) -> Any:
        if likelihood.n_subjects == n_subjects:  # and not a subsample's
            sent.append(psutil.net_io_counters().bytes_sent)
        return evaluate(likelihood, *arguments, **options)

    with patch.object(Likelihood, "evaluate", counted):
        res = model.fit(progress=False)
    return res, float(np.median(np.diff(sent)))
