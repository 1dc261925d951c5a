"""The innermost loop: sums of a centred integrand over one product rule's nodes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jmstats.common.arrays import Floats, Ints
from jmstats.compiled import exp
from jmstats.integration.quadrature import Grid
from jmstats.submodels.outcomes import EventLaw

_CACHE_NUMBERS = 300_000  # at once over the nodes: cached, yet threads seldom wait for the GIL
_LARGEST_EXPONENT = 300.0
# The log densities (M, n), the relative hazards (T, M, n) and any law's derivatives (W, M, n).
AtNodes = tuple[Floats, Floats, Floats | None]


class NodeTerms(NamedTuple):
    """n subjects' log density at x: a quadratic, less the hazards' sum or its `law`."""

    coefficients: Floats  # (2 + d + d², n) of a grid's `exponents`
    hazards: Floats  # (W, T, n) at x = 0, by window
    loadings: Floats  # (T, d, n)
    floor: Floats | None  # (W, 1 + d, n) the coefficients of 1 and x in a bound on each sum's log
    law: EventLaw | None
    steepest: float  # of the loadings

    @classmethod
    def of(
        cls, coefficients: Floats, hazards: Floats, loadings: Floats, law: EventLaw | None
    ) -> NodeTerms:
        if not hazards.min() < 0:
            return cls(coefficients, hazards, loadings, None, law, np.abs(loadings).max())
        # An interpolated hazard can turn negative far in the tails, where it must not win. The
        # true one is a sum of exponentials, and so at least that of their mean exponent.
        total = np.maximum(hazards.sum(axis=1, keepdims=True), 1e-300)
        least, most = loadings.min(axis=0), loadings.max(axis=0)
        typical = np.einsum("wtn,tdn->wdn", hazards, loadings) / total
        typical = np.minimum(np.maximum(typical, least), most)
        floor = np.concatenate([np.log(total / 2), typical], axis=1)
        return cls(coefficients, hazards, loadings, floor, law, max(most.max(), -least.min()))

    def take(self, subjects: Ints | slice) -> NodeTerms:
        """Final terms that none of them has weight in are left out.

        Those who need many nodes tend to have left early, so that saves much.
        """
        if isinstance(subjects, slice):
            return self
        hazards = self.hazards.take(subjects, axis=2)
        used = int(np.flatnonzero(hazards.any(axis=(0, 2))).max(initial=0)) + 1
        return NodeTerms(
            self.coefficients.take(subjects, axis=1),
            hazards[:, :used],
            self.loadings[:used].take(subjects, axis=2),
            None if self.floor is None else self.floor.take(subjects, axis=2),
            self.law and self.law.take(subjects),
            self.steepest,
        )


def node_sums(grid: Grid, terms: NodeTerms, n_terms: int, near_mode: bool) -> Floats:
    """Sum (1, x, xx') and each of the W·`n_terms` exp(loadings x) (1, x) against the integrand.

    The last row is the log of a factor taken out of all the others. A term that was left out gets
    the sums of a constant.
    """
    sums, (_, used, n) = empty_sums(grid, terms, n_terms), terms.hazards.shape
    width = max(_CACHE_NUMBERS // (len(grid.nodes) * (used + 2 + 6 * (terms.law is not None))), 8)
    for start in range(0, n, width):
        part = slice(start, start + width)
        add_sums(sums, grid, part, log_densities(grid, terms, part), near_mode)
    return sums


def empty_sums(grid: Grid, terms: NodeTerms, n_terms: int) -> Floats:
    n_windows, _, n = terms.hazards.shape
    n_tilts = n_windows * n_terms * (1 + grid.nodes.shape[1])
    return np.zeros((grid.monomials.shape[1] + n_tilts + 1, n))


def log_densities(grid: Grid, terms: NodeTerms, part: slice) -> AtNodes:
    """For a `part` of the subjects. The densities include the rule's weights."""
    coefficients, hazards, loadings, floor, law, steepest = terms
    relative = grid.nodes @ loadings[:, :, part]
    if steepest * grid.reach > _LARGEST_EXPONENT:
        np.minimum(relative, _LARGEST_EXPONENT, out=relative)
    exp(relative, overwrite=True)
    hazard = np.einsum("wtn,tmn->wmn", hazards[..., part], relative)
    if floor is not None:
        least = grid.monomials[:, : floor.shape[1]] @ floor[..., part]
        np.minimum(least, _LARGEST_EXPONENT, out=least)
        np.maximum(hazard, exp(least, overwrite=True), out=hazard)
    loss, weights = (hazard[0], None) if law is None else law.take(part).at(hazard)
    density = grid.exponents @ coefficients[:, part]
    density -= loss
    return density, relative, weights


def add_sums(sums: Floats, grid: Grid, part: slice, at_nodes: AtNodes, near_mode: bool) -> None:
    """Fill in a part of `node_sums`. The log densities become the densities, in place."""
    density, relative, weights = at_nodes
    n_windows, n_monomials = 1 if weights is None else len(weights), grid.monomials.shape[1]
    linear, used = grid.monomials[:, : 1 + grid.nodes.shape[1]], len(relative)
    tilts = sums[n_monomials:-1].reshape(n_windows, -1, linear.shape[1], sums.shape[1])
    if not near_mode:
        sums[-1, part] = density.max(axis=0)
        density -= sums[-1, part]
    exp(density, overwrite=True)
    np.matmul(grid.monomials.T, density, out=sums[:n_monomials, part])
    for w, weighted in enumerate(density[None] if weights is None else weights * density):
        # The last window may overwrite the exponentials.
        tilted = np.multiply(relative, weighted, out=relative if w == n_windows - 1 else None)
        np.matmul(linear.T, tilted, out=tilts[w, :used, :, part])
    tilts[:, used:, :, part] = sums[: linear.shape[1], part]
