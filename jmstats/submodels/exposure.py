"""Integrate a parametric baseline hazard over time, against each node's Lagrange polynomial.

Time is cut into cells that all rows share. Whole cells are summed once by Gauss-Legendre. In its
last cell a row integrates the polynomial through the same points, so it needs no exponential,
unless the hazard is too steep there for a polynomial.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial import legendre, polynomial

from jmstats.cohort.span_grid import SpanGrid
from jmstats.cohort.time_grid import lagrange
from jmstats.common.arrays import Floats, Ints
from jmstats.submodels.hazard_forms import HazardForm

_LARGEST_LOG = 300.0  # of a hazard that ran to infinity, over the typical one
_STEEP = 2.0  # the range of the log hazard in a cell
_DEPTH = 8  # points in a cell
_POINTS, _WEIGHTS = legendre.leggauss(_DEPTH)
# Times the powers of x, the integrals from -1 to x of the points' Lagrange polynomials.
# An inverse would give them too, but its rounding depends on the threads that BLAS has at import.
_OTHERS = np.array([np.delete(_POINTS, j) for j in range(_DEPTH)])
_LAGRANGE = np.transpose([polynomial.polyfromroots(roots) for roots in _OTHERS])
_PARTIAL = polynomial.polyint(_LAGRANGE / (_POINTS[:, None] - _OTHERS).prod(axis=1), lbnd=-1)


@dataclass(frozen=True)
class _Cells:
    """C cells of D points, each inside one panel of the grid, which has O of its J nodes."""

    edges: Floats  # (C + 1,)
    halves: Floats  # (C,) of their lengths
    times: Floats  # (C, D)
    nodes: Ints  # (C, O)
    lagrange: Floats  # (C, D, O)
    at_start: Floats  # (J,) the nodes' weights before the first cell


@lru_cache(maxsize=256)
def _cells(form: HazardForm, grid: SpanGrid | None, start: float, end: float) -> _Cells:
    edges = form.cells(end)
    start = max(start, edges[0])
    edges = np.unique(np.clip(np.r_[edges, grid.edges if grid else ()], start, max(end, 2 * start)))
    halves = np.diff(edges) / 2
    times = edges[:-1, None] + halves[:, None] * (_POINTS + 1)
    if grid is None:
        none = np.zeros((len(times), 1), np.intp)
        return _Cells(edges, halves, times, none, np.ones((*times.shape, 1)), np.ones(1))
    return _Cells(edges, halves, times, *grid.within_panels(times), grid.weights(edges[:1])[:, 0])


class Integrals:
    """W_j(t) = ∫ ℓ_j λ0 from `start` to any t up to `end`, for one form at its `values`."""

    def __init__(
        self, form: HazardForm, values: Floats, grid: SpanGrid | None, start: float, end: float
    ) -> None:
        self.form, self.values = form, values
        self.cells = cells = _cells(form, grid, start, end)
        self.has_head = start < cells.edges[0]
        times, shape = cells.times.ravel(), cells.times.shape
        logs = form.log_hazard(values, times).reshape(shape)
        self.is_steep = logs.max(axis=1) - logs.min(axis=1) > _STEEP
        # Each (C, D, ...) and per unit of the cell's own time, which runs from -1 to 1.
        self.rates = np.exp(logs) * cells.halves[:, None]
        self.gradients = form.gradient(values, times).T.reshape(*shape, -1)

        masses = (self.rates * _WEIGHTS)[:, :, None]
        masses = np.concatenate([masses, masses * self.gradients], axis=2)
        rises = np.zeros((len(cells.edges), len(cells.at_start), masses.shape[2]))
        each = np.arange(1, len(cells.edges))[:, None]
        rises[each, cells.nodes] = cells.lagrange.swapaxes(1, 2) @ masses
        if self.has_head:
            rises[0] = cells.at_start[:, None] * form.head(values, cells.edges[:1])[:, 0]
        # W and then its gradient, at each cell's start: (1 + B, J, C + 1).
        self.running = np.ascontiguousarray(np.cumsum(rises, axis=0).T)

    def masses_at_own_points(self, cell: Ints, local: Floats) -> Floats:
        """The masses (R, D) of the cells' points, from each cell's start to a `local` time."""
        shares, halves = (local[:, None] + 1) / 2, self.cells.halves[cell, None]
        points = shares * (_POINTS + 1)
        times = self.cells.edges[cell, None] + halves * points
        rates = np.exp(self.form.log_hazard(self.values, times.ravel())).reshape(times.shape)
        return np.einsum(
            "rp,rpd->rd", rates * halves * shares * _WEIGHTS, lagrange(points - 1, _POINTS)
        )


class Reached:
    """The `Integrals` at R times."""

    def __init__(self, integrals: Integrals, times: Floats) -> None:
        self.integrals, cells = integrals, integrals.cells
        edges = cells.edges
        self.cell = cell = np.searchsorted(edges[1:-1], times, "left")
        powers = np.ones((_DEPTH + 1, len(times)))
        powers[1] = np.maximum((times - edges[cell]) / cells.halves[cell] - 1, -1.0)
        for known in (1, 2, 4):
            np.multiply(powers[1 : known + 1], powers[known], out=powers[known + 1 : 2 * known + 1])
        self.masses = powers.T @ _PARTIAL  # (R, D)
        self.masses *= integrals.rates.take(cell, axis=0)
        if len(steep := np.flatnonzero(integrals.is_steep[cell])):
            self.masses[steep] = integrals.masses_at_own_points(cell[steep], powers[1, steep])
        self.lagrange = cells.lagrange.take(cell, axis=0) if len(cells.at_start) > 1 else None
        self.early = np.flatnonzero(times <= edges[0])
        if len(self.early):
            self.masses[self.early] = 0.0
            self.head = integrals.form.head(
                integrals.values, times[self.early] * integrals.has_head
            )

    @cached_property
    def _own_nodes(self) -> Ints:
        """Places (R, O) in a flattened array (J, R)."""
        n_rows = len(self.cell)
        return (
            self.integrals.cells.nodes.take(self.cell, axis=0) * n_rows + np.arange(n_rows)[:, None]
        )

    def exposure(self) -> Floats:
        """W as (J, R)."""
        found = self.integrals.running[0].take(self.cell, axis=1)
        if len(self.early):
            found[:, self.early] = self.integrals.cells.at_start[:, None] * self.head[0]
        if self.lagrange is None:
            found += self.masses @ np.ones(_DEPTH)
        else:
            found.ravel()[self._own_nodes] += np.einsum("rd,rdo->ro", self.masses, self.lagrange)
        return found

    def gradient(self, relative: Floats) -> Floats:
        """Of Σ_j relative_j W_j by the values: (B, R), for `relative` (J, R)."""
        integrals, cell, early = self.integrals, self.cell, self.early
        whole = (running.take(cell, axis=1) for running in integrals.running[1:])
        found = np.array([np.einsum("jr,jr->r", each, relative) for each in whole])
        if len(early):
            found[:, early] = self.head[1:] * (integrals.cells.at_start @ relative[:, early])
        at_points = relative.T
        if self.lagrange is not None:
            at_points = np.einsum("rdo,ro->rd", self.lagrange, relative.take(self._own_nodes))
        gradients = integrals.gradients.take(cell, axis=0)
        return found + np.einsum("rd,rdb->br", self.masses * at_points, gradients)


def cumulative(form: HazardForm, values: Floats, times: Floats) -> tuple[Floats, Floats]:
    """Λ0 (T,) at any finite times from 0, and its gradient by the values (B, T)."""
    end = max(form.axis.last, times.max(initial=0.0))
    reached = Reached(Integrals(form, values, None, 0.0, float(end)), times)
    return reached.exposure()[0], reached.gradient(np.ones((1, len(times))))


def log_rises(form: HazardForm, values: Floats, edges: Floats) -> Floats:
    """log(Λ0(b) - Λ0(a)) between T + 1 ascending `edges` from 0 or later: (T,).

    It keeps its digits however narrow the steps, and however far the hazard is from 1.
    """
    cells = form.cells(edges[-1])
    cuts = np.union1d(edges, cells[(cells > edges[0]) & (cells < edges[-1])])
    values, level = form.normalised(values)
    widths = np.diff(cuts)
    rises = np.zeros(len(widths))
    for point, weight in zip(_POINTS, _WEIGHTS, strict=True):
        at = cuts[:-1] + widths * (point + 1) / 2
        rises += weight / 2 * widths * np.exp(np.minimum(form.log_hazard(values, at), _LARGEST_LOG))
    early = np.diff(form.head(values, cuts[cuts <= cells[0]])[0])
    rises[: len(early)] = early
    sums = np.bincount(np.searchsorted(edges, cuts[1:], "left") - 1, rises, len(edges) - 1)
    return np.log(np.maximum(sums, np.finfo(float).tiny)) + level
