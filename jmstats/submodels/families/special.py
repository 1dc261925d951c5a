"""Special functions in forms that keep their digits."""

from __future__ import annotations

from typing import Any

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.compiled import exp
from jmstats.submodels.families.base import LARGEST_ETA

_STIRLING_FROM = 50.0


def scipy_special() -> Any:
    """It is imported late, since a normal marker never needs it."""
    from scipy import special

    return special


def bounded_exp(values: Floats) -> Floats:
    return exp(np.minimum(values, LARGEST_ETA), overwrite=True)


def expit(values: Floats) -> Floats:
    return 1 / (1 + bounded_exp(-values))


def log_rising(base: Floats, steps: Floats | float) -> tuple[Floats, Floats]:
    """log Γ(base + steps) / (Γ(base) base^steps), and its derivative by log base.

    Both vanish as the base grows, where a difference of log Γ would be rounding error.
    """
    special, top = scipy_special(), base + steps
    if not np.min(base, initial=np.inf) > _STIRLING_FROM:
        value = special.gammaln(top) - special.gammaln(base) - steps * np.log(base)
        return value, base * (special.digamma(top) - special.digamma(base)) - steps
    log_ratio, (high, low) = np.log1p(steps / base), (_stirling(top), _stirling(base))
    value = (top - 0.5) * log_ratio - steps + high[0] - low[0]
    return value, base * (log_ratio + high[1] - low[1]) - steps + steps / (2 * top)


def _stirling(x: Floats) -> tuple[Floats, Floats]:
    """What log Γ has beyond Stirling's formula, and its derivative."""
    r = 1 / x / x
    return (1 / 12 - r * (1 / 360 - r / 1260)) / x, -r * (1 / 12 - r * (1 / 120 - r / 252))
