"""The fitted baseline hazards in the user's units, and how uncertain they are."""

from __future__ import annotations

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.cohort.windows import Role
from jmstats.common.arrays import Floats, Ints, consecutive
from jmstats.errors import warn
from jmstats.fitting.driver import Optimum
from jmstats.inference.intervals import LARGEST_LOG
from jmstats.inference.record import BaselineJumps, BaselineLaw

_ROOM_TO_SUM = 20.0  # the log of more event times than any cohort has


def user_baselines(optimum: Optimum) -> tuple[BaselineJumps, ...]:
    """Undo the centring of the covariates, offsets and trajectories."""
    cohort, layout, point = optimum.cohort, optimum.layout, optimum.point
    user, places, baselines = layout.to_user(point), layout.places, []
    for k, values in enumerate(layout.baseline_values(cohort, point)):
        baseline, sets = layout.baselines[k], cohort.risk_sets[k]
        stratum, time, events = sets.stratum, sets.time, sets.events.astype(np.int64)
        hazard, level = cohort.hazards[k], layout.centre_level(user, k)
        log_hazard = baseline.log_rises(cohort, values) - level[stratum]
        terms = cohort.association_terms if baseline.is_free else ()
        trend = np.zeros((layout.size if terms else 0, len(time)))
        for place, own in zip(places.terms[k], terms, strict=False):
            if place < 0:
                continue
            design = own.at_reference @ np.asarray(cohort.interpolation[k])
            trend[place] = places.coefficients_of(own.term, user) @ design
            if own.term.marker is not None:
                trend[places.fixed[own.term.marker]] += user[place] * design
            log_hazard -= user[place] * trend[place]
        firsts, lasts = zip(*cohort.each(_spans, k, len(level)), strict=True)
        first, last = np.min(firsts, axis=0), np.max(lasts, axis=0)
        baselines.append(
            BaselineJumps(stratum, time, events, log_hazard, first, last, hazard.centre, trend)
        )
    return tuple(baselines)


def baseline_jumps(baseline: BaselineJumps, cause: int) -> Floats:
    """The jumps (E,) at covariates 0; NaN, with a warning, if floats cannot hold and sum them."""
    logs = baseline.log_hazard
    if not (np.abs(logs) > LARGEST_LOG - _ROOM_TO_SUM).any():
        return np.exp(logs)
    warn(
        f"Covariates of 0 are so far outside the data that the baseline hazard of cause {cause} "
        "exceeds the range of floating point, so it is NaN here. Predictions are not affected. "
        "Centre the covariates, as in I(year - 2000), and a marker whose value is in the hazard."
    )
    return np.full(len(logs), np.nan)


def _spans(part: Cohort, cause: int, n_strata: int) -> tuple[Floats, Floats]:
    """Each stratum's earliest entry and latest exit."""
    stratum = part.hazards[cause].stratum
    entry = np.zeros(len(part.exit)) if part.entry is None else np.maximum(part.entry, 0.0)
    if part.role is not None:
        entry = np.where(part.role == Role.SEEN, entry, np.inf)
    return -_greatest(-entry, stratum, n_strata), _greatest(part.exit, stratum, n_strata)


def _greatest(values: Floats, stratum: Ints | None, n_strata: int) -> Floats:
    if stratum is None:
        return np.full(n_strata, values.max())
    greatest = np.full(n_strata, -np.inf)
    np.maximum.at(greatest, stratum, values)
    return greatest


def by_user_parameters(optimum: Optimum, slopes: Floats) -> Floats:
    """Turn derivatives (..., P) by the working parameters into those by the user's."""
    jacobian = optimum.layout.jacobian(optimum.point)
    scale = np.linalg.norm(jacobian, axis=1)
    return np.asarray(slopes @ np.linalg.pinv(jacobian / scale[:, None], rcond=1e-13) / scale)


def baseline_law(optimum: Optimum) -> BaselineLaw:
    """The law of the baselines' smooth shapes given the parameters, from the fit's metric."""
    layout, metric = optimum.layout, optimum.metric
    size = layout.size
    variance = metric.given_parameters().inverse[size:, size:]
    response = by_user_parameters(optimum, -variance @ metric.information[size:, :size])
    # The event counts alone give each shape variance 1. The random effects can only add to it.
    values, vectors = np.linalg.eigh(variance)
    root = vectors * np.sqrt(np.maximum(values - 1.0, 0.0))

    on_shapes, shapes = np.hstack([response, root]), metric.shapes
    pairs = zip(shapes, consecutive(len(own.values) for own in shapes), strict=True)
    joined = np.vstack([on_shapes[:0], *(own.on_polynomials.T @ on_shapes[p] for own, p in pairs)])
    counts = iter(own.on_polynomials.shape[1] for own in shapes)
    sizes = tuple(next(counts) if baseline.is_free else 0 for baseline in layout.baselines)
    return BaselineLaw(sizes, joined[:, :size], joined[:, size:])
