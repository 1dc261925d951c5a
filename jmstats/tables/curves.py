"""A design as a function of time, and the linear operations from which features are made.

Times are (T, 1) for all of R rows, or (T, R) for each its own, and values are (p, T, R). Each row
has a moment, by which the covariates that are carried forward get their values. So a curve is right
for the times near that moment, and goes on smoothly beyond them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from jmstats.common.arrays import Floats, Ints
from jmstats.tables.subject_table import SubjectTable

_STEP, _WIDE_STEP = 1e-5, 1e-4  # of the span of times, for the first and the second difference
_ROUGH = 1e-3  # a relative change of slope within that difference, which needs a closer look
_AN_INSTANT = 1e-7  # of the span; a mean over less is taken over that
_DEPTH = 8  # points in a cell of an integral
_POINTS = legendre.leggauss(_DEPTH)[0]
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_POINTS, _DEPTH - 1))
_TO_INTEGRAL = legendre.legint(_TO_LEGENDRE, lbnd=-1)
_CELL_ERROR = 1e-9  # relative to the largest value times the span
_MOST_CELLS = 512  # which only a jump at each subject's own time uses up
HALVINGS = 10  # of the follow-up, at which 1 / t has its knots

Evaluate = Callable[[Floats, Ints], Floats]  # a design at times, for rows of a `SubjectTable`


@dataclass(frozen=True)
class DesignCurve:
    """A `Curve` for R rows of some subjects."""

    at: Callable[[Floats, Floats], Floats]  # at times and moments
    evaluate: Evaluate
    table: SubjectTable
    subject: Ints  # (R,)
    knots: Floats  # of the design itself
    span: float  # of the times of interest
    last: float  # of them

    @classmethod
    def of(
        cls, evaluate: Evaluate, table: SubjectTable, subject: Ints, knots: Floats, *ends: float
    ) -> DesignCurve:
        def at(times: Floats, moments: Floats) -> Floats:
            return evaluate(times, table.piece(subject, moments))

        last = abs(ends[1]) or 1.0
        return cls(at, evaluate, table, subject, knots, (ends[1] - ends[0]) or last, last)

    def _off_knots(self, times: Floats, step: float) -> Floats:
        """On a knot take a derivative from the left, as a hazard depends on the past."""
        middle = times
        for knot in self.knots:
            side = np.where((times > knot) | (times == 0) & (knot == 0), 1, -1)
            middle = np.where(np.abs(times - knot) < 1.5 * step, knot + 2 * side * step, middle)
        return middle

    def derivative(self) -> DesignCurve:
        def at(times: Floats, moments: Floats) -> Floats:
            step = _STEP * self.span
            return _slopes(lambda when: self.at(when, moments), self._off_knots(times, step), step)

        return replace(self, at=at)

    def second_derivative(self) -> DesignCurve:
        def bend(times: Floats, moments: Floats) -> Floats:
            values = np.array([self.at(times + side * step, moments) for side in (-1, 0, 1)])
            bend = values[0] - 2 * values[1] + values[2]
            noise = 1e-15 * (4 * np.abs(values).max(axis=0) + size * np.abs(values[2] - values[0]))
            return np.asarray(np.where(np.abs(bend) <= noise, 0.0, bend) / step**2)

        def at(times: Floats, moments: Floats) -> Floats:
            # A kink that the formula does not tell spoils one of three differences at most.
            middle = self._off_knots(times, 3 * step)
            return np.median([bend(middle + 2 * j * step, moments) for j in (-1, 0, 1)], axis=0)

        step = _WIDE_STEP * self.span
        size = self.last / step  # by which the rounding of a time is magnified
        return replace(self, at=at)

    def integral(self) -> DesignCurve:
        """Of the design itself, through each piece before the moment's."""

        def from_zero(times: Floats, pieces: Ints) -> Floats:
            return _integrals(
                lambda when: self.evaluate(when, pieces), times, self.knots, self.last
            )

        def at(times: Floats, moments: Floats) -> Floats:
            table, pieces = self.table, self.table.piece(self.subject, moments)
            found = from_zero(times, pieces)
            later = table.runs.take(np.unique(self.subject))[1] if table.has_changes else pieces[:0]
            if len(later := later[np.isfinite(table.since[later])]):
                since = table.since[None, later]
                steps = from_zero(since, later - 1) - from_zero(since, later)
                totals = np.pad(np.cumsum(steps, axis=2), ((0, 0), (0, 0), (1, 0)))
                first = table.runs.bounds[self.subject]
                upto, before = (np.searchsorted(later, own, "right") for own in (pieces, first))
                found += totals[..., upto] - totals[..., before]
            return found

        return replace(self, at=at)

    def delayed(self, lag: float) -> DesignCurve:
        def at(times: Floats, moments: Floats) -> Floats:
            return self.at(np.maximum(times - lag, 0.0), moments - lag)

        return replace(self, at=at) if lag else self

    def change(self, window: float) -> DesignCurve:
        before = self.delayed(window)
        return replace(self, at=lambda *when: self.at(*when) - before.at(*when))

    def per_time(self, window: float = np.inf) -> DesignCurve:
        def at(times: Floats, moments: Floats) -> Floats:
            times = np.maximum(times, _AN_INSTANT * self.span)
            whole = self.at(times, moments)
            if not self.table.has_changes:
                return np.asarray(whole / np.minimum(times, window))
            # Long before its own change a row's curve is not read, but what the change adds to it
            # must have no pole there.
            unchanged = self.at(times, np.zeros(len(moments)))
            since = np.maximum(self.table.since[self.table.piece(self.subject, moments)], 0.0)
            with np.errstate(divide="ignore"):
                elapsed = np.maximum(times, self.last * 2 ** np.floor(np.log2(since / self.last)))
            added = (whole - unchanged) / np.minimum(elapsed, window)
            return np.asarray(unchanged / np.minimum(times, window) + added)

        return replace(self, at=at)


def _slopes(at: Callable[[Floats], Floats], times: Floats, step: float) -> Floats:
    """Differentiate `at`: from the left at a jump or a kink.

    The formula does not tell all of these: those of floor(t), or at a subject's own time.
    """
    below, inner, above = times - step, times - step / 3, times + step
    at_below, at_inner = at(below), at(inner)
    across = (at(above) - at_below) / (above - below)
    bend = np.abs(across - (at_inner - at_below) / (inner - below))
    rough = bend > _ROUGH * np.abs(across)
    if not rough.any():
        return across
    earlier, earliest = below - step, below - 2 * step
    at_earlier = at(earlier)
    near = (at_below - at_earlier) / (below - earlier)
    change = near - (at_earlier - at(earliest)) / (earlier - earliest)
    # A smooth curve bends about as much just before.
    return np.where(rough & (bend > 10 * np.abs(change)), near + 1.5 * change, across)


def _integrals(at: Callable[[Floats], Floats], times: Floats, knots: Floats, last: float) -> Floats:
    """∫ at from 0 to each of the `times`, by a polynomial in each cell. Rough cells are halved."""
    latest = float(np.nanmax(times, initial=0.0))
    doublings = last * 2.0 ** np.arange(np.ceil(np.log2(max(latest, last) / last)) + 1)
    edges = np.unique(np.r_[0.0, knots[(knots > 0) & (knots < doublings[-1])], doublings])
    cells = list(pairwise(edges))
    total = sizes = np.zeros(1)
    for number, (start, stop) in enumerate(cells):  # to which the halves are added
        if number and start >= latest:
            continue
        half = (stop - start) / 2
        values = at(start + half * (_POINTS[:, None] + 1))
        total = total if number else np.zeros((len(values), len(times), values.shape[2]))
        sizes = np.maximum(sizes, np.abs(values).max(axis=(1, 2)))
        errors = half * np.abs(_TO_LEGENDRE[-2:] @ values).max(axis=(1, 2))
        if (errors > _CELL_ERROR * sizes * last).any() and len(cells) < 2 * _MOST_CELLS:
            cells += [(start, start + half), (start + half, stop)]
            continue
        local = np.clip((times - start) / half - 1, -1.0, 1.0)
        weights = half * legendre.legvander(local, _DEPTH) @ _TO_INTEGRAL * (local[..., None] > -1)
        if times.shape[1] == 1:
            total = total + weights[:, 0] @ values
        else:
            total = total + np.einsum("trd,pdr->ptr", weights, values)
    return total
