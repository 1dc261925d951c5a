"""`integration/score_variance.py` by one product rule, in one loop."""

from __future__ import annotations

import numpy as np
from numba import types

from jmstats.common.arrays import Floats, Ints
from jmstats.compiled.compiling import helper, kernel, read, written
from jmstats.compiled.elementary import exp
from jmstats.compiled.lanes import WIDTH, Lanes, load, numbers, summed
from jmstats.compiled.tiles import gather, matrix, run_of, scatter, vector

_LARGEST_EXPONENT = 300.0
_PLACES = read(1, types.intp)


@helper
def _features(x: Floats, factor: Lanes, loadings: Floats, relative: Lanes, found: Lanes) -> None:
    """Those at a node x and at its mirror image: (2, F)."""
    (n_causes, q), place = loadings.shape, len(x)
    for a in range(q):
        total = 0.0
        for b in range(q):
            total += factor[a, b] * x[b]
        found[0, a], found[1, a] = total, -total
        for b in range(a + 1):
            found[0, place] = found[1, place] = total * found[0, b]
            place += 1
    for k in range(n_causes):
        total = 0.0
        for a in range(q):
            total += loadings[k, a] * found[0, a]
        rise = exp(min(max(total, -_LARGEST_EXPONENT), _LARGEST_EXPONENT))
        for side in range(2):
            own = relative[k] / rise if side else relative[k] * rise
            found[side, place + k] = own - relative[k]
            for a in range(q):
                found[side, place + n_causes + k * q + a] = own * found[side, a]


@kernel(
    *(_PLACES, read(2), read(1), read(2), read(3), read(2), read(2), _PLACES, _PLACES, read(2)),
    *(written(2), written(3), written(3), written(2)),
)
def score_variances(
    members: Ints,  # ascending, of the n subjects
    nodes: Floats,  # (M, q) one of each pair of mirror images
    log_weights: Floats,  # (M,)
    loadings: Floats,  # (K, q)
    factors: Floats,  # (q, q, n)
    relatives: Floats,  # (K, n) at the centres
    densities: Floats,  # (F, n) the coefficients of the features in the log density
    rows: Ints,  # these three as in `Scores`
    columns: Ints,
    coefficients: Floats,
    all_means: Floats,  # and these as in `ScoreVariance`, whose total is added to
    with_hazards: Floats,
    of_hazards: Floats,
    total_variance: Floats,
) -> None:
    (n_causes, q), size, n_scores = loadings.shape, len(densities), len(total_variance)
    factor, relative, density, own = matrix(q, q), vector(n_causes), vector(size), vector(len(rows))
    features, means, covariance = matrix(2, size), vector(size), matrix(size, size)
    with_features, variance = matrix(n_scores, size), matrix(n_scores, n_scores)
    with_hazard, of_hazard = matrix(n_causes, n_scores), matrix(n_causes, n_causes)
    hazard, is_used = q + q * (q + 1) // 2, np.ones(WIDTH)
    for first in range(0, len(members), WIDTH):
        run = run_of(members, first, len(members))
        gather(factor, factors, run)
        gather(relative, relatives, run)
        gather(density, densities, run)
        gather(own, coefficients, run)
        mass = 0.0
        for f in range(size):
            means[f] = 0.0
            for g in range(f + 1):
                covariance[f, g] = 0.0
        for m in range(len(nodes)):
            _features(nodes[m], factor, loadings, relative, features)
            here = there = log_weights[m]
            for f in range(hazard + n_causes):
                here += density[f] * features[0, f]
                there += density[f] * features[1, f]
            here, there = exp(here), exp(there)
            mass += here + there
            for f in range(size):
                near, far = here * features[0, f], there * features[1, f]
                means[f] += near + far
                for g in range(f + 1):
                    covariance[f, g] = (
                        covariance[f, g] + near * features[0, g] + far * features[1, g]
                    )
        share = 1.0 / mass
        for f in range(size):
            means[f] *= share
            for g in range(f + 1):
                covariance[f, g] = covariance[g, f] = covariance[f, g] * share - means[f] * means[g]

        for s in range(n_scores):
            for f in range(size):
                with_features[s, f] = 0.0
        for entry in range(len(rows)):
            row, column = np.uintp(rows[entry]), np.uintp(columns[entry])
            for f in range(size):
                with_features[row, f] += own[entry] * covariance[column, f]
        is_used[run.last + 1 - first :] = 0.0
        for entry in range(len(rows)):
            row, column = np.uintp(rows[entry]), np.uintp(columns[entry])
            coefficient = own[entry] * load(numbers(is_used), 0)
            for s in range(rows[entry] + 1):
                variance[row, s] += coefficient * with_features[s, column]
        for k in range(n_causes):
            for s in range(n_scores):
                with_hazard[k, s] = with_features[s, hazard + k]
            for other in range(n_causes):
                of_hazard[k, other] = covariance[hazard + k, hazard + other]
        scatter(means, all_means, run)
        scatter(with_hazard, with_hazards, run)
        scatter(of_hazard, of_hazards, run)
    for s in range(n_scores):
        for other in range(s + 1):
            total_variance[s, other] += summed(variance[s, other])
            total_variance[other, s] = total_variance[s, other]
