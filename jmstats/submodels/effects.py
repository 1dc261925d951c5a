"""The normal random effects b = L u, and the entries of Σ = LL' that are parameters."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jmstats.cohort.structure import Structure
from jmstats.common.arrays import Floats, consecutive
from jmstats.submodels.families.base import Family
from jmstats.submodels.parameters import Parameter


class RandomEffects:
    """Each marker's effects in turn, then any that a family adds, and then any frailty.

    L is lower triangular with its rows in `order`, which puts a family's effect first, so that it
    depends on u[0] alone. A frailty is independent of the rest, which are the `shared` ones.
    """

    def __init__(self, structure: Structure, families: Sequence[Family]) -> None:
        groups = [structure.qualified(marker, marker.random.labels) for marker in structure.markers]
        groups += [family.effect_labels for family in families]
        shared = tuple(label for group in groups for label in group)
        self.has_frailty = structure.recurrent is not None
        self.labels, self.shared = shared + ("frailty",) * self.has_frailty, slice(len(shared))
        rows = consecutive(map(len, groups))
        self.of_marker, self.of_family = rows[: len(families)], rows[len(families) :]
        q = len(self.labels)
        self.n_of_families = len(shared) - self.of_marker[-1].stop
        self.order = np.r_[np.roll(np.arange(len(shared)), self.n_of_families), len(shared) : q]
        self.diagonal = structure.markers[0].diagonal
        below = np.tril_indices(0 if self.diagonal else len(shared), -1)
        self.pairs = np.r_[:q, below[0]], np.r_[:q, below[1]]  # each parameter's entry of Σ,
        self.free = self.order[self.pairs[0]], self.pairs[1]  # and of L

    def parameters(self) -> list[Parameter]:
        names = [f"var({label})" for label in self.labels]
        declared = [Parameter(name, "variance", name) for name in names]
        pairs = list(zip(*self.pairs, strict=True))[len(names) :]
        names = [f"cov({self.labels[column]},{self.labels[row]})" for row, column in pairs]
        return declared + [Parameter(name, "covariance", name) for name in names]

    def covariance(self, entries: Floats) -> Floats:
        """Σ (q, q), from its parameters."""
        matrix = np.zeros((len(self.labels),) * 2)
        matrix[self.pairs] = matrix[self.pairs[::-1]] = entries
        return matrix

    def factor(self, entries: Floats, sizes: Floats) -> Floats:
        """L, even for a singular Σ. Where variances of `sizes` are 1, eigenvalues stop at 0."""
        sd = np.sqrt(np.where(sizes > 0, sizes, 1.0))
        values, vectors = np.linalg.eigh(self.covariance(entries) / sd / sd[:, None])
        triangle = triangular((vectors * np.sqrt(np.maximum(values, 0.0)))[self.order])
        if self.has_frailty:  # where the rest is singular, it could land in their columns
            triangle[-1] = np.linalg.norm(triangle[-1]) * np.eye(len(sd))[-1]
        return np.asarray(sd[:, None] * triangle[np.argsort(self.order)])


def triangular(root: Floats) -> Floats:
    """The lower triangular root of root @ root' whose diagonal is not negative."""
    triangle = np.linalg.qr(root.T)[1].T
    return np.asarray(triangle * np.where(np.diag(triangle) < 0, -1.0, 1.0))
