"""Find constant and collinear columns, whatever their units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jmstats.cohort.scaling import centre_within, gram, group_sums, triangular_root
from jmstats.common.algebra import qr_triangle
from jmstats.common.arrays import Floats, Ints

_CLEAR = 1e-9  # least eigenvalue of a unit-diagonal Gram matrix of clearly independent columns
_RESIDUAL = 1e-7  # of a column's spread, as in R's lm
_ROUNDING = 1e-13  # of a column's size


@dataclass(frozen=True)
class Dependence:
    """The first column that adds nothing to those before it."""

    column: int
    partners: tuple[int, ...]  # the columns that determine it; none if it is constant


def find_dependence(
    matrix: Floats, *, last: Floats | None = None, centred: bool = False, groups: Ints | None = None
) -> Dependence | None:
    """Check the p columns of `matrix` (p, N), followed by the column `last` (N,).

    With `centred`, a constant in each of the `groups` (N,) belongs to the model already.
    """
    if len(matrix) == 0 or _clearly_independent(matrix, last, centred, groups):
        return None
    columns = matrix.copy() if last is None else np.vstack([matrix, last])
    return _search(columns, centred, groups)


def _clearly_independent(
    matrix: Floats, last: Floats | None, centred: bool, groups: Ints | None
) -> bool:
    """Settle the usual case with one Gram matrix and no copy."""
    p = len(matrix)
    with np.errstate(all="ignore"):
        moments = np.empty((p + (last is not None),) * 2)
        moments[:p, :p] = gram(matrix)
        if last is not None:
            moments[p, :p] = moments[:p, p] = matrix @ last
            moments[p, p] = last @ last
        norms = np.sqrt(moments.diagonal())
        if centred:
            sums, counts = group_sums(matrix, groups)
            moments -= (sums / counts) @ sums.T
        moments /= norms * norms[:, None]
    return bool(np.isfinite(moments).all() and np.linalg.eigvalsh(moments)[0] > _CLEAR)


def _search(columns: Floats, centred: bool, groups: Ints | None) -> Dependence | None:
    """Use a QR factor, which tells calendar year and its square from a true dependence."""
    largest = np.maximum(columns.max(axis=1, initial=0.0), -columns.min(axis=1, initial=0.0))
    columns /= np.where(largest > 0, largest, 1.0)[:, None]
    size = np.sqrt(np.einsum("ij,ij->i", columns, columns))
    intercept = not centred and size[0] > 0 and np.ptp(columns[0]) == 0
    if centred or intercept:
        for _ in range(2):  # the second pass removes the first one's rounding error
            columns = centre_within(columns, groups)[0]
    factor = triangular_root(columns)

    first = int(intercept)
    spread = np.linalg.norm(factor, axis=0)
    unit = factor[:, first:] / np.where(spread > 0, spread, 1.0)[first:]
    triangle = qr_triangle(unit)
    for j, column in enumerate(range(first, len(columns))):
        if spread[column] <= _ROUNDING * size[column]:
            return Dependence(column, ())
        residual = abs(triangle[j, j])
        if residual <= _RESIDUAL + _ROUNDING * size[column] / spread[column]:
            weights = np.abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j]))
            partners = np.flatnonzero(weights > 1e-5 * weights.max(initial=0.0)) + first
            return Dependence(column, tuple(partners.tolist()))
    return None
