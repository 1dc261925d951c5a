"""The paper's linear scans (section 2.2), for rows in any order.

A hazard that follows a trajectory is interpolated between J times. `grid` (J, E) then holds
their weights at the event times. Otherwise it is None and J is 1. In one part of a cohort that is
split by time, a scan goes on from the total of the parts before or after it.
"""

from __future__ import annotations

import numpy as np

from jmstats.cohort.risk_sets import RiskSets
from jmstats.common.arrays import Floats
from jmstats.parallel import pooling


def accumulate(jumps: Floats, grid: Floats | None) -> Floats:
    """Sum values at the event times (..., E) forward, to (..., J, E + 1) starting from 0."""
    weighted = jumps[..., None, :] if grid is None else jumps[..., None, :] * grid
    totals = np.empty((*weighted.shape[:-1], weighted.shape[-1] + 1))
    totals[..., 0] = 0.0
    np.cumsum(weighted, axis=-1, out=totals[..., 1:])
    return pooling.carry(totals)


def accrued(totals: Floats, sets: RiskSets, rows: slice = slice(None)) -> Floats:
    """Read from `accumulate` what each row accrues while at risk: (..., J, rows); eq. 16, 22."""
    at_exit = totals.take(sets.upto[rows], axis=-1)
    if sets.since is not None:
        at_exit -= totals.take(sets.since[rows], axis=-1)
    return at_exit


def sum_over_risk_sets(values: Floats, sets: RiskSets, grid: Floats | None) -> Floats:
    """Sum values (J, R) over the rows at risk at each event time: (E,); eq. 17."""
    size = len(sets.time) + 1
    leaving = np.array([np.bincount(sets.upto, row, size) for row in values])
    if sets.since is not None:
        leaving -= [np.bincount(sets.since, row, size) for row in values]
    sums = pooling.carry(np.cumsum(leaving[:, ::-1], axis=1), backwards=True)[:, ::-1][:, 1:]
    return sums[0] if grid is None else np.einsum("je,je->e", sums, grid)
