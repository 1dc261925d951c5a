"""Sums over antithetic pairs of points, with `WIDTH` of one subject's pairs in the lanes.

`integration/point_sums.py` explains the arrays. Those over the M points hold the first of each
pair in their first half, and its mirror image in the second, which shares the products with x.
"""

from __future__ import annotations

import numpy as np
from numba import types

from jmstats.common.arrays import Floats, Ints
from jmstats.compiled.compiling import inlined, kernel, read, written
from jmstats.compiled.elementary import exp
from jmstats.compiled.lanes import WIDTH, Lanes, load, numbers, store, summed
from jmstats.compiled.tiles import vector

_OWNERS = read(1, types.intp)
_LARGEST_EXPONENT = 300.0


@inlined
def _along(slopes: Floats, row: int, x: Floats, subject: int, pair: int, stop: int) -> Lanes:
    """slopes[row, 1 : 1 + stop] @ x[subject, :stop], for the pairs from `pair` on."""
    _, q, size = x.shape
    total = 0.0
    for a in range(stop):
        total += slopes[row, 1 + a] * load(numbers(x), (subject * q + a) * size + pair)
    return total


@kernel(
    read(2, types.intp),
    read(2, types.intp),
    read(1),
    types.float64,
    read(2),
    written(3),
    written(2),
)
def place_points(
    sobol: Ints,  # (q, M / 2)
    shifts: Ints,  # (n, q)
    quantiles: Floats,
    widening: float,
    forms: Floats,  # (n (1 + q), 1 + q) the lower triangles of quadratics in (1, x)
    x: Floats,  # (n, q, M)
    log_density: Floats,  # (n, M) of those quadratics, with the points' log weights
) -> None:
    (n, q, size), half = x.shape, sobol.shape[1]
    for i in range(n):
        for a in range(q):
            shift = shifts[i, a]
            for pair in range(half):
                x[i, a, pair] = quantiles[np.uintp(sobol[a, pair] ^ shift)]
        total, first = 0.0, i * (1 + q)
        for pair in range(0, half, WIDTH):
            squares, odd, even = 0.0, 0.0, forms[first, 0]
            for a in range(q):
                own = load(numbers(x), (i * q + a) * size + pair)
                store(numbers(x), (i * q + a) * size + half + pair, -own)
                squares += own * own
                odd += forms[first + 1 + a, 0] * own
                even += _along(forms, first + 1 + a, x, i, pair, a + 1) * own
            log_weight = squares * (0.5 / widening**2)
            total += exp(log_weight - 0.5 * squares)
            store(numbers(log_density), i * size + pair, log_weight + even + odd)
            store(numbers(log_density), i * size + half + pair, log_weight + even - odd)
        log_total = np.log(2 * summed(total))
        for point in range(size):
            log_density[i, point] -= log_total


@kernel(read(2), _OWNERS, read(3), types.boolean, written(2))
def project(lines: Floats, owners: Ints, x: Floats, exponentiates: bool, values: Floats) -> None:
    """The values (R, M) of lines (R, 1 + q) in (1, x), or their exponentials."""
    _, q, size = x.shape
    for row in range(len(owners)):
        for pair in range(0, size // 2, WIDTH):
            change = _along(lines, row, x, owners[row], pair, q)
            first, second = lines[row, 0] + change, lines[row, 0] - change
            if exponentiates:
                first = exp(min(first, _LARGEST_EXPONENT))
                second = exp(min(second, _LARGEST_EXPONENT))
            store(numbers(values), row * size + pair, first)
            store(numbers(values), row * size + size // 2 + pair, second)


@kernel(read(2), _OWNERS, read(1), written(2))
def add_rows(values: Floats, owners: Ints, multipliers: Floats, totals: Floats) -> None:
    """Add multiples of the values (R, M) to their owners' totals (n, M)."""
    size = totals.shape[1]
    for row in range(len(owners)):
        for point in range(0, size, WIDTH):
            place = owners[row] * size + point
            added = multipliers[row] * load(numbers(values), row * size + point)
            store(numbers(totals), place, load(numbers(totals), place) + added)


@kernel(read(2), _OWNERS, read(3), read(2), written(2))
def weighted_sums(values: Floats, owners: Ints, x: Floats, weights: Floats, sums: Floats) -> None:
    """The sums (R, 1 + q) of the values (R, M) times (1, x), under weights (n, M)."""
    _, q, size = x.shape
    half, odd = size // 2, vector(size // 2 // WIDTH)
    for row in range(len(owners)):
        own, total = owners[row], 0.0
        for number in range(len(odd)):
            value, weight = row * size + number * WIDTH, own * size + number * WIDTH
            first = load(numbers(values), value) * load(numbers(weights), weight)
            second = load(numbers(values), value + half) * load(numbers(weights), weight + half)
            total += first + second
            odd[number] = first - second
        sums[row, 0] = summed(total)
        for a in range(q):
            total = 0.0
            for number in range(len(odd)):
                total += odd[number] * load(numbers(x), (own * q + a) * size + number * WIDTH)
            sums[row, 1 + a] = summed(total)
