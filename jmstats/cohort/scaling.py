"""Changes of units that keep the arithmetic well conditioned, whatever the user's units."""

from __future__ import annotations

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.parallel import pooling


def standardize(columns: Floats) -> tuple[Floats, Floats, Floats]:
    """Centre and scale columns (c, N). Return them with their means (c,) and spreads (c,)."""
    centre = pooling.mean(columns)
    centred = columns - centre[:, None]
    squares = pooling.total(np.einsum("cn,cn->c", centred, centred))
    sd = np.sqrt(squares / pooling.total(columns.shape[1]))
    sd[sd == 0] = 1.0
    centred *= (1.0 / sd)[:, None]
    return centred, centre, sd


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
    centred, centre, sd = standardize(columns)
    size, n_rows = columns.shape
    moments = np.eye(size + 1)
    moments[1:, 1:] = pooling.total(centred @ centred.T) / pooling.total(n_rows)
    mixture = np.vstack([centre, np.diag(sd)])
    transform = whitening(moments, mixture)
    mixed = mixture @ transform
    return mixed[1:].T @ centred + mixed[0][:, None], transform
