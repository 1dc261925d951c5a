"""`GeneralIntegrand._sums` over Sobol's points, by the compiled kernels.

A visit, or a hazard term that has weight, is a row: a line in (1, x) with an owner among the
subjects. Rows are sorted by owner, and none is padding. The families evaluate their own.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jmstats import compiled
from jmstats.common.arrays import Bools, Floats, Ints, packed
from jmstats.integration.factors import Hazards, PaddedVisits, Quadratic, turned
from jmstats.integration.points import SobolPoints, normalised

_CACHE_NUMBERS = 300_000  # rows times points, at once


class _Rows(NamedTuple):
    occupied: Bools  # (n, places) of the padded arrays
    owners: Ints  # (R,)
    bounds: list[int]  # (n + 1,) of each subject's rows
    lines: Floats  # (R, 1 + q)

    @classmethod
    def of(cls, occupied: Bools, lines: Floats) -> _Rows:
        """From lines (n, places, 1 + q)."""
        owners = np.ascontiguousarray(occupied.nonzero()[0])
        bounds = np.searchsorted(owners, np.arange(len(occupied) + 1)).tolist()
        return cls(occupied, owners, bounds, packed(lines[occupied]))

    def at(self, part: slice, x: Floats, exponentiates: bool) -> tuple[slice, Ints, Floats]:
        """A run of subjects' rows, their owners within it, and their values (rows, M)."""
        rows = slice(self.bounds[part.start], self.bounds[part.stop])
        owners = self.owners[rows] - part.start
        values = np.empty((len(owners), x.shape[2]))
        compiled.kernels().project(self.lines[rows], owners, x, exponentiates, values)
        return rows, owners, values

    def padded(self, sums: Floats) -> Floats:
        whole = np.zeros((*self.occupied.shape, sums.shape[1]))
        whole[self.occupied] = sums
        return whole


Functions = tuple[slice, Ints, Sequence[Floats]]  # some rows, their owners, and values (rows, M)


class _HazardRows:
    def __init__(self, hazards: Hazards, basis: Floats) -> None:
        n, q, _ = basis.shape
        weights, lines = hazards.weights.reshape(n, -1), hazards.loadings.reshape(n, -1, q) @ basis
        self.rows = _Rows.of(weights != 0, lines)
        self.weights = weights[self.rows.occupied]
        # The floor of `Hazards`, which binds only where a weight is negative.
        self.total = np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        typical = (weights / self.total)[:, None] @ lines
        self.floor = _Rows.of(weights.min(axis=1, keepdims=True) < 0, typical)

    def add(self, log_density: Floats, part: slice, x: Floats) -> Functions:
        rows, owners, relative = self.rows.at(part, x, exponentiates=True)
        loss = np.zeros(log_density.shape)
        compiled.kernels().add_rows(relative, owners, self.weights[rows], loss)
        _, bounded, floor = self.floor.at(part, x, exponentiates=True)
        loss[bounded] = np.maximum(loss[bounded], floor * (self.total[part][bounded] / 2))
        log_density -= loss
        return rows, owners, [relative]


class _VisitRows:
    def __init__(self, visits: PaddedVisits, basis: Floats) -> None:
        self.rows, self.family = _Rows.of(visits.filled > 0, visits.lines(basis)), visits.family
        filled = self.rows.occupied
        self.response, self.ones = visits.response[filled], np.ones(len(self.rows.owners))
        self.extra = visits.extra if visits.extra.ndim == 2 else visits.extra[:, filled]

    def add(self, log_density: Floats, part: slice, x: Floats) -> Functions:
        rows, owners, eta = self.rows.at(part, x, exponentiates=False)
        if not len(owners):
            return rows, owners, []
        extra = self.extra if self.extra.shape[1] == 1 else self.extra[:, rows]
        own, *later = (
            packed(term.T) for term in self.family.terms(self.response[rows], eta.T, extra)
        )
        compiled.kernels().add_rows(own, owners, self.ones[rows], log_density)
        return rows, owners, later


def point_sums(
    quadratic: Quadratic,
    hazards: Hazards,
    visits: Sequence[PaddedVisits],
    basis: Floats,
    points: SobolPoints,
) -> tuple[Floats, list[list[Floats]]]:
    """The hazards must have no law and no curves."""
    (n, q, k), size, kernels = basis.shape, points.size, compiled.kernels()
    sobol, shifts, *scale = points.recipe(n)
    form = quadratic.form(basis)
    forms = packed(np.tril(form) + np.tril(turned(form), -1))
    factors: list[Any] = [_HazardRows(hazards, basis), *(_VisitRows(own, basis) for own in visits)]
    sums: list[list[Floats]] = [[] for _ in factors]
    log_integral, of_x = np.empty(n), np.empty((n, q, k))

    load = np.sum([own.rows.bounds for own in factors], axis=0) + k * np.arange(n + 1)
    stops = np.flatnonzero(np.diff(load[:-1] * size // _CACHE_NUMBERS)) + 1
    for start, stop in pairwise([0, *stops.tolist(), n]):
        part, count = slice(start, stop), stop - start
        x, log_density = np.empty((count, q, size)), np.empty((count, size))
        kernels.place_points(
            sobol, shifts[part], *scale, forms[part].reshape(-1, k), x, log_density
        )
        found = [factor.add(log_density, part, x) for factor in factors]
        weights, log_integral[part] = normalised(log_density)
        axes = x.reshape(-1, size), np.arange(count).repeat(q)
        kernels.weighted_sums(*axes, x, weights, of_x[part].reshape(-1, k))
        for factor, wholes, (rows, owners, functions) in zip(factors, sums, found, strict=True):
            wholes += [np.empty(factor.rows.lines.shape) for _ in functions[len(wholes) :]]
            for values, whole in zip(functions, wholes, strict=False):
                kernels.weighted_sums(values, owners, x, weights, whole[rows])

    of_one = np.concatenate([np.ones((n, 1, 1)), turned(of_x[..., :1])], axis=2)
    padded = ([own.rows.padded(each) for each in s] for own, s in zip(factors, sums, strict=True))
    return log_integral, [[np.concatenate([of_one, of_x], axis=1)], *padded]
