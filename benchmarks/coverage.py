"""Bias, standard errors and coverage over many simulated data sets."""

from __future__ import annotations

import os
import warnings
from argparse import Namespace
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

import jmstats as jm
from benchmarks.tables import Row, print_table
from jmstats.simulation import simulate

COVARIANCES = ("opg", "observed", "robust")
_BLAS_THREADS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def process_pool(processes: int) -> ProcessPoolExecutor:
    """Each has one BLAS thread, which only a process that is spawned anew can be held to."""
    os.environ.update(dict.fromkeys(_BLAS_THREADS, "1"))
    return ProcessPoolExecutor(processes, mp_context=get_context("spawn"))


@dataclass(frozen=True)
class Study:
    title: str
    design: dict[str, Any]  # options of `simulate`
    sizes: tuple[int, ...]
    repeats: int
    covariances: tuple[str, ...] = ("opg",)


# The estimates of the PBC data, on the covariates of the default simulation.
STRONG = {
    "params": {
        "long.Intercept": 0.5,
        "long.t": 0.2,
        "long.x2": 0.13,
        "cause1.x1": 0,
        "cause1.x2": 0,
        "cause2.x1": 0.6,
        "cause2.x2": 0,
        "assoc1.Intercept": 0.9,
        "assoc1.t": 7.4,
        "assoc2.Intercept": 1.33,
        "assoc2.t": 7.8,
        "sigma2": 0.12,
        "var(Intercept)": 0.99,
        "var(t)": 0.037,
        "cov(Intercept,t)": 0.095,
    },
    "baseline": [0.01, 0.015],
    "follow_up": 12,
}
STUDIES = {
    "normal": Study("The paper's design", {}, (500, 2000), 1000, COVARIANCES),
    "strong": Study("Associations as strong as in the PBC data", STRONG, (1000,), 500, COVARIANCES),
    "t8": Study("Errors from t on 8 df", {"error_df": 8}, (500, 2000), 1000, COVARIANCES),
    "entrants": Study("Delayed entry, normal among entrants", {"max_entry": 5}, (1000,), 500),
    "population": Study(
        "Delayed entry, normal in the population",
        {"max_entry": 5, "normal_among": "population"},
        (1000,),
        500,
    ),
    "value-slope": Study(
        "Value and slope associations", {"association": ["value", "slope"]}, (1000,), 500
    ),
}


def coverage(args: Namespace) -> None:
    """Measure bias, standard errors and the coverage of 95% intervals by simulation."""
    # A spawned process reads these when it loads NumPy.
    with process_pool(args.processes) as pool:
        for name in args.studies:
            study = STUDIES[name]
            repeats, covariances = args.repeats or study.repeats, args.cov or study.covariances
            for n in args.sizes or study.sizes:
                fits = pool.map(partial(replicate, study.design, n, covariances), range(repeats))
                found = list(tqdm(fits, name, repeats, leave=False, disable=None))
                title = f"{study.title}: {repeats:,} data sets of {n:,} subjects"
                report(title, simulate(1, **study.design).params, found, covariances)


def replicate(
    design: dict[str, Any], n: int, covariances: tuple[str, ...], index: int
) -> pd.DataFrame | str:
    """Fit one data set. Give a row for each parameter, or the reason that there is no fit."""
    long, surv = sim = simulate(n, seed=[n, index], **design)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JointModelWarning)
        try:
            model = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv)
            res = model.fit(n_jobs=1, progress=False)
            if not res.converged:
                return "did not converge"
            columns = {"estimate": res.params}
            for kind in covariances:
                fit = res if kind == res.cov_type else res.with_cov(kind)
                interval = fit.conf_int()
                columns[f"{kind} se"] = fit.bse
                columns[f"{kind} covers"] = sim.params.between(interval[0], interval[1])
        except jm.JointModelError as error:
            return f"refused ({error})"
    return pd.DataFrame(columns, dtype=float)


def summarise(true: pd.Series, fits: list[pd.DataFrame], covariances: tuple[str, ...]) -> list[Row]:
    """Average over the fits. An interval that is missing counts as one that does not cover."""
    by_parameter = pd.concat(fits).groupby(level=0)
    mean, spread = by_parameter.mean(), by_parameter["estimate"].std()
    rows = []
    for name, value in true.items():
        row = {
            "Parameter": f"`{name}`",
            "True": f"{value:g}",
            "Bias": f"{mean.loc[name, 'estimate'] - value:.4f}",
            "Empirical SE": f"{spread[name]:.4f}",
        }
        for kind in covariances:
            row[f"SE, {kind}"] = f"{mean.loc[name, f'{kind} se']:.4f}"
            row[f"Coverage, {kind}"] = f"{100 * mean.loc[name, f'{kind} covers']:.1f}"
        rows.append(row)
    return rows


def report(
    title: str, true: pd.Series, found: list[pd.DataFrame | str], covariances: tuple[str, ...]
) -> None:
    fits = [fit for fit in found if not isinstance(fit, str)]
    if fits:
        print_table(title, summarise(true, fits, covariances))
        error = 100 * np.sqrt(0.95 * 0.05 / len(fits))
        print(f"\nCoverage is in per cent, with a Monte Carlo error of {error:.1f}.")
    else:
        print(f"\n### {title}\n")
    if incomplete := sum(fit.isna().any(axis=None) for fit in fits):
        print(f"{incomplete} fits lack a standard error; those intervals count as misses.")
    for reason, count in Counter(fit for fit in found if isinstance(fit, str)).items():
        print(f"Left out, {count} of {len(found)}: {reason}.")
