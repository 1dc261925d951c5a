"""Changes of units that keep the arithmetic well conditioned, whatever the user's units."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from jmstats.common.algebra import qr_triangle
from jmstats.common.arrays import Floats, Ints

_BLOCK = 8192  # rows


def gram(columns: Floats) -> Floats:
    """The sums of products (c, c) of columns (c, N)."""
    if len(columns) > 8:
        return columns @ columns.T
    # For a few long columns, BLAS takes several times as long over the matrix product.
    sums = np.empty((len(columns),) * 2)
    for i, j in combinations_with_replacement(range(len(columns)), 2):
        sums[i, j] = sums[j, i] = columns[i] @ columns[j]
    return sums


def triangular_root(columns: Floats | Sequence[Floats], centre: Floats | float = 0.0) -> Floats:
    """R (c, c) with R'R the `gram` of columns (c, N) less their `centre`, without squaring them."""
    root: Floats = np.empty((0, len(columns)))
    for start in range(0, len(columns[0]), _BLOCK):
        block = np.array([column[start : start + _BLOCK] for column in columns]).T - centre
        root = qr_triangle(np.vstack([root, block]))
    return np.pad(root, ((0, len(columns) - len(root)), (0, 0)))


def group_sums(columns: Floats, groups: Ints | None) -> tuple[Floats, Ints]:
    """Sum columns (c, N) to (c, G) within `groups` (N,) or over all, and count the rows (G,)."""
    if groups is None:
        return columns.sum(axis=1, keepdims=True), np.array([columns.shape[1]])
    counts = np.maximum(np.bincount(groups), 1)
    return np.reshape([np.bincount(groups, row) for row in columns], (-1, len(counts))), counts


def centre_within(columns: Floats, groups: Ints | None) -> tuple[Floats, Floats]:
    """Return columns (c, N) less the means of their `groups` (N,), and those means (c, G)."""
    means = np.divide(*group_sums(columns, groups))
    return columns - (means if groups is None else means[:, groups]), means


def standardize(columns: Floats) -> tuple[Floats, Floats]:
    """Centre and scale columns (c, N) in place. Return their means (c,) and spreads (c,)."""
    centre = columns.mean(axis=1)
    columns -= centre[:, None]
    squares = np.array([column @ column for column in columns])
    sd = np.sqrt(squares / columns.shape[1])
    sd[sd == 0] = 1.0
    columns *= (1.0 / sd)[:, None]
    return centre, sd


def whitening(moments: Floats, mixture: Floats) -> Floats:
    """Find the upper triangular T (c, c) that gives the columns S @ mixture @ T unit moments.

    `moments` (s, s) are the mean products of standardised columns S, and `mixture` is (s, c).
    Factoring before mixing avoids squaring the condition number of a column far from zero.
    """
    values, vectors = np.linalg.eigh(moments)
    root = np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T
    triangle = np.linalg.qr(root @ mixture, mode="r")
    return np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])


def whiten(columns: Floats) -> tuple[Floats, Floats]:
    """Return T' columns (c, N), which have unit mean products, and T (c, c)."""
    centre, sd = standardize(centred := columns.copy())
    size, n_rows = columns.shape
    moments = np.eye(size + 1)
    moments[1:, 1:] = gram(centred) / n_rows
    mixture = np.vstack([centre, np.diag(sd)])
    transform = whitening(moments, mixture)
    mixed = mixture @ transform
    whitened = mixed[1:].T @ centred
    whitened += mixed[0][:, None]
    return whitened, transform
