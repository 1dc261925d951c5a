"""Exact event times under a baseline hazard that changes with time, by thinning."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.errors import JointModelError

_LOG_LIMIT = 700.0  # of what exp() can give
_SLACK = 0.25  # how far the envelope's log may lie above the curve's
_EARLIEST = 1e-300


class Envelope:
    """A step function that lies just above a baseline hazard on (0, last].

    Between `knots` the log hazard must be a cubic at most, or else monotone. Its extremes on each
    step are then at the ends, so the bound is certain and the draws are exact.
    """

    def __init__(
        self, log_hazard: Callable[[Floats], Floats], knots: Sequence[float], last: float
    ) -> None:
        self.log_hazard = log_hazard
        breaks = np.array([_EARLIEST, *knots, last])
        edges = np.unique(np.r_[breaks, _turning_points(log_hazard, breaks)])
        while True:
            ends = np.array([log_hazard(np.nextafter(edges[:-1], np.inf)), log_hazard(edges[1:])])
            if not (ends + np.log(edges[1:]) < _LOG_LIMIT).all() or ends.max() > _LOG_LIMIT:
                raise JointModelError(
                    "A baseline hazard is too large to compute within the follow-up. "
                    "Give it more moderate values in params, or lower follow_up."
                )
            ends = np.maximum(ends, -_LOG_LIMIT)
            loose = np.ptp(ends, axis=0) > _SLACK
            # Halving in log time follows a power of t down to 0.
            finer = np.union1d(edges, np.sqrt(edges[:-1][loose]) * np.sqrt(edges[1:][loose]))
            if len(finer) == len(edges):
                break
            edges = finer
        self.edges, self.log_heights = np.r_[0.0, edges[1:]], ends.max(axis=0)
        self.totals = np.r_[0.0, np.cumsum(np.exp(self.log_heights) * np.diff(self.edges))]

    def event_times(
        self, relative: Floats, start: Floats, stop: Floats, rng: np.random.Generator
    ) -> Floats:
        """Draw times in (start, stop) under the baseline times exp(a + bt + ct²), or infinity.

        `relative` (3, n) holds a, b and c. Events are proposed under the envelope times the
        largest relative hazard in a window, and thinned (Lewis and Shedler's method).
        """
        times = np.full(len(start), np.inf)
        waiting = np.flatnonzero(start < stop)
        now = start[waiting]
        width: Floats = stop[waiting] - now
        while len(waiting):
            coefficients, until = relative[:, waiting], stop[waiting]
            end = np.minimum(np.maximum(now + width, np.nextafter(now, np.inf)), until)
            low, high = _extremes(coefficients, now, end)
            before = np.interp(now, self.edges, self.totals)
            room = np.interp(end, self.edges, self.totals) - before
            unit = np.exp(-high)
            # A window that would waste many proposals is halved first.
            fits = (high - low <= 1) | (room <= unit) | (end <= np.nextafter(now, np.inf))
            wait = rng.standard_exponential(len(now)) * unit
            proposed = np.flatnonzero(fits & (wait < room))
            reached = np.interp((before + wait)[proposed], self.totals, self.edges)
            at = np.clip(reached, np.nextafter(now[proposed], np.inf), end[proposed])
            excess = self.log_heights[np.searchsorted(self.edges, at) - 1] - self.log_hazard(at)
            excess += high[proposed] - _evaluate(coefficients[:, proposed], at)
            accepted = proposed[rng.standard_exponential(len(at)) >= excess]

            width = (end - now) * np.where(fits, 2.0, 0.5)
            now = np.where(fits, end, now)
            now[proposed] = at
            times[waiting[accepted]] = now[accepted]
            unfinished = now < until
            unfinished[accepted] = False
            waiting, now, width = waiting[unfinished], now[unfinished], width[unfinished]
        return times


def _turning_points(log_hazard: Callable[[Floats], Floats], breaks: Floats) -> Floats:
    """Where the cubic through four points of each stretch between `breaks` is level."""
    nodes, found = np.array([0.1, 0.35, 0.65, 0.9]), []
    for first, width in zip(breaks, np.diff(breaks), strict=False):
        cubic = np.linalg.solve(np.vander(nodes), log_hazard(first + width * nodes))
        if np.isfinite(cubic).all():
            roots = np.roots(np.polyder(cubic)).real
            found.extend(first + width * roots[(roots > 0) & (roots < 1)])
    return np.array(found)


def _evaluate(coefficients: Floats, t: Floats) -> Floats:
    a, b, c = coefficients
    with np.errstate(over="ignore"):
        return np.asarray(np.clip(a + t * (b + t * c), -_LOG_LIMIT, _LOG_LIMIT))


def _extremes(coefficients: Floats, start: Floats, stop: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest value of each quadratic on its interval."""
    _, b, c = coefficients
    with np.errstate(over="ignore"):
        vertex = np.clip(np.divide(-b, 2 * c, out=start.copy(), where=c != 0), start, stop)
    values = np.array([_evaluate(coefficients, t) for t in (start, vertex, stop)])
    return values.min(axis=0), values.max(axis=0)
