"""Standard errors, p-values and intervals from the normal approximation."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np

from jmstats.common.arrays import Bools, Floats
from jmstats.errors import JointModelError
from jmstats.inference.record import FitRecord

LARGEST_LOG = 708.0  # whose exponential, and the inverse of that, a float holds in full


def standard_errors(covariance: Floats) -> Floats:
    """(P,) roots of the diagonal; NaN where it is not a positive number."""
    variances = np.diag(covariance)
    return np.sqrt(np.where(np.isfinite(variances) & (variances > 0), variances, np.nan))


def two_sided_pvalues(z: Floats) -> Floats:
    """P(|Z| > |z|) for a standard normal Z, accurate far into the tail."""
    from scipy.special import ndtr

    return np.asarray(2 * ndtr(-np.abs(z)))


def _tail(alpha: Any) -> float:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise JointModelError(
            f"alpha must lie between 0 and 1, not {alpha!r}. For 95% intervals use alpha=0.05."
        )
    return float(alpha) / 2


def credible_intervals(draws: Floats, alpha: float) -> Floats:
    """(m, 2) limits with alpha / 2 of some draws (N, m) beyond each."""
    return np.quantile(draws, [_tail(alpha), 1 - _tail(alpha)], axis=0).T


def normal_intervals(centre: Floats, sd: Floats, alpha: float) -> Floats:
    """(m, 2) limits of the 1 - alpha intervals for m normal estimates."""
    from scipy.special import ndtri

    half = -ndtri(_tail(alpha)) * sd
    return np.column_stack([centre - half, centre + half])


def parameter_intervals(record: FitRecord, alpha: float) -> Floats:
    """(P, 2) credible limits or Wald's, where a variance or a shape v has v exp(±z se / v)."""
    if record.posterior is not None:
        return credible_intervals(record.posterior.pooled, alpha)
    estimates, errors = record.estimates, standard_errors(record.covariance.matrix)
    limits = normal_intervals(estimates, errors, alpha)
    positive = np.array([p.block.is_positive for p in record.parameters])
    # The floor gives a variance of exactly 0 the formula's limit, (0, inf).
    variances = np.maximum(estimates[positive], np.finfo(float).tiny)
    with np.errstate(over="ignore"):
        relative = errors[positive] / variances
        limits[positive] = np.exp(normal_intervals(np.log(variances), relative, alpha))
    # For a variance that has all but vanished the formula overflows, and tells nothing.
    limits[np.isinf(limits) & (positive & at_limit(record))[:, None]] = np.nan
    return limits


def at_limit(record: FitRecord) -> Bools:
    """(P,) whether each estimate lies at a limit of the parameter space."""
    return np.array([p.name in record.convergence.boundary for p in record.parameters])


def beyond_floats(logs: Any) -> Bools:
    """Where a finite log would give an exponential of infinity, or a false 0."""
    return np.asarray(np.isfinite(logs) & (np.abs(logs) > LARGEST_LOG))
