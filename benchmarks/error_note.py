"""How often the summary says that standard errors are too small, in right and wrong models."""

from __future__ import annotations

import warnings
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

import jmstats as jm
from benchmarks.coverage import COVARIANCES, STRONG, process_pool
from benchmarks.tables import print_table

DESIGNS: dict[str, dict[str, Any]] = {
    "paper": {},
    "strong": STRONG,
    "few-events": {"baseline": [0.01, 0.01]},
    "small-variance": {"params": {"var(t)": 0.01}},
    "entry-strata": {"max_entry": 2, "strata": 2, "time_varying": True},
    "three-markers": {"markers": 3},
    "variance": {"variance_model": True},
    "value-slope": {"association": ["value", "slope"]},
    "t8": {"error_df": 8},
    "t4": {"error_df": 4},
}


def error_note(args: Namespace) -> None:
    """Count the simulated fits whose summary doubts their standard errors."""
    with process_pool(args.processes) as pool:
        for n in args.sizes:
            rows = []
            for name in args.models:
                noted = list(pool.map(partial(replicate, DESIGNS[name], n), range(args.repeats)))
                shares = (f"{100 * share:.1f}" for share in np.mean(noted, axis=0))
                rows.append({"Design": name, **dict(zip(COVARIANCES, shares, strict=True))})
            print_table(f"Per cent with the note: {args.repeats:,} data sets of {n:,}", rows)


def replicate(design: dict[str, Any], n: int, index: int) -> list[bool]:
    """Fit one data set, and say for each covariance whether the summary has the note."""
    long, surv = sim = jm.simulate(n, seed=[n, index], **design)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JointModelWarning)
        model = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv)
        res = model.fit(n_jobs=1, progress=False)
        fits = (res if kind == res.cov_type else res.with_cov(kind) for kind in COVARIANCES)
        return ["res.with_cov(" in fit.summary().as_csv() for fit in fits]
