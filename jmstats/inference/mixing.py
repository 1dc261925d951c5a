"""Have ArviZ judge the chains, and put its verdict into words."""

from __future__ import annotations

import warnings
from importlib import import_module
from typing import Any

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.common.wording import listed
from jmstats.errors import JointModelError
from jmstats.inference.record import Mixing

# Those of Vehtari et al. (2021, doi:10.1214/20-BA1221).
_LARGEST_R_HAT, _LEAST_ESS = 1.01, 400
_EXTRA = 'Install the extra `bayes`: pip install ".[bayes]" in the checkout.'


def arviz(purpose: str) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # of its next version, on every import
            return import_module("arviz")
    except ImportError as error:
        raise JointModelError(f"{purpose} needs ArviZ. {_EXTRA}") from error


def measure_mixing(draws: Floats) -> Mixing | None:
    """Of draws (C, D, P); None without ArviZ."""
    try:
        az = arviz("")
    except JointModelError:
        return None
    # One chain has no other to differ from, so its halves stand for two.
    half = draws.shape[1] // 2
    apart = draws if len(draws) > 1 or half < 4 else draws[0, : 2 * half].reshape(2, half, -1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a chain that never moved, whose NaN tells as much
        r_hat = [az.rhat(own) if len(own) > 1 else np.nan for own in np.moveaxis(apart, 2, 0)]
        sizes = (
            [az.ess(own, method=m) for own in np.moveaxis(draws, 2, 0)] for m in ("bulk", "tail")
        )
        return Mixing(*(np.array(each, float) for each in (r_hat, *sizes)))


def poor_mixing(mixing: Mixing | None, names: list[str]) -> str:
    """What is wrong, if anything."""
    if mixing is None:
        return f"The chains have not been checked, as ArviZ is missing. {_EXTRA}"
    r_hat = np.where(np.isnan(mixing.r_hat), np.inf, mixing.r_hat)
    sizes, problems = np.nan_to_num(np.minimum(mixing.ess_bulk, mixing.ess_tail)), []
    if high := [names[j] for j in np.argsort(-r_hat) if r_hat[j] > _LARGEST_R_HAT]:
        problems.append(f"R-hat is over {_LARGEST_R_HAT}, up to {r_hat.max():.3f} ({listed(high)})")
    if low := [names[j] for j in np.argsort(sizes) if sizes[j] < _LEAST_ESS]:
        problems.append(
            f"the effective sample size is under {_LEAST_ESS}, down to {sizes.min():.0f} "
            f"({listed(low)})"
        )
    if not problems:
        return ""
    return (
        f"The chains have mixed poorly: {', and '.join(problems)}. Raise draws and tune. If that "
        "does not help, look at plot_trace(), and simplify the model or narrow the priors."
    )
