"""Nodes in q dimensions for a general integrand: quasi-random points, or a product rule."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, Protocol

import numpy as np

from jmstats.cohort.fingerprint import mixed
from jmstats.common.arrays import Floats, Ints
from jmstats.compiled import exp
from jmstats.integration.quadrature import Grid
from jmstats.submodels.families.special import scipy_special

_BITS = 16  # of a coordinate, which is looked up among as many normal quantiles


class NodeSet(Protocol):
    """∫ f(x) dx / √(2π)^q ≈ Σ exp(log_weight) f."""

    @property
    def size(self) -> int: ...

    def of(self, subjects: Ints | slice) -> tuple[Floats, Floats]:
        """The nodes (n or 1, 1 + q, M), whose first row is 1, and log weights (n or 1, M)."""


@dataclass(frozen=True)
class ProductNodes:
    grid: Grid

    @property
    def size(self) -> int:
        return len(self.grid.nodes)

    def of(self, subjects: Ints | slice) -> tuple[Floats, Floats]:
        q = self.grid.nodes.shape[1]
        return self.grid.monomials[:, : 1 + q].T[None], self.grid.log_weight[None]


@dataclass(frozen=True)
class SobolPoints:
    """Sobol's points in antithetic pairs, with a digital shift for each subject.

    The shifts follow from the subjects' keys, so the errors of different subjects cancel, and no
    order of the subjects or division into blocks matters.
    """

    size: int  # a power of 2
    shifts: Any  # (n or 1, q)

    @classmethod
    def shifted(cls, size: int, q: int, keys: Any, series: int = 0) -> SobolPoints:
        """Each `series` has other shifts. Without `keys` (n,), all subjects have the same."""
        keys = np.zeros(1, np.uint64) if keys is None else keys
        words = mixed(keys[:, None] + mixed(np.arange(q * series, q * series + q, dtype=np.uint64)))
        return cls(size, (words >> np.uint64(64 - _BITS)).astype(np.intp))

    def recipe(self, n: int) -> tuple[Ints, Ints, Floats, float]:
        """Sobol's first points, n subjects' shifts, the quantiles they index, and the widening."""
        q = self.shifts.shape[1]
        shifts = np.ascontiguousarray(np.broadcast_to(self.shifts, (n, q)))
        return _sobol(q, self.size // 2), shifts, _quantiles(_widening(q)), _widening(q)

    def of(self, subjects: Ints | slice) -> tuple[Floats, Floats]:
        shifts = self.shifts if len(self.shifts) == 1 else self.shifts[subjects]
        (n, q), half = shifts.shape, self.size // 2
        points = _quantiles(widening := _widening(q)).take(_sobol(q, half) ^ shifts[..., None])
        nodes = np.empty((n, 1 + q, self.size))
        nodes[:, 0], nodes[:, 1:, :half] = 1.0, points
        np.negative(points, out=nodes[:, 1:, half:])
        squares = np.einsum("nqm,nqm->nm", points, points) / 2
        log_weight = squares / widening**2
        # Scaled so that they integrate a standard normal density exactly.
        log_weight -= np.log(2 * np.exp(log_weight - squares).sum(axis=1, keepdims=True))
        return nodes, np.tile(log_weight, 2)


def normalised(log_weight: Floats) -> tuple[Floats, Floats]:
    """Weights (n, M) that sum to 1, and the logs (n,) of their former sums."""
    largest = log_weight.max(axis=1, keepdims=True)
    weight = exp(log_weight - largest, overwrite=True)
    total = weight.sum(axis=1, keepdims=True)
    return weight / total, (largest + np.log(total))[:, 0]


def _widening(q: int) -> float:
    """Posteriors have heavy tails, but in many dimensions wide points are wasted."""
    return float(np.clip(1 + 9 / q**2, 1.1, 1.35))


@lru_cache(maxsize=16)
def _sobol(q: int, count: int) -> Any:
    """The first points (q, count), as whole numbers."""
    from scipy.stats import qmc  # slow to import

    points = qmc.Sobol(q, scramble=False).random(count)
    return np.ascontiguousarray((points.T * 2**_BITS).astype(np.intp))


@cache
def _quantiles(widening: float) -> Floats:
    return np.asarray(widening * scipy_special().ndtri((np.arange(2**_BITS) + 0.5) / 2**_BITS))
