"""The normal random effects b = L u, and the entries of Σ = LL' that are parameters."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jmstats.cohort.structure import Structure
from jmstats.common.arrays import Floats, Ints, consecutive
from jmstats.submodels.families.base import Family
from jmstats.submodels.parameters import Parameter


class RandomEffects:
    """Each marker's effects in turn, then any that a family adds, and then any frailty.

    L is lower triangular with its rows in `order`, which puts a family's effect first, so that it
    depends on u[0] alone. A frailty is independent of the rest, which are the `shared` ones. Σ and
    L are 0 between effects of different `blocks`.
    """

    def __init__(self, structure: Structure, families: Sequence[Family]) -> None:
        groups = [structure.qualified(marker, marker.random.labels) for marker in structure.markers]
        for family in families:
            own = family.effect_labels
            groups.append(structure.qualified(family.marker, own) if len(families) > 1 else own)
        shared = tuple(label for group in groups for label in group)
        self.has_frailty = structure.recurrent is not None
        self.labels, self.shared = shared + ("frailty",) * self.has_frailty, slice(len(shared))
        rows = consecutive(map(len, groups))
        self.of_marker, self.of_family = rows[: len(families)], rows[len(families) :]
        q = len(self.labels)
        self.with_variance = [m for m, family in enumerate(families) if family.effect_labels]
        self.n_of_families = len(shared) - self.of_marker[-1].stop
        self.order = np.r_[np.roll(np.arange(len(shared)), self.n_of_families), len(shared) : q]
        self.owners = [m % len(families) for m, group in enumerate(groups) for _ in group]
        self.blocks = np.arange(q) + len(families)
        for effect, m in enumerate(self.owners):
            if not structure.markers[m].diagonal:
                self.blocks[effect] = m * structure.independent_markers
        self.pairs = _entries(self.blocks)  # each parameter's entry of Σ,
        rows_in_order, columns = _entries(self.blocks[self.order])
        self.free = self.order[rows_in_order], columns  # and of L

    @property
    def are_uncorrelated(self) -> bool:
        return len(self.pairs[0]) == len(self.labels)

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
        return np.asarray(sd[:, None] * self.triangular(vectors * np.sqrt(np.maximum(values, 0.0))))

    def triangular(self, root: Floats) -> Floats:
        """The L of the `blocks` of root @ root' whose diagonal is not negative."""
        factor = np.zeros((len(root),) * 2)
        for block in np.unique(self.blocks):
            columns = np.flatnonzero(self.blocks[self.order] == block)
            triangle = np.linalg.qr(root[self.order[columns]].T)[1].T
            signs = np.where(np.diag(triangle) < 0, -1.0, 1.0)
            factor[np.ix_(self.order[columns], columns)] = triangle * signs
        return factor


def _entries(blocks: Ints) -> tuple[Ints, Ints]:
    """The diagonal, and then what lies below it within the blocks."""
    rows, columns = np.nonzero(np.tril(blocks[:, None] == blocks, -1))
    return np.r_[: len(blocks), rows], np.r_[: len(blocks), columns]
