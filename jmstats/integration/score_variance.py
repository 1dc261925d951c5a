"""The posterior variance of the complete data's scores, for Louis's formula (1982).

The posterior is an `Integrand` without a law, with one term for each of K causes. With v = u less
the mode and e_k = exp(N_k u), each score is a constant plus a sum of multiples of F features:

    v,    the lower triangle of vv',    e_k less its value at the mode,    e_k v.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jmstats import compiled
from jmstats.common.algebra import apply
from jmstats.common.arrays import Floats, Ints, packed
from jmstats.integration.fused import Fused
from jmstats.integration.posterior import Integrand, Nodes, centred_at_mode
from jmstats.integration.quadrature import product_grid

MOST_EFFECTS = 3  # with more, the features and the nodes cost more than differences of passes
_LEAST_ORDER = 4  # the features' products have degree 4
_NORMAL_ORDER = 3  # exact along an axis that no hazard sees
_CACHE_NUMBERS = 200_000
_LARGEST_EXPONENT = 300.0


class Scores:
    """S scores of n subjects, as the `coefficients` (entries, n) of some features in each."""

    def __init__(self, integrand: Integrand, nodes: Nodes, size: int) -> None:
        self.integrand, self.groups, self.size = integrand, nodes.groups, size
        (n_causes, q), is_fused = integrand.loadings.matrix.shape, compiled.kernels()
        placed: Any = (Fused.at_modes if is_fused else centred_at_mode)(integrand, nodes.mode)
        self.centre, self.factor = placed.centre, placed.factor
        self.relative = compiled.exp(integrand.loadings.matrix @ self.centre)
        self.pairs = np.tril_indices(q)
        self.hazards = q + len(self.pairs[0]) + np.arange(n_causes)  # places among the features
        self.tilts = self.hazards[-1] + 1 + np.arange(n_causes * q).reshape(n_causes, q)
        self._entries: list[tuple[Ints, Ints, Floats]] = []

    def add(self, scores: Any, features: Any, coefficients: Floats) -> None:
        """Give some scores multiples (..., n) of some features, each once. The three broadcast."""
        rows, columns = np.broadcast_arrays(scores, features)
        own = np.broadcast_to(coefficients, (*rows.shape, self.centre.shape[1]))
        self._entries.append((rows.ravel(), columns.ravel(), own.reshape(rows.size, own.shape[-1])))

    def of_quadratic(self, linear: Floats, square: Floats) -> Floats:
        """The coefficients of the first features in linear'v + v' square v."""
        both = (square + square.swapaxes(0, 1))[self.pairs]
        both[self.pairs[0] == self.pairs[1]] /= 2
        return np.concatenate([linear, both])

    def variance(self) -> ScoreVariance:
        integrand, (n_causes, n) = self.integrand, self.relative.shape
        gradient = integrand.linear - apply(integrand.precision, self.centre)
        quadratic = self.of_quadratic(gradient, -0.5 * integrand.precision)
        density = np.concatenate([quadratic, -integrand.weights, np.zeros((self.tilts.size, n))])
        entries = [np.concatenate(each) for each in zip(*self._entries, strict=True)]
        shapes = density.shape, (n_causes, self.size, n), (n_causes, n_causes, n)
        found = ScoreVariance(*map(np.zeros, (*shapes, (self.size, self.size))))
        given = packed(integrand.loadings.matrix), self.factor, self.relative, density, *entries
        kernels = compiled.kernels()
        for group in self.groups:
            orders = [max(order, _LEAST_ORDER) for order in group.orders]
            orders += [_NORMAL_ORDER] * (len(self.centre) - len(orders))
            members, rule = np.arange(n)[group.members], _one_of_each_pair(tuple(orders))
            (kernels.score_variances if kernels else _add_group)(members, *rule, *given, *found)
        return found


class ScoreVariance(NamedTuple):
    means: Floats  # (F, n) of the features
    with_hazards: Floats  # (K, S, n) Cov[e, scores]
    of_hazards: Floats  # (K, K, n) Var[e]
    total: Floats  # (S, S) Var[scores], summed over the subjects


def _one_of_each_pair(orders: tuple[int, ...]) -> tuple[Floats, Floats]:
    """Half a product rule's nodes and log weights. The origin is its own mirror image."""
    grid = product_grid(orders)
    nodes = grid.nodes[: (len(grid.nodes) + 1) // 2]
    log_weights = grid.log_weight[: len(nodes)].copy()
    log_weights[-1] -= np.log(2) * (len(grid.nodes) % 2)
    return packed(nodes), log_weights


def _add_group(members: Ints, nodes: Floats, log_weights: Floats, *arrays: Any) -> None:
    """What the kernel `score_variances` does, with the subjects first."""
    loadings, factor, relative, density, rows, columns, coefficients = arrays[:7]
    found, (n_causes, q) = ScoreVariance(*arrays[7:]), loadings.shape
    x = np.vstack([nodes, -nodes]).T
    log_weights = np.tile(log_weights, 2)
    pairs = np.tril_indices(q)
    hazards = q + len(pairs[0]) + np.arange(n_causes)
    width = max(_CACHE_NUMBERS // (len(density) * len(log_weights)), 1)
    for own in (members[start : start + width] for start in range(0, len(members), width)):
        v, at_mode = factor[..., own].transpose(2, 0, 1) @ x, relative.T[own, :, None]
        e = at_mode * np.exp(np.clip(loadings @ v, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        tilted = (e[:, :, None] * v[:, None]).reshape(len(own), n_causes * q, -1)
        features = np.hstack([v, v[:, pairs[0]] * v[:, pairs[1]], e - at_mode, tilted])
        weights = np.exp(density.T[own, None] @ features + log_weights)
        weighted = features * (weights / weights.sum(axis=2, keepdims=True))
        means = weighted.sum(axis=2)
        covariance = weighted @ features.swapaxes(1, 2) - means[:, None] * means[..., None]
        scores = np.zeros((len(own), len(found.total), len(density)))
        scores[:, rows, columns] = coefficients[:, own].T
        with_features = scores @ covariance
        found.means[:, own], found.with_hazards[..., own] = means.T, with_features[..., hazards].T
        found.of_hazards[..., own] = covariance[:, hazards[:, None], hazards].T
        found.total[:] += np.tensordot(with_features, scores, ([0, 2], [0, 2]))
