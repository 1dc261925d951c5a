"""A normal marker's part in a block's integrand, from each subject's sums of products."""

from __future__ import annotations

from typing import Any

import numpy as np

from jmstats import compiled
from jmstats.cohort.statistics import MarkerStatistics
from jmstats.common.algebra import apply, inner, mix
from jmstats.common.arrays import Floats, packed
from jmstats.submodels.families.sums import QuadraticSums


class ProductSums(QuadraticSums):
    """`VisitSums` from the sums of products over the basis B, for r = y - Xβ and W = 1 / σ²."""

    def __init__(
        self, statistics: MarkerStatistics, subjects: slice, fixed: Floats, log_variance: float
    ) -> None:
        self.statistics, self.subjects = statistics, subjects
        self.counts = statistics.counts[subjects]
        self.constant = statistics.time_constant[:, subjects]
        self.weight = float(np.exp(-log_variance))
        log_unit = np.log(2 * np.pi) + 2 * np.log(statistics.units.sd)
        self.log_constant = -0.5 * (log_variance + log_unit) * self.counts

        # r = B @ on_basis - shift, with one shift for each subject.
        on_basis = -(statistics.fixed_on_basis @ fixed)
        on_constant = statistics.fixed_on_constant @ fixed
        on_basis[-1] += 1.0
        self._residual = self.weight, on_basis, on_constant
        random, n = statistics.random_on_basis, len(self.counts)
        self._by_basis: tuple[Floats, Floats] | None = None
        if kernels := compiled.kernels():
            q = random.shape[1]
            found = np.empty((q, q, n)), np.empty((q, n)), np.empty(n)
            kernels.residual_sums(*self._for_kernels(), *found)
            self.precision, self.linear, self.squares = found
            return
        basis_residual, basis_random = self.by_basis()
        self.squares = on_basis @ basis_residual - (on_constant @ self.constant) * basis_residual[0]
        self.precision, self.linear = mix(random.T, basis_random), random.T @ basis_residual

    def _for_kernels(self) -> tuple[Any, ...]:
        own = self.statistics
        sums = packed(own.products), packed(own.time_constant)
        return self.subjects.start, *sums, *self._residual, packed(own.random_on_basis)

    def by_basis(self) -> tuple[Floats, Floats]:
        """B'Wr (c, n) and B'WZ (c, q, n)."""
        if self._by_basis is None:
            weight, on_basis, on_constant = self._residual
            products = self.statistics.products[:, :, self.subjects]
            residual = weight * on_basis @ products
            residual -= products[0] * (weight * on_constant @ self.constant)
            self._by_basis = residual, weight * self.statistics.random_on_basis.T @ products
        return self._by_basis

    def with_fixed(self, with_basis: Floats) -> Floats:
        """Turn products with the basis, B'v (c, n), into X'v (p, n)."""
        with_fixed = self.statistics.fixed_on_basis.T @ with_basis
        if len(self.constant):
            with_fixed += np.dot(self.statistics.fixed_on_constant.T, self.constant * with_basis[0])
        return with_fixed

    def fixed_products(self) -> Floats:
        """X'WX (p, p), summed over the subjects."""
        return self.weight * self.statistics.fixed_products(self.subjects)

    def scores(self, total: Floats | float, mean: Floats, second: Floats) -> tuple[Floats, Floats]:
        squares = self.squares - 2 * inner(self.linear, mean)
        squares += np.einsum("abn,abn->n", self.precision, second)
        basis_residual, basis_random = self.by_basis()
        residual = basis_residual - apply(basis_random, mean)
        return self.with_fixed(residual), 0.5 * (squares - self.counts)

    def fill_scores(self, factor: Floats, moments: Any, *scores: Floats) -> None:
        if not (kernels := compiled.kernels()):
            return super().fill_scores(factor, moments, *scores)
        own, sums = self.statistics, (self.precision, self.linear, self.squares)
        given = (
            own.fixed_on_basis,
            own.fixed_on_constant,
            *sums,
            factor,
            moments.mean,
            moments.second,
        )
        kernels.residual_scores(*self._for_kernels(), *map(packed, given), *scores)
        return None
