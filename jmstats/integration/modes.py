"""The mode of a posterior that is a quadratic less hazard terms, as `posterior` describes it."""

from __future__ import annotations

import numpy as np

from jmstats.common.algebra import apply, mix, solve
from jmstats.common.arrays import Floats
from jmstats.compiled import exp
from jmstats.submodels.outcomes import EventLaw

MODE_STEPS = 100
SETTLED = 0.1  # the change of a log hazard below which a step is the last
_NUDGE = 1e-4  # of a log hazard, to difference a law


def by_window(terms: Floats, law: EventLaw | None) -> Floats:
    """View (T, ...) as (W, T / W, ...)."""
    n_windows = 1 if law is None else law.n_windows
    return terms.reshape(n_windows, len(terms) // n_windows, *terms.shape[1:])


def find_mode(
    precision: Floats,
    linear: Floats,
    weights: Floats,
    loadings: Floats,
    law: EventLaw | None,
    guess: Floats,
    steps_left: int = MODE_STEPS,
) -> tuple[Floats, Floats]:
    """Newton's method in d dimensions. Return the mode and a factor of the inverse curvature.

    The mode only places the nodes, so it need not be exact.
    """
    pull, curvature = hazard_expansion(weights, loadings, law, guess)
    step, factor = solve(precision + curvature, linear - apply(precision, guess) - pull)
    change = loadings @ step
    moving = np.flatnonzero(np.abs(change).max(axis=0) > SETTLED)
    mode = guess + step
    if len(moving) and steps_left:
        # An exponential punishes an overshoot upwards far more than its quadratic model says.
        # A law may level off on either side.
        rise = (change[:, moving] if law is None else np.abs(change[:, moving])).max(axis=0)
        rise = np.maximum(rise, 1e-9)
        damped = guess[:, moving] + step[:, moving] * np.minimum(1.0, np.log1p(2 * rise) / rise)
        mode[:, moving], factor[:, :, moving] = find_mode(
            precision.take(moving, axis=2),
            linear.take(moving, axis=1),
            weights.take(moving, axis=1),
            loadings,
            law and law.take(moving),
            damped,
            steps_left - 1,
        )
    return mode, factor


def hazard_expansion(
    weights: Floats, loadings: Floats, law: EventLaw | None, point: Floats
) -> tuple[Floats, Floats]:
    """The gradient (d, n) and curvature (d, d, n) of what the hazards take from the log density."""
    hazards: Floats = weights * exp(loadings @ point)
    bent = hazards
    if law is not None:
        hazards, bent, further = _linearised(law, hazards, loadings)
    products = (loadings[:, :, None] * loadings[:, None]).reshape(len(loadings), -1)
    curvature = mix(products.T, bent).reshape(len(point), *point.shape)
    return loadings.T @ hazards, curvature if law is None else curvature + further


def _linearised(law: EventLaw, hazards: Floats, loadings: Floats) -> tuple[Floats, Floats, Floats]:
    """Plain hazards (T, n) with the law's slope, and others that with a (d, d, n) give a curvature.

    It is positive, and exact for one window.
    """
    terms, on_axes = by_window(hazards, law), by_window(loadings, law)
    sums = np.maximum(terms.sum(axis=1), 1e-300)
    weights = law.at(sums)[1]
    bends = sums * (np.exp(_NUDGE) * law.at(sums * np.exp(_NUDGE))[1] - weights) / _NUDGE
    positive = np.maximum(weights, 0.0)
    means = on_axes.swapaxes(1, 2) @ terms / sums[:, None]
    further = np.einsum("wn,wan,wbn->abn", np.maximum(bends, 0.0) - positive * sums, means, means)
    sloped, bent = ((terms * each[:, None]).reshape(hazards.shape) for each in (weights, positive))
    return sloped, bent, further
