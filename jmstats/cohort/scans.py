"""The paper's linear scans (section 2.2), for rows in any order.

A hazard that follows a trajectory is interpolated between J times. `grid` (J, E) then holds
their weights at the event times. Otherwise it is None and J is 1. Each scan has one half that
runs along time, and one that reads the rows and can be done on any part of a cohort.
"""

from __future__ import annotations

import numpy as np

from jmstats import compiled
from jmstats.cohort.risk_sets import RiskSets
from jmstats.common.arrays import Floats, Ints, packed

_NO_GRID, _NO_PLACES = np.empty((0, 0)), np.empty(0, np.intp)


def accumulate(jumps: Floats, grid: Floats | None) -> Floats:
    """Sum values at the event times ([D,] E) forward, to ([D,] J, E + 1) starting from 0."""
    totals = np.empty((*jumps.shape[:-1], 1 if grid is None else len(grid), jumps.shape[-1] + 1))
    if kernels := compiled.kernels():
        given, found = (jumps, totals) if jumps.ndim == 2 else (jumps[None], totals[None])
        kernels.accumulate(packed(given), _NO_GRID if grid is None else grid, found)
        return totals
    totals[..., 0] = 0.0
    weighted = jumps[..., None, :] if grid is None else jumps[..., None, :] * grid
    np.cumsum(weighted, axis=-1, out=totals[..., 1:])
    return totals


def accrued(totals: Floats, sets: RiskSets, rows: slice = slice(None)) -> Floats:
    """Read from `accumulate` what each row accrues while at risk: (..., J, rows); eq. 16, 22."""
    at_exit = totals.take(sets.upto[rows], axis=-1)
    if sets.since is not None:
        at_exit -= totals.take(sets.since[rows], axis=-1)
    return at_exit


def accrued_with(totals: Floats, sets: RiskSets, weights: Floats, rows: slice) -> Floats:
    """What rows have `accrued` of totals (D, J, E + 1), times `weights` (J, R): (D, rows)."""
    if kernels := compiled.kernels():
        upto, since = sets.upto[rows], _NO_PLACES if sets.since is None else sets.since[rows]
        sums = np.zeros((len(totals), len(upto)))
        kernels.add_accrued(packed(totals), upto, since, packed(weights[:, rows]), sums)
        return sums
    return np.asarray(np.einsum("djr,jr->dr", accrued(totals, sets, rows), weights[:, rows]))


def add_at(sums: Floats, places: Ints, values: Floats) -> None:
    """Add values (J, R) to sums (J, size) at their `places` (R,), from 0 to size - 1."""
    if kernels := compiled.kernels():
        kernels.add_at(packed(values), np.ascontiguousarray(places, np.intp), sums)
        return
    for total, row in zip(sums, values, strict=True):
        total += np.bincount(places, row, len(total))


def leaving(values: Floats, sets: RiskSets) -> Floats:
    """Sum values (J, R) over the rows that leave after each event time, less those that enter.

    The result is (J, E + 1), and starts with those before the first.
    """
    sums = np.zeros((len(values), len(sets.time) + 1))
    add_at(sums, sets.upto, values)
    if sets.since is not None:
        entering = np.zeros(sums.shape)
        add_at(entering, sets.since, values)
        sums -= entering
    return sums


def remaining(left: Floats, grid: Floats | None) -> Floats:
    """From `leaving`, the sums (E,) over the rows at risk at each event time; eq. 17.

    Values that are constant in time may have one row, whatever the grid.
    """
    grid = None if len(left) == 1 else grid
    if kernels := compiled.kernels():
        sums = np.zeros(left.shape[1] - 1)
        kernels.add_remaining(packed(left), _NO_GRID if grid is None else grid, sums)
        return sums
    later = np.cumsum(left[:, ::-1], axis=1)[:, ::-1][:, 1:]
    return later[0] if grid is None else np.einsum("je,je->e", later, grid)
