"""The exponential and the logarithm of `Lanes`.

They are as exact as their arguments allow: within a few units in the last place, times |x| for exp.
"""

from __future__ import annotations

import math

import numpy as np
from numba import types
from numpy.polynomial import Chebyshev, Polynomial

from jmstats.common.arrays import Floats
from jmstats.compiled.compiling import inlined, kernel, read, written
from jmstats.compiled.lanes import WIDTH, Lanes, bits_down, bits_up, load, numbers, store, where

_WHOLE = 2.0**52  # the floats from here to twice as much are the whole numbers
_BIAS = 1023.0  # of a float's exponent
_LOG_2, _SMALLEST = math.log(2), np.finfo(float).tiny


def _economised(series: list[float], degree: int, low: float, high: float) -> tuple[float, ...]:
    """Fold a power series' later terms into the earlier ones, by Chebyshev's polynomials."""
    later = Polynomial([0.0] * (degree + 1) + series[degree + 1 :])
    folded = later.convert([low, high], Chebyshev).truncate(degree + 1).convert(kind=Polynomial)
    return tuple(map(float, np.real((Polynomial(series[: degree + 1]) + folded).coef)))


_OF_EXP = _economised([1 / math.factorial(k) for k in range(16)], 10, -_LOG_2 / 2, _LOG_2 / 2)
_OF_LOG = _economised([2 / (2 * k + 3) for k in range(14)], 6, 0.0, (3 - math.sqrt(8)) ** 2)


@inlined
def exp(x: Lanes) -> Lanes:
    """2^k exp(r), with |r| ≤ log √2. It is 0 below -708.7, and infinite above 709.4."""
    x = min(max(x, -709.0), 710.0)
    biased = x * (1 / _LOG_2) + (_WHOLE + _BIAS)
    r, c = x - (biased - (_WHOLE + _BIAS)) * _LOG_2, _OF_EXP
    later = c[5] + r * (c[6] + r * (c[7] + r * (c[8] + r * (c[9] + r * c[10]))))
    return (c[0] + r * (c[1] + r * (c[2] + r * (c[3] + r * (c[4] + r * later))))) * bits_up(biased)


@inlined
def log(x: Lanes) -> Lanes:
    """k log 2 + 2 artanh((m - 1) / (m + 1)), for x = 2^k m. A subnormal x counts as 0."""
    half = x * math.sqrt(0.5)
    k = (bits_down(half) | _WHOLE) - (_WHOLE + _BIAS - 1)
    m = x * bits_up((_WHOLE + _BIAS + 2) - max(k, -1021.0)) * 0.25
    s = (m - 1.0) / (m + 1.0)
    t, c = s * s, _OF_LOG
    series = c[0] + t * (c[1] + t * (c[2] + t * (c[3] + t * (c[4] + t * (c[5] + t * c[6])))))
    found = k * _LOG_2 + s * (2.0 + t * series)
    found = where(x < np.inf, found, x)
    return where(x < 4 * _SMALLEST, where(x < 0.0, np.nan, -np.inf), found)


@inlined
def log1p(x: Lanes) -> Lanes:
    """The last term puts back what the sum has lost to rounding."""
    total = 1.0 + x
    lost = (x - (total - 1.0)) / total
    return log(total) + where(abs(lost) < 1.0, lost, 0.0)


@inlined
def _apply(which: int, x: Lanes) -> Lanes:
    return exp(x) if which == 0 else log(x) if which == 1 else log1p(x)


@kernel(types.intp, read(1), written(1))
def elementwise(which: int, values: Floats, found: Floats) -> None:
    """exp, log or log1p, by its number. The two arrays may be the same."""
    rest = np.ones(WIDTH)
    source, target, whole = numbers(values), numbers(found), len(values) // WIDTH * WIDTH
    for place in range(0, whole, WIDTH):
        store(target, place, _apply(which, load(source, place)))
    for place in range(whole, len(values)):
        rest[place - whole] = values[place]
    store(numbers(rest), 0, _apply(which, load(numbers(rest), 0)))
    for place in range(whole, len(values)):
        found[place] = rest[place - whole]
