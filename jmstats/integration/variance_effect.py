"""Integrate over a subject's own residual variance, exp(τ'v + ω) with ω = sd · u[0].

Given u[0] the model is the ordinary one, so one adaptive dimension wraps its integral.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jmstats.common.algebra import inner, product, solve, transpose
from jmstats.common.arrays import Floats, Ints
from jmstats.compiled import exp
from jmstats.integration.posterior import Integrand, Loadings, Moments, Nodes, WeightedMoments
from jmstats.integration.quadrature import Resolution, order_for_all, product_grid
from jmstats.submodels.outcomes import EventLaw

_RECENTRINGS = 8


@dataclass(frozen=True)
class VarianceIntegrand:
    """A block's posteriors, when u[0] also scales the residual variance."""

    precision: Floats  # (q, q, n) at ω = 0 the weighted sum of squared residuals is
    linear: Floats  # (q, n)      squares - 2 linear'u + u' precision u
    squares: Floats  # (n,)
    counts: Floats  # (n,) of measurements
    event_loadings: Floats  # (q, n)
    weights: Floats  # (T, n)
    sd: float
    loadings: Floats  # (T, q)
    law: EventLaw | None = None

    def take(self, subjects: Ints) -> VarianceIntegrand:
        *by_subject, sd, loadings, law = vars(self).values()
        taken = (part[..., subjects] for part in by_subject)
        return VarianceIntegrand(*taken, sd, loadings, law and law.take(subjects))  # type: ignore[call-arg]

    def given(self, first: Floats) -> Integrand:
        """Fix u[0] at M values a subject (M, n): the integrand in u[1:] of the M·n pairs."""
        size, rest = first.size, len(self.linear) - 1
        weight = exp(-self.sd * first)
        precision = self.precision[1:, 1:, None] * weight
        np.einsum("aamn->amn", precision)[:] += 1.0
        linear = self.precision[1:, 0, None] * first
        np.subtract(self.linear[1:, None], linear, out=linear)
        linear *= weight
        linear += self.event_loadings[1:, None]
        squares = self.squares + first * (first * self.precision[0, 0] - 2 * self.linear[0])
        log_factor = first * (self.event_loadings[0] - (first + self.counts * self.sd) / 2)
        log_factor -= weight * squares / 2
        weights = exp(self.loadings[:, :1, None] * first, overwrite=True)
        weights *= self.weights[:, None]
        return Integrand(
            precision.reshape(rest, rest, size),
            linear.reshape(rest, size),
            weights.reshape(-1, size),
            Loadings.of(self.loadings[:, 1:]),
            log_factor.ravel(),
            self.law and self.law.take(np.arange(size) % first.shape[1]),
        )

    def expected_squares(self, total: Floats | float, mean: Floats, second: Floats) -> Floats:
        """Of the residuals at ω = 0, from `_moments_under` some weights."""
        curved = np.einsum("abn,abn->n", self.precision, second)
        return np.asarray(self.squares * total - 2 * inner(self.linear, mean) + curved)

    def integrate(
        self, previous: VarianceNodes | None, resolution: Resolution | None
    ) -> tuple[Moments, VarianceNodes]:
        """Place the nodes of u[0] by its posterior mean and SD, until those settle."""
        nodes = previous or VarianceNodes(*_first_guess(self), 0, None)
        for attempt in range(_RECENTRINGS):
            if resolution is not None:
                steepest = max(abs(self.sd), np.abs(self.loadings[:, 0]).max())
                order = order_for_all(steepest * nodes.width, 1 - nodes.width**2, resolution)
                if order != nodes.order:
                    nodes = VarianceNodes(nodes.centre, nodes.width, order, None)
            found, inner_nodes = _integrate_at(self, nodes, resolution)
            centre = found.mean[0]
            width = np.sqrt(np.maximum(found.second[0, 0] - centre**2, nodes.width**2 / 4))
            moved = np.abs(centre - nodes.centre) / nodes.width
            unsettled = np.max(moved + np.abs(np.log(width / nodes.width)))
            if attempt == 0 and previous is not None and moved.max() > 2:
                centre, width = _first_guess(self)
            nodes = VarianceNodes(centre, width, nodes.order, inner_nodes)
            if not unsettled > 0.6:
                break
        return found, nodes


@dataclass(frozen=True)
class VarianceNodes:
    """Nodes for u[0] at centre + width · x, and those for the rest at each of them."""

    centre: Floats  # (n,)
    width: Floats  # (n,)
    order: int
    inner: Nodes | None

    @property
    def orders(self) -> list[tuple[int, ...]]:
        inner_orders = self.inner.orders if self.inner else []
        return [(self.order, *orders) for orders in inner_orders or [()]]

    def nodes(self) -> tuple[Floats, Floats]:
        """The values of u[0] and their log weights, each (M, n)."""
        grid = product_grid((self.order,))
        return self.centre + self.width * grid.nodes, np.log(self.width) + grid.log_weight[:, None]


def _first_guess(integrand: VarianceIntegrand) -> tuple[Floats, Floats]:
    """Approximate the mode and width of u[0] from the markers alone."""
    sd, counts = integrand.sd, integrand.counts
    first = np.zeros((1, len(counts)))
    for _ in range(6):
        given = integrand.given(first)
        mean, factor = solve(given.precision, given.linear)
        second = product(factor, transpose(factor)) + mean[:, None] * mean
        moments = _moments_under(exp(-sd * first), first, mean, second)
        squares = integrand.expected_squares(*moments)
        slope = sd * (squares - counts) / 2 - first
        # Averaging the observed and the expected curvature bounds the step.
        first = first + slope / (1 + sd**2 * (squares + counts) / 4)
    return first[0], (1 + sd**2 * np.maximum(counts - len(mean), 0) / 2) ** -0.5


def _average(values: Floats, weights: Floats) -> Floats:
    """Sum (..., M·n) over the nodes, with weights (M, n)."""
    by_node = values.reshape(*values.shape[:-1], *weights.shape)
    return np.asarray(np.einsum("...mn,mn->...n", by_node, weights))


def _moments_under(
    weights: Floats, first: Floats, mean: Floats, second: Floats
) -> tuple[Floats, Floats, Floats]:
    """Sum 1, u and uu' over the nodes, from u[0] (M, n) and the moments of u[1:] (..., M·n)."""
    tilted, q = weights * first, len(mean) + 1
    joined = np.empty((q, q, first.shape[1]))
    joined[0, 0], joined[1:, 1:] = inner(tilted, first), _average(second, weights)
    joined[0, 1:] = joined[1:, 0] = _average(mean, tilted)
    return weights.sum(axis=0), np.vstack([tilted.sum(axis=0), _average(mean, weights)]), joined


def _integrate_at(
    integrand: VarianceIntegrand, nodes: VarianceNodes, resolution: Resolution | None
) -> tuple[Moments, Nodes]:
    first, log_weight = nodes.nodes()
    moments, inner_nodes = integrand.given(first).integrate(nodes.inner, resolution)
    log_share = log_weight + moments.log_integral.reshape(first.shape)
    largest = log_share.max(axis=0)
    share = exp(log_share - largest)
    total = share.sum(axis=0)
    share /= total

    given, tilted_share = (first, moments.mean, moments.second), share * first
    _, mean, second = _moments_under(share, *given)
    scale = exp(-integrand.sd * first)
    squares = integrand.expected_squares(*_moments_under(tilted_share * scale, *given))
    sd_score = (squares - integrand.counts * mean[0])[None] / 2
    weighted = WeightedMoments(*_moments_under(share * scale, *given), sd_score)

    own = exp(integrand.loadings[:, :1, None] * first) * share  # (T, M, n)
    relative = moments.expected_relative_hazard.reshape(own.shape) * own
    rest = np.einsum("qtmn,tmn->qtn", moments.tilted_mean.reshape(-1, *own.shape), own)
    tilted = np.concatenate([np.einsum("tmn,mn->tn", relative, first)[None], rest])
    plain = largest + np.log(total), mean, second, relative.sum(axis=1), tilted
    return Moments(*plain, (weighted,)), inner_nodes
