"""Cut the baselines' steps into segments, on each of which a relative hazard is a cubic in time.

A hazard that follows no trajectory is a constant on each, and needs only one within the follow-up.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import comb

import numpy as np
from numpy.polynomial import legendre

from jmstats.cohort.time_grid import lagrange
from jmstats.common.arrays import Floats, Ints

ORDER = 4  # nodes in a segment
_POINTS = legendre.leggauss(ORDER)[0]
_ERROR = 5e-4  # relative, at a segment's ends; an integral over the segment has far less
_MOST_HALVINGS = 9


def _bernstein(local: Floats) -> Floats:
    """A basis (ORDER, len(local)) of the cubics that is never negative and sums to 1."""
    up, degree = (1 + local) / 2, ORDER - 1
    return np.array([comb(degree, j) * up**j * (1 - up) ** (degree - j) for j in range(ORDER)])


_TO_BERNSTEIN = np.linalg.inv(_bernstein(_POINTS).T)
_AT_ENDS = lagrange(np.array([-1.0, 1.0]), _POINTS)


@dataclass(frozen=True)
class Segments:
    """S runs of the times of an axis's steps. One of at most J times has those as its nodes."""

    times: Floats  # (G,) ascending
    bounds: Ints  # (S + 1,) in `times`
    order: int  # J
    per_follow_up: int = 0  # the number of times that make up the follow-up, if not all

    @classmethod
    def time_constant(cls, times: Floats, breaks: Floats | None = None) -> Segments:
        cuts = [] if breaks is None else np.searchsorted(times, breaks, "right").tolist()
        return cls(times, np.unique([0, *cuts, len(times)]), 1)

    @classmethod
    def between(cls, times: Floats, knots: Floats, per_follow_up: int = 0) -> Segments:
        """Break at the knots. An event time on a knot stands alone, as a design may jump there."""
        cuts = [np.searchsorted(times, knots, "left"), np.searchsorted(times, knots, "right")]
        return cls(times, np.unique(np.concatenate([[0, len(times)], *cuts])), ORDER, per_follow_up)

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def refinements(self) -> Iterator[tuple[Segments, bool]]:
        """Yield ever finer segments, and whether they are the finest."""
        segments = self
        for _ in range(_MOST_HALVINGS):
            middles = segments._ends[~segments._exact].mean(axis=1)
            if not len(middles):
                break
            yield segments, False
            bounds = np.union1d(segments.bounds, np.searchsorted(self.times, middles))
            segments = replace(self, bounds=bounds)
        yield segments, True

    @property
    def _ends(self) -> Floats:
        return self.times[np.column_stack([self.bounds[:-1], self.bounds[1:] - 1])]

    @property
    def _exact(self) -> Ints:
        return np.asarray(np.diff(self.bounds) <= self.order)

    @property
    def nodes(self) -> Floats:
        """(S, J)."""
        ends = self._ends
        own = np.minimum(self.bounds[:-1, None] + np.arange(self.order), self.bounds[1:, None] - 1)
        spaced = ends[:, :1] + np.diff(ends) * (_POINTS[: self.order] + 1) / 2
        return np.where(self._exact[:, None], self.times[own], spaced)

    @property
    def probes(self) -> Floats:
        """(S, J + 2): the nodes, then the ends, where interpolation is worst."""
        return np.hstack([self.nodes, self._ends])

    def follow(self, common: Floats, own: Floats) -> Ints:
        """Mark the subjects (n,) for whom every exp(common + own) is near enough a cubic.

        `common` (S, curves, J + 2) and `own` (S, J + 2, n) hold values at the `probes`.
        """
        # A segment with few of the events may be less exact.
        whole = self.per_follow_up or len(self.times)
        allowed = _ERROR / np.minimum(1.0, 16 * np.diff(self.bounds) / whole)
        fine = np.ones(own.shape[2], bool)
        with np.errstate(over="ignore", invalid="ignore"):
            for s in np.flatnonzero(~self._exact):
                for end, weights in enumerate(_AT_ENDS, ORDER):
                    shared = weights * np.exp(common[s, :, :ORDER] - common[s, :, end, None])
                    ratio = shared @ np.exp(own[s, :ORDER] - own[s, end])
                    fine &= np.abs(ratio - 1).max(axis=0) <= allowed[s]
        return np.asarray(fine)

    def segment_of(self, place: Ints) -> Ints:
        """The segment of each of some places in `times`."""
        return np.searchsorted(self.bounds, place, "right") - 1

    def basis(self, place: Ints, *, positive: bool) -> Floats:
        """Weights (J, len(place)) of the values at a segment's nodes, or of its `coefficients`."""
        if self.order == 1:
            return np.ones((1, len(place)))
        segment = self.segment_of(place)
        first, last = self._ends[segment].T
        local = 2 * (self.times[place] - first) / np.where(last > first, last - first, 1.0) - 1
        local = np.clip(local, -1.0, 1.0)
        smooth = _bernstein(local) if positive else lagrange(local, _POINTS).T
        own = place - self.bounds[segment] == np.arange(ORDER)[:, None]
        return np.where(self._exact[segment], own, smooth)

    def coefficients(self, segment: int, values: Floats) -> Floats:
        """Turn values at the nodes (K, J, N) into coefficients of the positive basis."""
        if self.order == 1 or self._exact[segment]:
            return values
        # Only a very steep hazard, far in a posterior's tail, has a negative one.
        return np.asarray(np.maximum(_TO_BERNSTEIN @ values, 0.0))
