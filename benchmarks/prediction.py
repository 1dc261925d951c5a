"""The coverage of the intervals around predictions, over many simulated data sets."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

import jmstats as jm
from benchmarks.coverage import STRONG, process_pool
from benchmarks.tables import print_table
from jmstats.results.fits import SavedFit
from jmstats.simulation import Simulation, simulate

DESIGNS: dict[str, dict[str, Any]] = {
    "paper": {},
    "strong": STRONG,
    "variance": {"variance_model": True},
    "value": {"association": "value"},
}
LANDMARK, TIMES = 2.0, [2.5, 3.0, 4.0]
NEW_SUBJECTS = 30  # drawn for each data set; those event-free at the landmark are predicted
RISKS = ["survival", "cif1", "cif2"]


def prediction_coverage(args: Namespace) -> None:
    """Measure the coverage of 95% intervals for risks and markers by simulation."""
    with process_pool(args.processes) as pool:
        for name in args.models:
            for n in args.sizes:
                one = partial(replicate, DESIGNS[name], n, cov_type=args.cov)
                tasks = pool.map(one, range(args.repeats))
                found = list(tqdm(tasks, name, args.repeats, leave=False, disable=None))
                report(f"{name}: {args.repeats:,} data sets of {n:,} subjects", found)


def replicate(
    design: dict[str, Any], n: int, index: int, cov_type: str = "observed"
) -> pd.DataFrame | str:
    """Fit one data set. Give the share of new subjects covered at each time, or why not."""
    long, surv = sim = simulate(n, seed=[n, index], **design)
    new_long, new_surv = new = simulate(NEW_SUBJECTS, seed=[n, index, 1], **design)
    new_surv = new_surv[new_surv.time > LANDMARK]
    new_long = new_long[new_long.id.isin(new_surv.id)]
    asked = {"data": new_long, "surv_data": new_surv, "landmark": LANDMARK, "times": TIMES}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JointModelWarning)
        try:
            model = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv)
            res = model.fit(cov_type=cov_type, n_jobs=1, progress=False)
            if not res.converged:
                return "did not converge"
            risks = res.predict_risk(**asked, alpha=0.05, seed=index)
            marker = res.predict_marker(**asked)
        except jm.JointModelError as error:
            return f"refused ({error})"
    true = true_model(res, sim).predict_risk(**asked)
    mean, measured = true_marker(new, marker, np.random.default_rng([n, index, 2]))
    covered = {r: true[r].between(risks[f"{r}_lower"], risks[f"{r}_upper"]) for r in RISKS}
    covered["marker's mean"] = mean.between(marker.mean_lower, marker.mean_upper)
    covered["new measurement"] = measured.between(marker.obs_lower, marker.obs_upper)
    return pd.DataFrame(covered).groupby(risks.time).mean()


def true_model(res: jm.JointResults, sim: Simulation) -> jm.JointResults:
    """Predict from the true parameters, with the constant baselines cut into small jumps."""
    steps = 2000
    width = max(TIMES) / steps
    baselines = tuple(
        replace(
            baseline,
            stratum=np.zeros(steps, int),
            time=(np.arange(steps) + 0.5) * width,
            log_hazard=np.full(steps, np.log(rate * width)),
        )
        for baseline, rate in zip(res._record.baselines, sim.baseline.iloc[0], strict=True)
    )
    record = replace(res._record, estimates=sim.params.to_numpy(), baselines=baselines)
    return jm.JointResults(res.model, SavedFit(res._spec, record))


def true_marker(
    sim: Simulation, rows: pd.DataFrame, rng: np.random.Generator
) -> tuple[pd.Series, pd.Series]:
    """The true mean at each id and time of `rows`, and a new measurement there."""
    b = sim.random_effects.loc[rows.id].reset_index()
    x2 = sim[1].set_index("id").x2.loc[rows.id].to_numpy()

    def linear(block: str) -> pd.Series:
        intercept, by_time, by_x2 = (sim.params[f"{block}.{x}"] for x in ("Intercept", "t", "x2"))
        return intercept + by_time * rows.time + by_x2 * x2

    mean = linear("long") + b.Intercept + b.t * rows.time
    variance = np.exp(linear("scale") + b.scale) if "scale" in b else sim.params["sigma2"]
    return mean, mean + np.sqrt(variance) * rng.standard_normal(len(rows))


def report(title: str, found: list[pd.DataFrame | str]) -> None:
    """Each data set counts once, as its subjects' intervals share one fit."""
    if shares := [share for share in found if not isinstance(share, str)]:
        by_time = (100 * pd.concat(shares)).groupby(level=0)
        mean, error = by_time.mean(), by_time.sem()
        rows = [
            {"Time": f"{time:g}"}
            | {name: f"{mean.loc[time, name]:.1f} ({error.loc[time, name]:.1f})" for name in mean}
            for time in mean.index
        ]
        print_table(title, rows)
        print(f"\nPer cent covered from a landmark of {LANDMARK:g} (Monte Carlo error).")
    for reason, count in Counter(share for share in found if isinstance(share, str)).items():
        print(f"Left out, {count} of {len(found)}: {reason}.")
