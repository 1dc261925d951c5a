"""The paper's linear scans (section 2.2), for rows in any order.

A hazard that follows a trajectory is interpolated between J times. `grid` (J, E) then holds
their weights at the event times. Otherwise it is None and J is 1. Each scan has one half that
runs along time, and one that reads the rows and can be done on any part of a cohort.
"""

from __future__ import annotations

import numpy as np

from jmstats.cohort.risk_sets import RiskSets
from jmstats.common.arrays import Floats


def accumulate(jumps: Floats, grid: Floats | None) -> Floats:
    """Sum values at the event times (..., E) forward, to (..., J, E + 1) starting from 0."""
    weighted = jumps[..., None, :] if grid is None else jumps[..., None, :] * grid
    totals = np.empty((*weighted.shape[:-1], weighted.shape[-1] + 1))
    totals[..., 0] = 0.0
    np.cumsum(weighted, axis=-1, out=totals[..., 1:])
    return totals


def accrued(totals: Floats, sets: RiskSets, rows: slice = slice(None)) -> Floats:
    """Read from `accumulate` what each row accrues while at risk: (..., J, rows); eq. 16, 22."""
    at_exit = totals.take(sets.upto[rows], axis=-1)
    if sets.since is not None:
        at_exit -= totals.take(sets.since[rows], axis=-1)
    return at_exit


def leaving(values: Floats, sets: RiskSets) -> Floats:
    """Sum values (J, R) over the rows that leave after each event time, less those that enter.

    The result is (J, E + 1), and starts with those before the first.
    """
    size = len(sets.time) + 1
    sums: Floats = np.array([np.bincount(sets.upto, row, size) for row in values])
    if sets.since is not None:
        sums -= [np.bincount(sets.since, row, size) for row in values]
    return sums


def remaining(left: Floats, grid: Floats | None) -> Floats:
    """From `leaving`, the sums (E,) over the rows at risk at each event time; eq. 17.

    Values that are constant in time may have one row, whatever the grid.
    """
    sums = np.cumsum(left[:, ::-1], axis=1)[:, ::-1][:, 1:]
    return sums[0] if len(sums) == 1 or grid is None else np.einsum("je,je->e", sums, grid)
