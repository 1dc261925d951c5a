"""The algebra of `ProductSums`, on each subject's sums of products, in one loop each way.

`cohort/statistics.py` describes the basis B. The residuals are r = B @ on_basis - shift, with
shift = on_constant @ constants. Both kernels take the n subjects of all N from `start` on.
"""

from __future__ import annotations

import numpy as np
from numba import types

from jmstats.common.arrays import Floats
from jmstats.compiled.compiling import inlined, kernel, read, written
from jmstats.compiled.lanes import WIDTH, Lanes
from jmstats.compiled.tiles import along, down, gather, matrix, run_of, scatter, vector

_SUMS = (types.intp, read(3), read(2), types.float64, read(1), read(1), read(2))


@inlined
def _residual(on_basis: Floats, on_constant: Floats, constant: Lanes, residual: Lanes) -> None:
    """The coefficients (c,) of r in the basis."""
    for a in range(len(on_basis)):
        residual[a] = on_basis[a]
    for a in range(len(on_constant)):
        residual[0] -= on_constant[a] * constant[a]


@kernel(*_SUMS, written(3), written(2), written(1))
def residual_sums(
    start: int,
    all_products: Floats,  # (c, c, N) B'B
    constants: Floats,  # (h, N)
    weight: float,
    on_basis: Floats,  # (c,)
    on_constant: Floats,  # (h,)
    random_on_basis: Floats,  # (c, q)
    precisions: Floats,  # (q, q, n) Z'WZ
    linears: Floats,  # (q, n) Z'Wr
    all_squares: Floats,  # (n,) r'Wr
) -> None:
    (c, q), n = random_on_basis.shape, len(all_squares)
    products, constant, residual, pull = matrix(c, c), vector(len(constants)), vector(c), vector(c)
    precision, linear, squares = matrix(q, q), vector(q), vector(1)
    among_all, own, transposed = np.arange(start, start + n), np.arange(n), random_on_basis.T.copy()
    for first in range(0, n, WIDTH):
        gather(products, all_products, run_of(among_all, first, n))
        gather(constant, constants, run_of(among_all, first, n))
        _residual(on_basis, on_constant, constant, residual)
        total = 0.0
        for a in range(c):
            pull[a] = weight * along(products, a, residual)
            total += pull[a] * residual[a]
        squares[0] = total
        for a in range(q):
            linear[a] = along(transposed, a, pull)
        for a in range(q):
            for b in range(c):
                total = 0.0
                for other in range(c):
                    total += products[b, other] * transposed[a, other]
                pull[b] = weight * total
            for b in range(a + 1):
                precision[a, b] = precision[b, a] = along(transposed, b, pull)
        run = run_of(own, first, n)
        scatter(precision, precisions, run)
        scatter(linear, linears, run)
        scatter(squares, all_squares, run)


@kernel(
    *(*_SUMS, read(2), read(2), read(3), read(2), read(1), read(2), read(2), read(3)),
    *(written(2), written(2), written(3)),
)
def residual_scores(
    start: int,  # these seven as above
    all_products: Floats,
    constants: Floats,
    weight: float,
    on_basis: Floats,
    on_constant: Floats,
    random_on_basis: Floats,
    fixed_on_basis: Floats,  # (c, p)
    fixed_on_constant: Floats,  # (h, p)
    precisions: Floats,  # the results of `residual_sums`
    linears: Floats,
    all_squares: Floats,
    factor: Floats,  # (q, Q) the marker's rows of L
    means: Floats,  # (Q, n) E[u]
    seconds: Floats,  # (Q, Q, n) E[uu']
    all_of_fixed: Floats,  # (p, n) the scores of β,
    all_of_own: Floats,  # (1, n) of log σ²,
    all_of_factor: Floats,  # (q, Q, n) and of L
) -> None:
    (c, p), (q, n_effects), n = fixed_on_basis.shape, factor.shape, len(all_squares)
    products, constant, residual, pull = matrix(c, c), vector(len(constants)), vector(c), vector(c)
    precision, linear, effects = matrix(q, q), vector(q), vector(q)
    mean, second = vector(n_effects), matrix(n_effects, n_effects)
    of_fixed, of_own, of_factor = vector(p), vector(1), matrix(q, n_effects)
    among_all, own = np.arange(start, start + n), np.arange(n)
    for first in range(0, n, WIDTH):
        run = run_of(own, first, n)
        gather(products, all_products, run_of(among_all, first, n))
        gather(constant, constants, run_of(among_all, first, n))
        gather(precision, precisions, run)
        gather(linear, linears, run)
        gather(of_own, all_squares, run)
        gather(mean, means, run)
        gather(second, seconds, run)

        _residual(on_basis, on_constant, constant, residual)
        squares = of_own[0]
        for a in range(q):
            effects[a] = along(factor, a, mean)
            squares -= linear[a] * effects[a]
        for a in range(c):
            residual[a] -= along(random_on_basis, a, effects)
        for a in range(c):
            pull[a] = weight * along(products, a, residual)
        for a in range(p):
            of_fixed[a] = down(fixed_on_basis, a, pull)
            if len(constant):
                of_fixed[a] += down(fixed_on_constant, a, constant) * pull[0]
        for b in range(n_effects):
            for a in range(q):
                total = 0.0
                for other in range(n_effects):
                    total += factor[a, other] * second[b, other]
                effects[a] = total
            for a in range(q):
                of_factor[a, b] = linear[a] * mean[b] - along(precision, a, effects)
                squares -= factor[a, b] * of_factor[a, b]
        of_own[0] = 0.5 * (squares - products[0, 0])
        scatter(of_fixed, all_of_fixed, run)
        scatter(of_own, all_of_own, run)
        scatter(of_factor, all_of_factor, run)
