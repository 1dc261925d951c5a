"""Simulation-based calibration (Talts et al., 2018, arXiv:1804.06788).

Parameters are drawn from the prior, and a cohort from them. If the sampler is right, each true
value's rank among the posterior's draws is uniform.
"""

from __future__ import annotations

import warnings
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import jmstats as jm
from benchmarks.tables import number, print_table

_RANKED, _THINNING, _BINS = 99, 4, 10
_COMMON = {
    "long.Intercept": stats.norm(0, 0.5),
    "long.t": stats.norm(0.2, 0.2),
    "long.x2": stats.norm(0, 0.5),
    "cause1.x1": stats.norm(0, 0.3),
    "cause1.x2": stats.norm(0, 0.5),
    "assoc1.value": stats.norm(0, 0.5),
    "var(Intercept)": stats.lognorm(0.6),
    "baseline1.log_scale": stats.norm(-1.7, 0.3),
    "baseline1.shape": stats.lognorm(0.2),
}
_NORMAL = _COMMON | {
    "sigma2": stats.lognorm(0.5, scale=0.3),
    "var(t)": stats.lognorm(0.6, scale=0.1),
    "cov(Intercept,t)": stats.norm(0, 0.1),
}
# The priors, the design of the cohort, and the baseline that is fitted.
MODELS: dict[str, tuple[dict[str, Any], dict[str, Any], str]] = {
    "normal": (_NORMAL, {}, "weibull"),
    "binary": (_COMMON, {"family": "binomial", "random_effects": 1}, "weibull"),
    "unspecified": (_NORMAL, {}, "unspecified"),
}


def calibration(args: Namespace) -> None:
    """Check that the true parameters' ranks among the posterior's draws are uniform."""
    for name in args.models:
        for n in args.sizes:
            numbers = range(args.first, args.first + args.repeats)
            with ProcessPoolExecutor(args.processes) as pool:
                found = list(pool.map(partial(replicate, name, n), numbers))
            report(f"{name}, {n} subjects", pd.DataFrame([own for own in found if own is not None]))
            print(f"\n{sum(own is None for own in found)} of {len(found)} cohorts had no event.")


def replicate(name: str, n: int, seed: int) -> pd.Series | None:
    """Each parameter's rank, from 0 to 99. Leaving a cohort out for its data alone biases none."""
    (priors, design, baseline), rng = (
        MODELS[name],
        np.random.default_rng([seed, list(MODELS).index(name)]),
    )
    while True:
        truth = {key: law.rvs(random_state=rng) for key, law in priors.items()}
        if truth.get("cov(Intercept,t)", 0) ** 2 < truth["var(Intercept)"] * truth.get("var(t)", 1):
            break
    common = {"causes": 1, "association": "value", "baseline": "weibull", "visit_spacing": 0.5}
    long, surv = sim = jm.simulate(n, params=truth, seed=rng, **common, **design)
    if not surv["status"].any():
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JointModelWarning)  # one short chain is meant
        model = jm.JointModel.from_formula(
            **sim.formulas | {"baseline": baseline}, data=long, surv_data=surv
        )
        own = {key: priors[key] for key in model.exog_names}
        posterior = model.sample(
            _RANKED * _THINNING, chains=1, priors=own, seed=rng, progress=False
        )
    draws = posterior.draws[::_THINNING]
    return (draws < pd.Series(truth)[draws.columns]).sum()


def report(title: str, ranks: pd.DataFrame) -> None:
    rows = []
    for name, own in ranks.items():
        counts = np.bincount(own * _BINS // (_RANKED + 1), minlength=_BINS)
        rows.append(
            {
                "Parameter": f"`{name}`",
                "Ranks by tenth": " ".join(map(str, counts)),
                "p of χ²": number(stats.chisquare(counts).pvalue, 2),
                "Mean rank": number(own.mean()),
                "Within the central 90%": number(100 * own.between(5, 94).mean()),
            }
        )
    print_table(title, rows)
