"""Each subject's mode, and the integrand about it: `centred_at_mode`, in one loop.

`integration/posterior.py` describes the integrand, and the names here are those there.
"""

from __future__ import annotations

import numpy as np
from numba import types

from jmstats.common.arrays import Floats, Ints
from jmstats.compiled.compiling import helper, inlined, kernel, read, written
from jmstats.compiled.elementary import exp, log
from jmstats.compiled.lanes import WIDTH, Lanes, where
from jmstats.compiled.tiles import along, down, gather, matrix, run_of, scatter, vector


@helper
def _eliminate(precision: Lanes, linear: Lanes, keep: int) -> None:
    """As `algebra.eliminate`, in the lower triangle. It leaves 1 / A[j, j] on the diagonal."""
    for j in range(len(linear) - 1, keep - 1, -1):
        precision[j, j] = variance = 1.0 / precision[j, j]
        for a in range(j):
            ratio = precision[j, a] * variance
            linear[a] -= ratio * linear[j]
            for b in range(a + 1):
                precision[a, b] -= ratio * precision[j, b]


@helper
def _complete(precision: Lanes, linear: Lanes, centre: Lanes, factor: Lanes, keep: int) -> None:
    """As `algebra.complete`."""
    for j in range(keep, len(linear)):
        variance, pull = precision[j, j], linear[j]
        for a in range(j):
            pull -= precision[j, a] * centre[a]
            total = precision[j, a] * factor[a, a]
            for b in range(a + 1, j):
                total += precision[j, b] * factor[b, a]
            factor[j, a] = -variance * total
        centre[j], factor[j, j] = pull * variance, np.sqrt(variance)


@helper
def _difficulty(weights: Lanes, loadings: Floats, mode: Lanes, root: Lanes, found: Lanes) -> None:
    n_terms, d = loadings.shape
    for a in range(d):
        found[0, a], found[1, a] = 0.0, 1e-300
    for t in range(n_terms):
        if any(~(weights[t] == 0.0)):
            hazard = abs(weights[t]) * exp(along(loadings, t, mode))
            for a in range(d):
                loading = 0.0
                for b in range(a, d):
                    loading += loadings[t, b] * root[b, a]
                square = loading * loading
                found[0, a] += hazard * square * (square * square * square)
                found[1, a] += hazard * square
    for a in range(d):
        share = found[1, a]
        odds = share / max(1.0 - share, 1e-3)
        found[0, a], found[1, a] = found[0, a] / share, odds * odds


@inlined
def _gradient(precision: Lanes, linear: Lanes, point: Lanes, a: int, d: int) -> Lanes:
    """Of the quadratic in the first d axes, along one of them."""
    total = linear[a]
    for b in range(d):
        total -= precision[max(a, b), min(a, b)] * point[b]
    return total


@kernel(
    *(read(3), read(2), read(2), read(2), read(2), read(2), types.intp, types.float64),
    *(written(2), written(3), written(1), written(2), written(3), written(3)),
)
def centre_at_modes(
    precisions: Floats,  # (q, q, n)
    linears: Floats,  # (q, n)
    all_weights: Floats,  # (T, n)
    starts: Floats,  # (q, n)
    basis: Floats,  # (q, q)
    loadings: Floats,  # (T, d) along the first axes of that basis
    most_steps: int,
    settled: float,  # the change of a log hazard below which a step is the last
    centres: Floats,  # (q, n) this and the next four as in `CentredIntegrand`
    factors: Floats,  # (q, q, n)
    log_scales: Floats,  # (n,) without the integrand's `log_factor`
    slopes: Floats,  # (d, n)
    curvatures: Floats,  # (d, d, n)
    difficulties: Floats,  # (2, d, n) as `quadrature.difficulty` gives them; skipped if empty
) -> None:
    (q, n), (n_terms, d) = linears.shape, loadings.shape
    given, precision, factor, half = matrix(q, q), matrix(q, q), matrix(q, q), vector(q)
    on_u, linear, point, weights = vector(q), vector(q), vector(q), vector(n_terms)
    bend, root, curvature, difficulty = matrix(d, d), matrix(d, d), matrix(d, d), matrix(2, d)
    pull, step, slope, log_scale = vector(d), vector(d), vector(d), vector(1)
    everyone: Ints = np.arange(n)
    for first in range(0, n, WIDTH):
        run = run_of(everyone, first, n)

        # Turn to the axes, and integrate out those that no hazard sees.
        gather(given, precisions, run)
        gather(on_u, linears, run)
        for a in range(q):
            for b in range(q):
                total = basis[0, a] * given[0, b]
                for c in range(1, q):
                    total += basis[c, a] * given[c, b]
                half[b] = total
            for b in range(a + 1):
                precision[a, b] = down(basis, b, half)
            linear[a] = down(basis, a, on_u)
        _eliminate(precision, linear, d)

        # Newton's steps, as in `find_mode`. A lane that has settled waits for the others.
        gather(weights, all_weights, run)
        gather(on_u, starts, run)
        for a in range(d):
            point[a] = down(basis, a, on_u)
        moving = ~(linear[0] > np.inf)  # all of them
        for steps in range(most_steps + 1):
            for a in range(d):
                pull[a] = _gradient(precision, linear, point, a, d)
                for b in range(a + 1):
                    bend[a, b] = precision[a, b]
            for t in range(n_terms):
                if any(~(weights[t] == 0.0)):
                    hazard = weights[t] * exp(along(loadings, t, point))
                    for a in range(d):
                        pull[a] -= loadings[t, a] * hazard
                        for b in range(a + 1):
                            bend[a, b] += loadings[t, a] * loadings[t, b] * hazard
            _eliminate(bend, pull, 0)
            _complete(bend, pull, step, root, 0)
            rise = fall = along(loadings, 0, step)
            for t in range(1, n_terms):
                change = along(loadings, t, step)
                rise, fall = max(rise, change), min(fall, change)
            goes_on = moving & (max(rise, -fall) > (settled if steps < most_steps else np.inf))
            share = 1.0
            if any(goes_on):
                rise = max(rise, 1e-3)
                share = where(goes_on, min(log(1.0 + 2.0 * rise) / rise, 1.0), 1.0)
            for a in range(d):
                point[a] = where(moving, point[a] + share * step[a], point[a])
                for b in range(a + 1):
                    factor[a, b] = where(moving, root[a, b], factor[a, b])
            moving = goes_on
            if not any(moving):
                break

        # Substitute point + factor @ x.
        _complete(precision, linear, point, factor, d)
        level, volume = 0.0, 1.0
        for a in range(q):
            volume *= factor[a, a]
            if a % 4 == 3 or a == q - 1:  # more might underflow
                level, volume = level + log(volume), 1.0
            if a < d:
                pull[a] = _gradient(precision, linear, point, a, d)
                level += 0.5 * (linear[a] + pull[a]) * point[a]
            else:
                level += 0.5 * linear[a] * linear[a] * precision[a, a]
        log_scale[0] = level
        for a in range(d):
            total = 0.0
            for b in range(a, d):
                total += factor[b, a] * pull[b]
            slope[a] = total
            for b in range(d):
                total = 0.0
                for c in range(a, d):
                    total += precision[max(b, c), min(b, c)] * factor[c, a]
                step[b] = total
            for b in range(d):
                total = 0.0
                for c in range(b, d):
                    total += factor[c, b] * step[c]
                curvature[b, a] = -0.5 * total
        for a in range(q):
            on_u[a] = along(basis, a, point)
            for b in range(q):
                total = 0.0
                for c in range(b, q):
                    total += basis[a, c] * factor[c, b]
                given[a, b] = total
        scatter(on_u, centres, run)
        scatter(given, factors, run)
        scatter(log_scale, log_scales, run)
        scatter(slope, slopes, run)
        scatter(curvature, curvatures, run)
        if difficulties.size:
            _difficulty(weights, loadings, point, factor, difficulty)
            scatter(difficulty, difficulties, run)
