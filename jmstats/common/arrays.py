"""Array types, and the slices that lay blocks end to end."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
# A value for each part of a cohort, which stays where that part is; see `Cohort.map`.
Held = Any


def consecutive(sizes: Iterable[int], start: int = 0) -> tuple[slice, ...]:
    return tuple(slice(*ends) for ends in pairwise(accumulate(sizes, initial=start)))


def packed(values: Floats) -> Floats:
    """As floats in C's order, which a compiled kernel needs. It is copied only if it is not."""
    return np.ascontiguousarray(values, np.float64)
