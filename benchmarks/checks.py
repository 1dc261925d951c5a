"""The size and power of `ph_test`, and whether a cohort from `res.simulate` gives back its fit."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

import jmstats as jm
from benchmarks import cases
from benchmarks.coverage import process_pool
from benchmarks.error_note import DESIGNS as NOTE_DESIGNS
from benchmarks.tables import Row, print_table

LEVEL = 0.05
PH_DESIGNS: dict[str, dict[str, Any]] = {
    "paper": {},
    "strong": NOTE_DESIGNS["strong"],
    "entry-strata": NOTE_DESIGNS["entry-strata"],
    "value": {"association": "value"},
    **{
        name: cases.DESIGNS[name]
        for name in ("variance", "binary", "competing-weibull", "truncated", "recurrent")
    },
    # Fitted without its tt(), so that the hazards of x2 are not proportional.
    "trend": {"tt": "x2:t", "params": {"cause1.x2:t": 0.4, "cause2.x2:t": 0.4}},
}
_PBC = {"long_formula": "log(bili) ~ year + sex", "random": "~ year | id"}
_PBC["surv_formula"] = "Surv(years, status) ~ age + sex"
RECOVERED = ["pbc", "pbc-value", *cases.EVENT_DESIGNS, "variance", "binary", "window-dose"]


def _repeated(args: Namespace, job: Callable[..., Any]) -> Iterator[tuple[Row, pd.DataFrame]]:
    """For each model and size, a row for each data set whose fit converged."""
    with process_pool(args.processes) as pool:
        for name in args.models:
            for n in args.sizes:
                results = pool.map(partial(_quietly, job, name, n), range(args.repeats))
                shown = tqdm(results, name, args.repeats, leave=False, disable=None)
                found = pd.DataFrame([own for own in shown if own is not None])
                fits = f"{len(found):,} of {args.repeats:,}"
                yield {"Model": f"`{name}`", "Subjects": f"{n:,}", "Fits": fits}, found


def _quietly(job: Callable[..., Any], *arguments: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JointModelWarning)
        return job(*arguments)


def _fit(formulas: dict[str, Any], long: pd.DataFrame, surv: pd.DataFrame) -> jm.JointResults:
    model = jm.JointModel.from_formula(**formulas, data=long, surv_data=surv)
    return model.fit(n_jobs=1, progress=False)


def ph_size(args: Namespace) -> None:
    """Count how often the test of proportional hazards rejects."""
    rows = []
    for row, pvalues in _repeated(args, _pvalues):
        rejected = 100 * (pvalues < LEVEL).sum() / pvalues.count()
        print(row["Model"], rejected.round(1).to_dict(), flush=True)
        is_global = rejected.index.str.endswith("(global)")
        is_association = rejected.index.str.startswith("assoc")
        kinds = ~is_global & ~is_association, is_association, is_global
        for heading, chosen in zip(("Covariates", "Associations", "Global"), kinds, strict=True):
            ends = rejected[chosen].agg(["min", "max"]).map("{:.1f}".format)
            row[heading] = " to ".join(dict.fromkeys(ends))
        rows.append(row)
    print_table(f"Per cent of p-values under {LEVEL}", rows)
    print(f"\nAt that level, the Monte Carlo error is {100 * (0.0475 / args.repeats) ** 0.5:.1f}.")


def _pvalues(name: str, n: int, index: int) -> pd.Series | None:
    long, surv = sim = jm.simulate(n, seed=[n, index], **PH_DESIGNS[name])
    proportional = sim.formulas["surv_formula"].partition(" + tt(")[0]
    res = _fit(sim.formulas | {"surv_formula": proportional}, long, surv)
    return res.ph_test().table["pvalue"] if res.converged else None


def recovery(args: Namespace) -> None:
    """Refit cohorts that are drawn from a fit, and compare their estimates with that fit's."""
    rows = []
    for row, errors in _repeated(args, _errors):
        means, spreads = errors.mean(), errors.std()
        worst = means.abs().idxmax()
        row["Largest mean"] = f"{means[worst]:.2f} (`{worst}`)"
        row["SDs"] = f"{spreads.min():.2f} to {spreads.max():.2f}"
        row["Within 1.96"] = f"{100 * np.mean(errors.abs().to_numpy() < 1.96):.1f}%"
        print(row, flush=True)
        rows.append(row)
    print_table("The refits' errors, in their standard errors", rows)
    print(f"\nThe Monte Carlo error of a mean is {args.repeats**-0.5:.2f}.")


@cache
def _source(name: str) -> tuple[dict[str, Any], jm.JointResults]:
    if name.startswith("pbc"):
        formulas = _PBC | {"association": name.partition("-")[2] or "shared"}
        return formulas, _fit(formulas, *jm.datasets.load_pbc())
    case = cases.simulated(500, **cases.DESIGNS[name])
    return case.formulas, _fit(case.formulas, case.long, case.surv)


def _errors(name: str, n: int, index: int) -> pd.Series | None:
    formulas, source = _source(name)
    again = _fit(formulas, *source.simulate(n, seed=[n, index]))
    return (again.params - source.params) / again.bse if again.converged else None
