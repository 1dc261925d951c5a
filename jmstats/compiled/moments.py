"""Posterior moments by product rules: `node_sums` and `summed_moments`, in one loop.

A hazard's exponential is a product of one for each axis. So a subject needs those along the axes
alone, and at each node only the density's. The first axis, which has most nodes, is the innermost.
"""

from __future__ import annotations

import numpy as np
from numba import types

from jmstats.common.arrays import Floats, Ints
from jmstats.compiled.compiling import helper, kernel, read, written
from jmstats.compiled.elementary import exp, log
from jmstats.compiled.lanes import WIDTH, Lanes
from jmstats.compiled.tiles import gather, matrix, run_of, scatter, vector

_LARGEST_EXPONENT = 600.0  # of a relative hazard, shared among its axes


@helper
def _add_floor(hazards: Lanes, loadings: Lanes, used: int) -> None:
    """Put the bound of `NodeTerms.of` after the `used` terms, whose loadings are (T, d)."""
    total = 0.0
    for t in range(used):
        total += hazards[t]
    total = max(total, 1e-300)
    hazards[used] = total / 2
    for a in range(loadings.shape[1]):
        mean, least, most = 0.0, np.inf, -np.inf
        for t in range(used):
            mean += hazards[t] * loadings[t, a]
            least, most = min(loadings[t, a], least), max(loadings[t, a], most)
        loadings[used, a] = min(max(mean / total, least), most)


@helper
def _next_group(members: Ints, groups: Ints, firsts: Ints) -> int:
    """Whose next member is first, so that all move through memory together; -1 at the end."""
    chosen = -1
    for group in range(len(firsts)):
        is_left = firsts[group] < groups[group + 1]
        if is_left and (chosen < 0 or members[firsts[group]] < members[firsts[chosen]]):
            chosen = group
    return chosen


@kernel(
    *(read(1, types.intp), read(1, types.intp), read(2, types.intp), read(2), read(2)),
    *(read(2), read(2)),
    *(read(2), read(3), read(1), read(2), read(3)),
    *(written(1), written(2), written(3), written(2), written(3)),
)
def sum_over_nodes(
    members: Ints,  # (n,) group by group, and ascending in each
    groups: Ints,  # (G + 1,) the bounds of each among those
    all_bounds: Ints,  # (G, d + 1) the bounds of each axis among a group's nodes
    all_nodes: Floats,  # (G, the most along all axes together)
    all_log_weights: Floats,
    all_weights: Floats,  # (T, n) H
    on_effects: Floats,  # (T, q) N
    centres: Floats,  # this and the next four as in `CentredIntegrand`
    factors: Floats,
    log_scales: Floats,
    slopes: Floats,
    curvatures: Floats,
    log_integrals: Floats,  # and these as in `Moments`
    means: Floats,
    seconds: Floats,
    expectations: Floats,
    tilted_means: Floats,
) -> None:
    (n_terms, q), d, most = on_effects.shape, len(slopes), all_nodes.shape[1]
    centre = vector(q)
    factor = matrix(q, q)
    level = vector(1)
    slope = vector(d)
    curvature = matrix(d, d)
    weights, relative, hazards = vector(n_terms), vector(n_terms), vector(n_terms + 1)
    loadings, along_axes = matrix(n_terms + 1, d), matrix(n_terms + 1, most)
    of_others, scaled = vector(n_terms + 1), vector(n_terms + 1)
    density, sloped = vector(most), vector(most)
    sums, tilts = matrix(1 + d, 1 + d), matrix(n_terms, 1 + d)
    mean, second, tilted, row = vector(q), matrix(q, q), matrix(q, n_terms), vector(q)
    terms, place, x = np.empty(n_terms, np.uintp), np.empty(d, np.intp), np.ones(1 + d)
    largest = _LARGEST_EXPONENT / max(d, 2)
    firsts = groups[:-1].copy()
    for _ in range(len(members)):
        group = _next_group(members, groups, firsts)
        if group < 0:
            break
        run = run_of(members, firsts[group], groups[group + 1])
        firsts[group] += WIDTH
        bounds, nodes, log_weights = all_bounds[group], all_nodes[group], all_log_weights[group]
        order = bounds[1]
        gather(weights, all_weights, run)
        gather(centre, centres, run)
        gather(factor, factors, run)
        gather(level, log_scales, run)
        gather(slope, slopes, run)
        gather(curvature, curvatures, run)

        # The terms that have weight for any of these subjects, along each axis.
        used, has_floor, at_centre = 0, False, 0.0
        for t in range(n_terms):
            if not any(~(weights[t] == 0.0)):
                continue
            for a in range(d):
                total = 0.0
                for b in range(q):
                    total += on_effects[t, b] * factor[b, a]
                loadings[used, a] = total
            total = 0.0
            for b in range(q):
                total += on_effects[t, b] * centre[b]
            relative[used] = exp(total)
            hazards[used] = weights[t] * relative[used]
            at_centre += hazards[used]
            has_floor |= any(weights[t] < 0.0)
            terms[used] = t
            used += 1
        if has_floor:
            _add_floor(hazards, loadings, used)
        for t in range(used + has_floor):
            for a in range(d):
                low, high = np.uintp(bounds[a]), np.uintp(bounds[a + 1] - 1)
                while low < high:  # the nodes are symmetric about 0
                    logged = min(max(loadings[t, a] * nodes[high], -largest), largest)
                    along_axes[t, high] = rising = exp(logged)
                    along_axes[t, low] = 1.0 / rising
                    low, high = low + np.uintp(1), high - np.uintp(1)
                if low == high:
                    along_axes[t, low] = 1.0

        for a in range(1 + d):
            for b in range(a + 1):
                sums[a, b] = 0.0
            for t in range(used):
                tilts[t, a] = 0.0
        for a in range(d):
            place[a] = bounds[a]
        while True:  # over the nodes of all axes but the first
            constant, rate = at_centre, slope[0]
            for t in range(used + has_floor):
                of_others[t] = 1.0
            for a in range(1, d):
                at = np.uintp(place[a])
                x[1 + a] = nodes[at]
                total = slope[a] + curvature[a, a] * nodes[at]
                for b in range(1, a):
                    total += curvature[a, b] * (2 * x[1 + b])
                constant += log_weights[at] + total * nodes[at]
                rate += curvature[a, 0] * (2 * nodes[at])
                for t in range(used + has_floor):
                    of_others[t] *= along_axes[t, at]

            for t in range(used + has_floor):
                scaled[t] = hazards[t] * of_others[t]
            mass, moment, square = 0.0, 0.0, 0.0
            for i in range(order):
                hazard = 0.0
                for t in range(used):
                    hazard += scaled[t] * along_axes[t, i]
                if has_floor:
                    hazard = max(hazard, scaled[used] * along_axes[used, i])
                quadratic = (rate + curvature[0, 0] * nodes[i]) * nodes[i] + log_weights[i]
                density[i] = here = exp(quadratic + constant - hazard)
                sloped[i] = here * nodes[i]
                mass += here
                moment += sloped[i]
                square += sloped[i] * nodes[i]
            sums[0, 0] += mass
            sums[1, 0] += moment
            sums[1, 1] += square
            for a in range(2, 1 + d):
                sums[a, 0] += mass * x[a]
                sums[a, 1] += moment * x[a]
                for b in range(2, a + 1):
                    sums[a, b] += mass * (x[a] * x[b])
            for t in range(used):
                mass, moment = 0.0, 0.0
                for i in range(order):
                    mass += density[i] * along_axes[t, i]
                    moment += sloped[i] * along_axes[t, i]
                mass *= of_others[t]
                tilts[t, 0] += mass
                tilts[t, 1] += moment * of_others[t]
                for a in range(2, 1 + d):
                    tilts[t, a] += mass * x[a]

            a = 1
            while a < d and place[a] == bounds[a + 1] - 1:
                place[a] = bounds[a]
                a += 1
            if a == d:
                break
            place[a] += 1

        # From x to u = centre + factor @ x.
        level[0] += log(sums[0, 0]) - at_centre
        share = 1.0 / sums[0, 0]
        for a in range(1, 1 + d):
            sums[a, 0] *= share
            for b in range(1, a + 1):
                sums[a, b] = sums[b, a] = sums[a, b] * share - sums[a, 0] * sums[b, 0]
        for a in range(q):
            total = centre[a]
            for b in range(d):
                total += factor[a, b] * sums[1 + b, 0]
                spread = 0.0
                for c in range(d):
                    spread += factor[a, c] * sums[1 + c, 1 + b]
                row[b] = spread
            for b in range(d, q):
                row[b] = factor[a, b]
            mean[a] = total
            for b in range(a + 1):
                spread = total * mean[b]
                for c in range(q):
                    spread += row[c] * factor[b, c]
                second[a, b] = second[b, a] = spread
        for t in range(n_terms):
            weights[t] = 1.0  # which no risk set reads
            for a in range(q):
                tilted[a, t] = mean[a]
        for t in range(used):
            scale = relative[t] * share
            weights[terms[t]] = tilts[t, 0] * scale
            for a in range(q):
                total = centre[a] * tilts[t, 0]
                for b in range(d):
                    total += factor[a, b] * tilts[t, 1 + b]
                tilted[a, terms[t]] = total * scale
        scatter(level, log_integrals, run)
        scatter(mean, means, run)
        scatter(second, seconds, run)
        scatter(weights, expectations, run)
        scatter(tilted, tilted_means, run)
