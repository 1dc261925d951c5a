"""Small matrix algebra spelt out across subjects, who are on the last axis."""

from __future__ import annotations

import math

import numpy as np

from jmstats.common.arrays import Floats


def mix(matrix: Floats, values: Floats) -> Floats:
    """Multiply every subject's values (b, ..., n) by one matrix (a, b): (a, ..., n)."""
    flat = values.reshape(len(values), math.prod(values.shape[1:]))
    return (matrix @ flat).reshape(len(matrix), *values.shape[1:])


def congruence(matrix: Floats, squares: Floats) -> Floats:
    """M S M' for one M (a, b) and every subject's S (b, b, n): (a, a, n)."""
    return matrix @ mix(matrix, squares)


def apply(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply (a, b, n) by (b, n): (a, n)."""
    return np.einsum("abn,bn->an", matrices, vectors)


def product(left: Floats, right: Floats) -> Floats:
    """Multiply (a, b, n) by (b, c, n): (a, c, n)."""
    return np.einsum("abn,bcn->acn", left, right)


def qr_triangle(matrix: Floats) -> Floats:
    """R of one matrix's QR factors."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def inner(left: Floats, right: Floats) -> Floats:
    """Take the inner products of (a, n) with (a, n): (n,)."""
    return np.einsum("an,an->n", left, right)


def transpose(matrices: Floats) -> Floats:
    return matrices.swapaxes(0, 1)


def eliminate(precision: Floats, linear: Floats, keep: int) -> None:
    """Integrate all but the first `keep` variables out of exp(c'v - v'Av / 2), in place.

    `precision` A is (q, q, n) and `linear` c is (q, n). Their leading parts become those of the
    marginal. Each later row j describes v[j] given v[:j], in the form `complete` reads.
    """
    for j in range(len(linear) - 1, max(keep, 1) - 1, -1):
        ratio = precision[j, :j] / precision[j, j]
        precision[:j, :j] -= ratio[:, None] * precision[j, :j]
        linear[:j] -= ratio * linear[j]


def complete(precision: Floats, linear: Floats, centre: Floats, factor: Floats, keep: int) -> None:
    """Fill in the rows from `keep` on of v = centre + factor @ x, after `eliminate`.

    `factor` (q, q, n) is lower triangular, and x[keep:] is standard normal.
    """
    for j in range(keep, len(linear)):
        variance = 1.0 / precision[j, j]
        np.sqrt(variance, out=factor[j, j])
        np.multiply(linear[j], variance, out=centre[j])
        if j:
            ratio = precision[j, :j] * -variance
            centre[j] += inner(ratio, centre[:j])
            np.einsum("an,abn->bn", ratio, factor[:j, :j], out=factor[j, :j])


def solve(precision: Floats, linear: Floats) -> tuple[Floats, Floats]:
    """Return A⁻¹c (q, n) and the lower triangular F (q, q, n) with FF' = A⁻¹. Overwrites both."""
    centre, factor = np.empty(linear.shape), np.zeros(precision.shape)
    eliminate(precision, linear, 0)
    complete(precision, linear, centre, factor, 0)
    return centre, factor


def log_determinant(triangles: Floats) -> Floats:
    """The log determinants (n,) of triangular matrices (q, q, n) with positive diagonals."""
    return np.log(np.einsum("aan->an", triangles)).sum(axis=0)
