"""Standard errors of the free baselines' cumulative hazards, at covariates 0.

The log jumps follow the parameters, and given those have the inverse of their own information. That
is the counts of events, less a part that the random effects explain and that is smooth in time.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jmstats.cohort.risk_sets import RiskSets
from jmstats.common.arrays import Floats
from jmstats.fitting.curvature import hessian_products
from jmstats.fitting.driver import Optimum
from jmstats.fitting.score_information import rank_polynomials
from jmstats.fitting.search import with_adaptive_nodes
from jmstats.inference.baselines import by_user_parameters
from jmstats.inference.covariance import curvature_at
from jmstats.inference.record import BaselineJumps, FitRecord
from jmstats.submodels.baselines import free_causes, split_jumps

LAW_SUFFICES = 50_000  # subjects; with more, the `BaselineLaw` gives the errors to about 1%
_SHAPES, _MOST_SHAPES = 8, 64  # for a stratum, and for a cause; each takes a pass
_MOST_ROUNDS = 4
_NEGLIGIBLE = 0.01  # a share of the counts' information; only its square would matter
_RESTING = 0.1  # what such a parameter may add to a log cumulative hazard


def with_baseline_errors(record: FitRecord, optimum: Optimum) -> FitRecord:
    """Add them from the observed information, if it can be measured."""
    cohort = optimum.cohort
    if not (free := free_causes(cohort)):
        return record
    try:
        with np.errstate(all="ignore"):
            optimum = with_adaptive_nodes(optimum)
            response = by_user_parameters(optimum, curvature_at(optimum).response.T).T
            shapes, excess = _beyond_counts(optimum)
    except np.linalg.LinAlgError:
        return record
    baselines = list(record.baselines)
    for k in free:
        own = split_jumps(response, cohort)[k], split_jumps(shapes, cohort)[k]
        errors = _log_errors(record, k, *own, excess)
        baselines[k] = replace(baselines[k], log_errors=errors)
    return replace(record, baselines=tuple(baselines))


def log_errors(record: FitRecord, cause: int) -> Floats:
    """Those (E,) of the log of a cumulative hazard: as recorded, or else by the `BaselineLaw`."""
    baseline, law = record.baselines[cause], record.baseline_law
    if baseline.log_errors is not None:
        return baseline.log_errors
    own = slice(sum(law.sizes[:cause]), sum(law.sizes[: cause + 1]))
    polynomials = rank_polynomials(baseline.stratum, baseline.events, law.sizes[cause])
    response, shapes = (each[own].T @ polynomials for each in (law.response, law.root))
    return _log_errors(record, cause, response, shapes, np.ones(len(shapes)))


def _beyond_counts(optimum: Optimum) -> tuple[Floats, Floats]:
    """Shapes (M, event times) and weights (M,), by which the jumps' covariance exceeds 1 / d.

    The explained part is measured on smooth shapes, and on those that it turns them into.
    """
    cohort, size = optimum.cohort, optimum.layout.size
    root = np.sqrt(np.concatenate([cohort.risk_sets[k].events for k in free_causes(cohort)]))
    smooth = []
    for k in free_causes(cohort):
        for shape in _smooth_shapes(cohort.risk_sets[k]):
            smooth.append(np.zeros(len(root)))
            split_jumps(smooth[-1], cohort)[k][:] = shape
    curve = hessian_products(optimum)

    def explained(shapes: Floats) -> Floats:
        return shapes - curve(np.pad(shapes / root, ((0, 0), (size, 0))))[:, size:] / root

    span = np.linalg.qr((np.array(smooth) * root).T)[0].T
    turned = explained(span)
    for _ in range(_MOST_ROUNDS):
        _, sizes, further = np.linalg.svd(turned - turned @ span.T @ span, full_matrices=False)
        if not len(further := further[sizes > _NEGLIGIBLE]):
            break
        span, turned = np.vstack([span, further]), np.vstack([turned, explained(further)])
    shares, vectors = np.linalg.eigh((turned @ span.T + span @ turned.T) / 2)
    return vectors.T @ span / root, shares / np.where(shares < 1, 1 - shares, np.nan)


def _smooth_shapes(sets: RiskSets) -> Iterator[Floats]:
    """Polynomials in rank (E,) for each stratum, or for all at once if they are too many."""
    n_times = np.bincount(sets.stratum)
    polynomials = rank_polynomials(sets.stratum, sets.events, _SHAPES)
    if (strata := np.count_nonzero(n_times)) > _MOST_SHAPES:
        yield from polynomials[: n_times.max()]
        return
    for stratum, count in enumerate(np.minimum(n_times, _MOST_SHAPES // strata)):
        yield from polynomials[:count] * (sets.stratum == stratum)


def _log_errors(
    record: FitRecord, cause: int, response: Floats, shapes: Floats, excess: Floats
) -> Floats:
    """From the centred log jumps' `response` (P, E) and the results of `_beyond_counts`.

    They are NaN where they rest on a parameter that has no standard error.
    """
    baseline = record.baselines[cause]
    own = [
        j for j, p in enumerate(record.parameters) if p.kind == "hazard" and p.cause == cause + 1
    ]
    slopes = response - (baseline.trend if len(baseline.trend) else 0.0)
    slopes[own[: len(baseline.centre)]] -= baseline.centre[:, baseline.stratum]
    covariance = np.nan_to_num(record.covariance.matrix, posinf=0.0, neginf=0.0)
    unknown = record.estimates * ~np.isfinite(np.diag(record.covariance.matrix))
    variances = np.empty(len(baseline.time))
    with np.errstate(all="ignore"):
        for rows in by_stratum(baseline):
            logs = baseline.log_hazard[rows]
            jumps = np.exp(logs - logs.max(initial=-np.inf))
            moved, bent = (np.cumsum(each[:, rows] * jumps, axis=1) for each in (slopes, shapes))
            total = np.einsum("pe,pe->e", covariance @ moved, moved) + excess @ bent**2
            total += np.cumsum(jumps**2 / baseline.events[rows])
            total[np.abs(unknown) @ np.abs(moved) > _RESTING * np.cumsum(jumps)] = np.nan
            variances[rows] = total / np.cumsum(jumps) ** 2
        return np.sqrt(variances)


def by_stratum(baseline: BaselineJumps) -> list[slice]:
    """Each stratum's rows, which may be none."""
    bounds = np.searchsorted(baseline.stratum, np.arange(len(baseline.last_time) + 1))
    return list(map(slice, bounds[:-1], bounds[1:]))
