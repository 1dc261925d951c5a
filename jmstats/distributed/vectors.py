"""Points and gradients whose log jumps stay on the workers.

On each part a vector is the P parameters, the same everywhere, followed by that part's log jumps.
Sums and multiples are only noted, and inner products are remembered, so that the driver's algebra
costs the workers one short round for each new vector.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.distributed.parts import Local, Round, Spread


class Space:
    """The vectors of one likelihood."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.measured: WeakSet[_Stored] = WeakSet()  # whose products with each other are known

    def vector(self, parameters: Floats, parts: Spread) -> Vector:
        return Vector(self, {_Stored(parameters, parts): 1.0})

    def measure(self, wanted: Iterable[_Stored]) -> None:
        fresh = [stored for stored in dict.fromkeys(wanted) if stored not in self.measured]
        if not fresh:
            return
        every = [*fresh, *self.measured]
        size = len(fresh[0].parameters)
        products = sum(Round(_products, size, len(fresh), *(s.parts for s in every)).results)
        products += _products(0, len(fresh), *(stored.parameters for stored in every))
        for stored, row in zip(fresh, products, strict=True):
            for other, product in zip(every, row, strict=True):
                stored.products[other] = other.products[stored] = float(product)
        self.measured.update(fresh)


class _Stored:
    def __init__(self, parameters: Floats, parts: Spread) -> None:
        self.parameters, self.parts = parameters, parts
        self.products: WeakKeyDictionary[_Stored, float] = WeakKeyDictionary()


class Vector:
    """A linear combination of stored vectors."""

    __array_ufunc__ = None  # NumPy's numbers leave the arithmetic to this class

    def __init__(self, space: Space, terms: dict[_Stored, float]) -> None:
        self.space, self.terms = space, terms

    def __len__(self) -> int:
        return self.space.size

    def __add__(self, other: Vector) -> Vector:
        terms = dict(self.terms)
        for stored, weight in other.terms.items():
            terms[stored] = terms.get(stored, 0.0) + weight
        return Vector(self.space, terms)

    def __sub__(self, other: Vector) -> Vector:
        return self + other * -1.0

    def __mul__(self, factor: float) -> Vector:
        return Vector(self.space, {s: weight * float(factor) for s, weight in self.terms.items()})

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Vector:
        return self * (1 / divisor)

    def __matmul__(self, other: Vector) -> float:
        self.space.measure([*self.terms, *other.terms])
        return sum(
            weight * sum(stored.products[s] * w for s, w in other.terms.items())
            for stored, weight in self.terms.items()
        )

    @property
    def parameters(self) -> Floats:
        return _combination(tuple(self.terms.values()), *(s.parameters for s in self.terms))

    def local(self) -> Local:
        return Local(_combination, tuple(self.terms.values()), *(s.parts for s in self.terms))

    def store(self) -> None:
        """Form the combination, so that its terms can be freed."""
        if len(self.terms) > 1:
            self.terms = {_Stored(self.parameters, Round(_stored, self, held=1).held()[0]): 1.0}


class Rows:
    """Vectors as the rows of a matrix, with `matrix @ rows` and `rows @ others.T`."""

    __array_ufunc__ = None

    def __init__(self, vectors: Iterable[Vector]) -> None:
        self.vectors = list(vectors)

    def __iter__(self) -> Iterator[Vector]:
        return iter(self.vectors)

    def __sub__(self, other: Rows) -> Rows:
        return Rows(a - b for a, b in zip(self, other, strict=True))

    @property
    def T(self) -> Rows:
        return self

    def __matmul__(self, other: Rows) -> Floats:
        self.vectors[0].space.measure(s for vector in (*self, *other) for s in vector.terms)
        (left, ours), (right, theirs) = self._weights(), other._weights()
        return np.asarray(left @ [[a.products[b] for b in theirs] for a in ours] @ right.T)

    def __rmatmul__(self, matrix: Floats) -> Rows:
        weights, stored = self._weights()
        space = self.vectors[0].space
        return Rows(Vector(space, dict(zip(stored, row, strict=True))) for row in matrix @ weights)

    def _weights(self) -> tuple[Floats, list[_Stored]]:
        stored = list(dict.fromkeys(s for vector in self for s in vector.terms))
        return np.array([[vector.terms.get(s, 0.0) for s in stored] for vector in self]), stored


def _combination(weights: tuple[float, ...], *arrays: Floats) -> Floats:
    total = weights[0] * arrays[0]
    for weight, array in zip(weights[1:], arrays[1:], strict=True):
        total += weight * array
    return total


def _products(skipped: int, count: int, *arrays: Floats) -> Any:
    return np.array([[a[skipped:] @ b[skipped:] for b in arrays] for a in arrays[:count]])


def _stored(vector: Floats) -> tuple[None, Floats]:
    return None, vector
