"""Bias and coverage of the parameters and the baseline hazards, for events' models and families."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections import defaultdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import integrate, interpolate
from tqdm import tqdm

import jmstats as jm
from benchmarks.cases import DESIGNS
from benchmarks.coverage import process_pool
from benchmarks.tables import Row, print_table
from jmstats.simulation import Simulation, simulate

TIMES = (1.0, 2.5, 4.0)  # of the cumulative baseline hazards
TARGET = (92, 98)  # per cent
CURVE = "log cumulative"
_SEEDS_SHOWN = 10
_WILD = 10  # times the median SE. Such an interval covers, so coverage would hide it


class Replicate(NamedTuple):
    """The fit of one data set."""

    index: int
    found: pd.DataFrame | None  # `error`, `se` and `covers` of each quantity; None without a fit
    remarks: list[str]


def event_coverage(args: Namespace) -> None:
    """Measure bias and coverage for the baselines, transformations and event data."""
    indexes, rows = range(args.first, args.first + args.repeats), []
    with process_pool(args.processes) as pool:
        for name in args.models:
            for n in args.sizes:
                fits = pool.map(partial(replicate, DESIGNS[name], n), indexes)
                found = list(tqdm(fits, name, args.repeats, leave=False, disable=None))
                title = f"{name}: {args.repeats:,} data sets of {n:,} subjects"
                rows.append({"Model": f"`{name}`", "Subjects": f"{n:,}", **report(title, found)})
    print_table("All models", rows)
    print(
        "\nBias is in empirical SEs, and coverage in per cent. A missing interval is a miss. "
        "Data set i of n subjects has the seed [n, i]."
    )


def replicate(design: dict[str, Any], n: int, index: int) -> Replicate:
    long, surv = sim = simulate(n, seed=[n, index], **design)
    found, remarks = None, []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv)
            res = model.fit(n_jobs=1, progress=False)
            if res.converged:
                found = _against_truth(res, sim)
            else:
                remarks.append("Left out, as it did not converge")
        except jm.JointModelError as error:
            remarks.append(f"Left out, as it was refused: {error}")
    return Replicate(index, found, remarks + [f"Warned: {each.message}" for each in caught])


def _against_truth(res: Any, sim: Simulation) -> pd.DataFrame:
    """Cumulative hazards are judged in logs, the scale on which their intervals are made."""
    limits, curves = res.conf_int(), res.predict_baseline(TIMES, alpha=0.05)
    places = list(zip(curves["cause"], curves["time"], strict=True))
    curves.index = [f"{CURVE}{cause}({time:g})" for cause, time in places]
    true = pd.Series([true_cumulative(sim, *place) for place in places], curves.index)
    with np.errstate(divide="ignore"):
        errors = [res.params - sim.params, np.log(curves["cumulative"] / true)]
    covers = [sim.params.between(limits[0], limits[1]), true.between(curves.lower, curves.upper)]
    columns = {"error": errors, "se": [res.bse, curves.bse / curves.cumulative], "covers": covers}
    return pd.DataFrame({name: pd.concat(parts) for name, parts in columns.items()}, dtype=float)


def true_cumulative(sim: Simulation, cause: int, time: float) -> float:
    """An unstratified baseline's cumulative hazard, with none of the package's own arithmetic."""
    own = sim.params.filter(like=f"baseline{cause}.")
    values, knots = own.to_numpy(), sim.formulas.get("knots")
    if own.empty:
        return float(sim.baseline.loc[1, cause] * time)
    if own.index[-1].endswith("shape"):
        return float(np.exp(values[0]) * time ** values[1])
    if own.index[0].endswith("piece1"):
        return float(np.exp(values) @ np.diff(np.minimum([0, *knots, np.inf], time)))
    last = sim[1].filter(["time", "left", "right"]).max().max()
    spline = interpolate.BSpline([0] * 4 + knots + [last] * 4, values, 3)
    return float(integrate.quad(lambda t: np.exp(spline(t)), 0, time)[0])


def summarise(fits: list[pd.DataFrame]) -> pd.DataFrame:
    """A row for each quantity. An estimate that is not finite counts only as a miss."""
    groups = pd.concat(fits).replace([-np.inf, np.inf], np.nan).groupby(level=0, sort=False)
    mean, spread = groups.mean(), groups["error"].std()
    columns = {"bias": mean["error"] / spread, "spread": spread, "se": mean["se"]}
    return pd.DataFrame({**columns, "coverage": 100 * mean["covers"]})


def report(title: str, replicates: list[Replicate]) -> Row:
    """Print one model's table and remarks, and give its row of the table of all models."""
    fits = [each.found for each in replicates if each.found is not None]
    warned = sum(any(r.startswith("Warned") for r in each.remarks) for each in replicates)
    row = {"Fits": f"{len(fits):,} of {len(replicates):,}", "Warned": str(warned)}
    if len(fits) > 1:
        table = summarise(fits)
        print_table(title, [_row(name, own) for name, own in table.iterrows()])
        errors = 1 / np.sqrt(len(fits)), 100 * np.sqrt(0.95 * 0.05 / len(fits))
        print("\nMonte Carlo errors: {:.3f} of a bias, {:.1f} of a coverage.".format(*errors))
        row |= _extremes(table)
        usual = pd.concat([fit["se"] for fit in fits], axis=1).median(axis=1)
        fitted = [(each.index, each.found) for each in replicates if each.found is not None]
        if wild := [index for index, found in fitted if (found["se"] > _WILD * usual).any()]:
            print(f"{_which(wild)}: A standard error is over {_WILD} times its median.")
    else:
        print(f"\n### {title}\n")
    if incomplete := [r.index for r in replicates if r.found is not None and _lacks(r.found)]:
        print(f"{_which(incomplete)}: An estimate or a standard error is not finite.")
    by_remark = defaultdict(list)
    for each in replicates:
        for remark in dict.fromkeys(each.remarks):
            by_remark[remark].append(each.index)
    for remark, indexes in by_remark.items():
        print(f"{_which(indexes)}: {remark}", flush=True)
    return row


def _row(name: str, own: pd.Series) -> Row:
    return {
        "Quantity": f"`{name}`",
        "Bias": f"{own['bias']:.2f}",
        "Empirical SE": f"{own['spread']:.4f}",
        "Mean SE": f"{own['se']:.4f}",
        "Coverage": f"{own['coverage']:.1f}",
    }


def _extremes(table: pd.DataFrame) -> Row:
    coverage, worst = table["coverage"].round(6), table["bias"].abs().idxmax()
    is_curve, outside = table.index.str.startswith(CURVE), coverage[~coverage.between(*TARGET)]
    return {
        "Largest bias": f"{table['bias'][worst]:.2f} (`{worst}`)",
        "Parameters cover": f"{coverage[~is_curve].min():.1f} to {coverage[~is_curve].max():.1f}",
        "Baselines cover": f"{coverage[is_curve].min():.1f} to {coverage[is_curve].max():.1f}",
        "Outside {} to {}".format(*TARGET): f"{len(outside)} of {len(table)}",
    }


def _lacks(found: pd.DataFrame) -> bool:
    return not np.isfinite(found.to_numpy()).all()


def _which(indexes: list[int]) -> str:
    more = ", ..." * (len(indexes) > _SEEDS_SHOWN)
    return f"- {len(indexes)} (i = {', '.join(map(str, indexes[:_SEEDS_SHOWN]))}{more})"
