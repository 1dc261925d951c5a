"""The markers' part of the likelihood (eq. 1) and of the score, for a block of n subjects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jmstats.cohort.statistics import MarkerStatistics
from jmstats.common.algebra import apply, congruence, inner, mix, product
from jmstats.common.arrays import Floats
from jmstats.submodels.layout import Layout, Working


@dataclass(frozen=True)
class WeightedMoments:
    """Posterior moments weighted by s = exp(-ω), the subject's own factor on the precision."""

    total: Floats | float  # (n,) E[s]
    mean: Floats  # (q, n) E[s u]
    second: Floats  # (q, q, n) E[s uu']


@dataclass(frozen=True)
class Quadratic:
    """The weighted sum of squared residuals as squares - 2 linear'u + u' precision u."""

    precision: Floats  # (q, q, n)
    linear: Floats  # (q, n)
    squares: Floats  # (n,)
    log_constant: float  # of the block's normal densities, in the user's units


class MarkerBlock:
    """One marker's weighted sums for r = y - Xβ, with W the inverse residual variances."""

    def __init__(
        self, statistics: MarkerStatistics, subjects: slice, fixed: Floats, scale: Floats
    ) -> None:
        self.statistics, self.subjects = statistics, subjects
        self.counts = statistics.products[0, 0, subjects]
        n_rows = self.counts.sum()
        variance = statistics.variance
        if variance is None:
            products = statistics.products[:, :, subjects] * np.exp(-scale[0])
            log_variances = n_rows * scale[0]
        else:
            rows_by_subject, rows = variance.rows_by_subject.block(subjects)
            log_variance = variance.offset[rows] + scale @ variance.design[:, rows]
            self.row_weights = np.exp(-log_variance)
            basis = variance.basis[:, rows]
            products = rows_by_subject.total((basis * self.row_weights)[:, None] * basis)
            log_variances = log_variance.sum()
        log_unit = np.log(2 * np.pi) + 2 * np.log(statistics.units.sd)
        self.log_constant = -0.5 * (log_variances + n_rows * log_unit)

        # r = B @ coefficients - shift, with one shift for each subject.
        self.coefficients = -(statistics.fixed_on_basis @ fixed)
        self.coefficients[-1] += 1.0
        self.shift = (statistics.fixed_on_constant @ fixed) @ statistics.time_constant[:, subjects]
        self.basis_residual = self.coefficients @ products - products[0] * self.shift  # B'Wr
        self.squares = self.coefficients @ self.basis_residual - self.shift * self.basis_residual[0]
        on_basis = statistics.random_on_basis.T
        self.basis_random = on_basis @ products  # (c, q, n) B'WZ
        self.random_random = mix(on_basis, self.basis_random)  # Z'WZ
        self.random_residual = on_basis @ self.basis_residual  # Z'Wr

    def with_fixed(self, with_basis: Floats) -> Floats:
        """Turn products with the basis, B'v (c, n), into X'v (p, n)."""
        statistics = self.statistics
        with_fixed = statistics.fixed_on_basis.T @ with_basis
        if len(statistics.time_constant):
            time_constant = statistics.time_constant[:, self.subjects]
            with_fixed += statistics.fixed_on_constant.T @ (time_constant * with_basis[0])
        return with_fixed

    def scale_scores(self, total: Floats | float, mean: Floats, second: Floats) -> Floats:
        """Scores (s, n) of τ or log σ², from the weighted moments of this marker's b."""
        variance = self.statistics.variance
        if variance is None:
            squares = self.squares - 2 * inner(self.random_residual, mean)
            squares += np.einsum("abn,abn->n", self.random_random, second)
            return 0.5 * (squares - self.counts)
        rows_by_subject, rows = variance.rows_by_subject.block(self.subjects)
        basis = variance.basis[:, rows]
        residual = self.coefficients @ basis - rows_by_subject.repeat(self.shift)
        random = self.statistics.random_on_basis.T @ basis
        squares = rows_by_subject.repeat(np.asarray(total)) * residual**2
        squares += inner(
            random,
            apply(rows_by_subject.repeat(second), random)
            - 2 * residual * rows_by_subject.repeat(mean),
        )
        return 0.5 * rows_by_subject.total(
            variance.design[:, rows] * (self.row_weights * squares - 1.0)
        )


class Markers:
    """All the markers of a block of subjects."""

    def __init__(
        self,
        statistics: tuple[MarkerStatistics, ...],
        subjects: slice,
        layout: Layout,
        working: Working,
    ) -> None:
        self.layout, self.factor = layout, working.factor
        self.blocks = [
            MarkerBlock(marker, subjects, fixed, scale)
            for marker, fixed, scale in zip(statistics, working.fixed, working.scale, strict=True)
        ]

    def quadratic(self) -> Quadratic:
        q, first = self.layout.n_effects, self.blocks[0]
        precision, linear = first.random_random, first.random_residual
        if len(linear) < q:
            n = linear.shape[1]
            precision, linear = np.zeros((q, q, n)), np.zeros((q, n))
            for block, effects in zip(self.blocks, self.layout.effects, strict=True):
                precision[effects, effects] = block.random_random
                linear[effects] = block.random_residual
        return Quadratic(
            congruence(self.factor.T, precision),
            self.factor.T @ linear,
            sum((block.squares for block in self.blocks[1:]), first.squares),
            sum(block.log_constant for block in self.blocks),
        )

    def fill_scores(self, moments: WeightedMoments, scores: Floats, factor_scores: Floats) -> None:
        """Set the rows for β and τ or σ² in `scores` (P, n), and those for L in (q, q, n)."""
        layout = self.layout
        means, products = self.factor @ moments.mean, mix(self.factor, moments.second)  # b, bu'
        for m, (block, effects) in enumerate(zip(self.blocks, layout.effects, strict=True)):
            factor, mean, across = self.factor[effects], means[effects], products[effects]
            residual = block.basis_residual * moments.total - apply(block.basis_random, mean)
            scores[layout.fixed[m]] = block.with_fixed(residual)
            scores[layout.scale[m]] = block.scale_scores(moments.total, mean, factor @ across)
            np.multiply(block.random_residual[:, None], moments.mean, out=factor_scores[effects])
            factor_scores[effects] -= product(block.random_random, across)
