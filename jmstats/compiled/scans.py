"""The scans of `cohort/scans.py`, which describes the arrays. What is absent there is empty here.

A running sum cannot use vectors. These save the temporary arrays, and release the lock.
"""

from __future__ import annotations

import numpy as np
from numba import types

from jmstats.common.arrays import Floats, Ints
from jmstats.compiled.compiling import kernel, read, written

_PLACES = read(1, types.intp)


@kernel(read(2), read(2), written(3))
def accumulate(jumps: Floats, grid: Floats, totals: Floats) -> None:
    for d in range(len(jumps)):
        for j in range(totals.shape[1]):
            totals[d, j, 0] = total = 0.0
            for e in range(jumps.shape[1]):
                total += jumps[d, e] * grid[j, e] if len(grid) else jumps[d, e]
                totals[d, j, e + 1] = total


@kernel(read(3), _PLACES, _PLACES, read(2), written(2))
def add_accrued(totals: Floats, upto: Ints, since: Ints, weights: Floats, sums: Floats) -> None:
    for d in range(len(totals)):
        for j in range(len(weights)):
            for r in range(len(upto)):
                before = totals[d, j, np.uintp(since[r])] if len(since) else 0.0
                sums[d, r] += (totals[d, j, np.uintp(upto[r])] - before) * weights[j, r]


@kernel(read(2), _PLACES, written(2))
def add_at(values: Floats, places: Ints, sums: Floats) -> None:
    quarter = len(places) // 4
    for j in range(len(values)):
        # Neighbours often share a place, and would each wait for the sum before.
        for first in range(quarter):
            for r in (first, first + quarter, first + 2 * quarter, first + 3 * quarter):
                sums[j, np.uintp(places[np.uintp(r)])] += values[j, np.uintp(r)]
        for r in range(4 * quarter, len(places)):
            sums[j, places[r]] += values[j, r]


@kernel(read(2), read(2), written(1))
def add_remaining(left: Floats, grid: Floats, sums: Floats) -> None:
    for j in range(len(left)):
        total = 0.0
        for back in range(len(sums)):
            e = np.uintp(len(sums) - 1 - back)
            total += left[j, e + np.uintp(1)]
            sums[e] += total * grid[j, e] if len(grid) else total
