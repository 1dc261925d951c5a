"""Exact event times under a log hazard that is at most quadratic in time."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from jmstats.common.arrays import Floats, Ints

Sampler = Callable[[Floats, Floats, Floats, np.random.Generator], Floats]  # as `event_times`
_LOG_LIMIT = 500.0  # a hazard beyond exp(±500) acts at once or never


def first_event(
    log_hazards: Floats,
    start: Floats,
    stop: Floats,
    rng: np.random.Generator,
    samplers: Sequence[Sampler | None] = (),
) -> tuple[Floats, Ints]:
    """Follow n subjects over (start, stop] under K competing hazards.

    `log_hazards` (K, 3, n) holds the coefficients of 1, t and t², for `event_times` or for each
    cause's own of `samplers`, where None leaves the cause out. Returns the time (n,), and the
    cause (n,) from 1, which is 0 for those who reach `stop`.
    """
    time = stop.copy()
    cause = np.zeros(len(stop), dtype=np.int64)
    for k, coefficients in enumerate(log_hazards):
        if (sampler := samplers[k] if samplers else event_times) is not None:
            latent = sampler(coefficients, start, time, rng)
            earlier = latent < time
            time[earlier] = latent[earlier]
            cause[earlier] = k + 1
    return time, cause


def event_times(
    log_hazard: Floats, start: Floats, stop: Floats, rng: np.random.Generator
) -> Floats:
    """Draw times in (start, stop) under the hazard exp(a + bt + ct²); infinity if there is none.

    `log_hazard` (3, n) holds a, b and c. With c = 0 one inversion of the cumulative hazard gives
    the time. Otherwise a log-linear hazard that lies above the true one over a short window is
    inverted, and its events are thinned (Lewis and Shedler's method), which is just as exact.
    """
    times = np.full(len(start), np.inf)
    waiting = np.flatnonzero(start < stop)
    now = start[waiting]
    while len(waiting):
        a, b, c = log_hazard[:, waiting]
        left = stop[waiting] - now
        # Within 1/√|c| the envelope is at most e times the hazard, so few proposals are lost.
        window = left / np.maximum(1.0, left * np.sqrt(np.abs(c)))
        # Past its peak a hazard stays under its tangent, so an endless follow-up takes one step.
        window = np.where((c < 0) & (b + 2 * c * now < 0) & (left > 1000 * window), left, window)
        lift = np.maximum(c, 0.0) * window
        wait = _invert_log_linear(
            a + now * (b + now * c), b + 2 * c * now + lift, rng.standard_exponential(len(now))
        )
        proposed = wait < window
        step = np.minimum(wait, window)
        accepted = proposed & (rng.standard_exponential(len(now)) >= step * (lift - c * step))
        now = np.maximum(now + step, np.nextafter(now, np.inf))
        times[waiting[accepted]] = now[accepted]
        unfinished = ~accepted & (step < left)
        waiting, now = waiting[unfinished], now[unfinished]
    return times


def _invert_log_linear(level: Floats, slope: Floats, cumulative: Floats) -> Floats:
    """Solve ∫₀ᵘ exp(level + slope·s) ds = cumulative for u; infinity if it is never reached."""
    wait = cumulative * np.exp(-np.clip(level, -_LOG_LIMIT, _LOG_LIMIT))
    growth = slope * wait
    reached = growth > -1
    bent = reached & (growth != 0)
    wait[bent] = np.log1p(growth[bent]) / slope[bent]
    wait[~reached] = np.inf
    return wait
