"""Models with too many random effects for a product rule."""

from __future__ import annotations

import warnings
from argparse import Namespace
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

import jmstats as jm
from benchmarks.cases import SEED, Case, simulated
from benchmarks.tables import Row, number, print_table

_SPLINE = "bs(t, degree=3, Boundary.knots=c(0, 5))"  # whose columns are Bernstein's cubics
_STEPS = 500  # of the follow-up, over which the true hazards are summed
_FIXED = np.array([[0.0, 0.6, 1.0, 1.2], [0.0, -0.4, -0.2, -0.8], [0.0, 0.2, -0.5, 0.3]])
_ON_HAZARDS = np.array([[0.5, -0.3, 0.2], [0.2, 0.3, -0.4]])
_RATES, _GAMMA, _SIGMA2 = np.array([0.06, 0.05]), np.array([0.5, -0.4]), 0.2


def pbc_splines() -> Case:
    long, surv = jm.datasets.load_pbc()
    responses = "log(bili)", "albumin", "log(protime)"
    formulas = {
        "long_formula": [f"{response} ~ ns(year, 3)" for response in responses],
        "surv_formula": "Surv(years, status) ~ age",
        "random": "~ ns(year, 3) | id",
        "association": "value",
    }
    return Case(long, surv, formulas)


def _basis(t: np.ndarray) -> np.ndarray:
    s = t / 5
    return np.array([np.ones_like(s), 3 * s * (1 - s) ** 2, 3 * s**2 * (1 - s), s**3])


def simulated_splines(n: int) -> tuple[Case, np.ndarray]:
    """A cohort drawn without `simulate`, and its true parameters in the order of a fit's."""
    rng = np.random.default_rng(SEED)
    within = 0.2 + 0.8 * 0.5 ** np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
    covariance = np.kron(0.3 + 0.7 * np.eye(3), 0.6 * within)
    own = _FIXED + rng.multivariate_normal(np.zeros(12), covariance, n).reshape(n, 3, 4)
    x, time, status = (
        rng.standard_normal(n),
        np.minimum(rng.exponential(20, n), 5),
        np.zeros(n, int),
    )
    edges = np.linspace(0, 5, _STEPS + 1)
    for k in range(2):
        logs = _ON_HAZARDS[k] @ own @ _basis((edges[1:] + edges[:-1]) / 2) + _GAMMA[k] * x[:, None]
        rises = _RATES[k] * np.exp(logs) * edges[1]
        left = rng.standard_exponential(n)[:, None] - (np.cumsum(rises, axis=1) - rises)
        latent = edges[1] * np.clip(left / rises, 0, 1).sum(axis=1)
        first = latent < time - 1e-9
        time[first], status[first] = latent[first], k + 1
    subject, visit = np.nonzero(np.arange(0, 5.1, 0.5) <= time[:, None])
    means = np.einsum("nmc,cn->mn", own[subject], _basis(visit / 2))
    values = means + np.sqrt(_SIGMA2) * rng.standard_normal(means.shape)
    long = pd.DataFrame({"id": subject, "t": visit / 2, **{f"y{m}": values[m] for m in range(3)}})
    surv = pd.DataFrame({"id": np.arange(n), "time": time, "status": status, "x": x})
    formulas = {
        "long_formula": [f"y{m} ~ {_SPLINE}" for m in range(3)],
        "surv_formula": "Surv(time, status) ~ x",
        "random": f"~ {_SPLINE} | id",
        "association": "value",
    }
    of_effects = np.r_[np.diag(covariance), covariance[np.tril_indices(12, -1)]]
    truth = np.r_[_FIXED.ravel(), _GAMMA, _ON_HAZARDS.ravel(), [_SIGMA2] * 3, of_effects]
    return Case(long, surv, formulas), truth


def _fit(case: Case, **options: Any) -> tuple[Any, Row]:
    start = perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = jm.JointModel.from_formula(**case.formulas, data=case.long, surv_data=case.surv)
        res = model.fit(n_jobs=1, progress=False, **options)
    seconds, method = perf_counter() - start, str(res.summary()).partition("Monte Carlo (")[2]
    for each in caught:
        print(f"Warned: {each.message}")
    row = {
        "Subjects": f"{res.n_subjects:,}",
        "Random effects": str(len(res.cov_re)),
        "Converged": "yes" if res.converged else "no",
        "Seconds": number(seconds),
        "Iterations": str(res.n_iter),
        "Integration": " ".join(method.partition(")")[0].split()),
    }
    return res, row


def splines(args: Namespace) -> None:
    """Fit three markers with splines and two causes, on one thread."""
    rows = [_fit(pbc_splines())[1]]
    for n in args.sizes:
        case, truth = simulated_splines(n)
        res, row = _fit(case)
        errors = ((res.params - truth) / res.bse).to_numpy()
        row["Errors in SE: root mean square"] = number(float(np.sqrt(np.mean(errors**2))))
        row["Largest"] = number(float(np.abs(errors).max()))
        row["Intervals that cover"] = f"{np.sum(np.abs(errors) < 1.96)} of {len(errors)}"
        rows.append(row)
    print_table("Three markers with splines", rows)


def effects(args: Namespace) -> None:
    """Fit ever more markers under the value link, with FastJM's errors and on one thread."""
    rows = [
        _fit(simulated(n, markers=count, association="value", visit_spacing=0.5), cov_type="opg")[1]
        for n in args.sizes
        for count in args.markers
    ]
    print_table("Many random effects", rows)
