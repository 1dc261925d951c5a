"""Hand an `Integrand` without a law to the compiled kernels."""

from __future__ import annotations

from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from jmstats import compiled
from jmstats.common.arrays import Floats, packed
from jmstats.integration.modes import MODE_STEPS, SETTLED
from jmstats.integration.quadrature import NodeGroup, product_axes


class Fused(NamedTuple):
    """As a `CentredIntegrand`, but the kernels work out its hazards as they go."""

    weights: Floats  # (T, n)
    loadings: Floats  # (T, q)
    centre: Floats
    factor: Floats
    log_scale: Floats
    slope: Floats
    curvature: Floats
    difficulty: Floats  # (2, d, n), if it was asked for

    @classmethod
    def at_modes(cls, integrand: Any, start: Floats | None, with_difficulty: bool = False) -> Fused:
        (q, n), axes, d = integrand.linear.shape, integrand.loadings, integrand.loadings.rank
        start = np.zeros((q, n)) if start is None else start
        own = integrand.precision, integrand.linear, integrand.weights, start, axes.basis
        given = tuple(map(packed, (*own, axes.matrix @ axes.basis[:, :d])))
        shapes = (q,), (q, q), (), (d,), (d, d), (2 * with_difficulty, d)
        found = [np.empty((*shape, n)) for shape in shapes]
        compiled.kernels().centre_at_modes(*given, MODE_STEPS, SETTLED, *found)
        found[2] += integrand.log_factor
        return cls(given[2], packed(axes.matrix), *found)

    def moments(self, groups: tuple[NodeGroup, ...]) -> list[Any]:
        """The first fields of `Moments`."""
        (n_terms, q), n = self.loadings.shape, len(self.log_scale)
        found = [np.empty((*shape, n)) for shape in ((), (q,), (q, q), (n_terms,), (q, n_terms))]
        members = [np.arange(n) if isinstance(g.members, slice) else g.members for g in groups]
        bounds = np.array([0, *accumulate(map(len, members))], np.intp)
        rules = product_axes(tuple(group.orders for group in groups))
        compiled.kernels().sum_over_nodes(
            np.concatenate(members), bounds, *rules, *self[:-1], *found
        )
        return found
