"""Nodes and weights for averaging a risk over each subject's posterior.

A fit's rules need only integrate the posterior. These must also follow survival to any later
time, exp(-A exp(s x)) for every A, so each axis gets the nodes that its loading s calls for.
A subject's nodes depend on that subject alone.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from jmstats.common.algebra import apply, mix
from jmstats.common.arrays import Floats, Ints
from jmstats.integration.general import (
    MOST_PRODUCT_DIMENSIONS,
    GeneralIntegrand,
    normalised,
    points_for,
)
from jmstats.integration.modes import by_window
from jmstats.integration.points import SobolPoints
from jmstats.integration.posterior import (
    CentredIntegrand,
    Integrand,
    Nodes,
    centred_at_mode,
    distant_start,
)
from jmstats.integration.quadrature import Resolution, product_grid
from jmstats.integration.variance_effect import VarianceIntegrand
from jmstats.integration.visit_integrand import VisitIntegrand

AnyIntegrand = Integrand | VarianceIntegrand | VisitIntegrand | GeneralIntegrand

_HERMITE = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 19)
_EVEN = (31, 41, 55, 75, 101, 141, 201, 281, 401)  # even spacing follows a steep fall better
_LADDER = np.array(_HERMITE + _EVEN)
LARGEST_LOG_RATE = 80.0  # beyond this an event is certain; squares of rates must stay finite
_REACH = 7.5
_SPREADS = 2.0 ** np.arange(-10, 4.6, 0.25)
_MOST_NODES = 50_000  # for one subject
_NODES_AT_ONCE = 100_000
_TERMS_AT_ONCE = 400_000
_LEAST_VARIANCE_INDEX = _HERMITE.index(5)
_SKEW_MARGIN = 100.0


@dataclass(frozen=True)
class WeightedNodes:
    """N nodes of some of a block's subjects. A subject's weights sum to about 1 over all parts."""

    owner: Ints  # (N,)
    weight: Floats  # (N,)
    relative: Floats  # (N,) the weight over the mean of its subject's
    effects: Floats  # (q, N) u, at its mean in the directions that no hazard sees


def place_nodes(
    integrand: AnyIntegrand, error: float, skewed: bool = False
) -> Iterator[WeightedNodes]:
    """Yield nodes in parts of bounded size, for risks that are off by at most about `error`.

    Recurrences and laws make a posterior more `skewed`, which the lowest orders miss, and a count
    of events draws on its far tail. Such a one gets more nodes for both.
    """
    waiting: list[WeightedNodes] = []
    for part in _parts(integrand, error, skewed):
        waiting.append(part)
        if sum(len(part.owner) for part in waiting) >= _NODES_AT_ONCE:
            yield _joined(waiting)
            waiting = []
    if waiting:
        yield _joined(waiting)


def first_nodes(integrand: AnyIntegrand) -> Any:
    """What a first `integrate` of new subjects should take as its previous nodes."""
    start = distant_start(integrand) if isinstance(integrand, Integrand) else None
    return None if start is None else Nodes(start, ())


def _joined(parts: list[WeightedNodes]) -> WeightedNodes:
    fields = zip(*(vars(part).values() for part in parts), strict=True)
    owner, weight, relative, effects = (np.concatenate(field, axis=-1) for field in fields)
    return WeightedNodes(owner, weight, relative, effects)


def _parts(integrand: AnyIntegrand, error: float, skewed: bool) -> Iterator[WeightedNodes]:
    if isinstance(integrand, GeneralIntegrand):
        yield from _in_all_dimensions(integrand, error, skewed)
        return
    if isinstance(integrand, VisitIntegrand):
        yield from _with_visits(integrand, error, skewed)
        return
    if isinstance(integrand, Integrand):
        n = integrand.linear.shape[1]
        yield from _around(
            centred_at_mode(integrand, distant_start(integrand)),
            np.zeros(n),
            np.ones(n),
            error,
            skewed,
        )
        return
    centre, width, log_peak, spread = _variance_mode(integrand)
    indices = np.maximum(_order_indices(spread, error, skewed), _LEAST_VARIANCE_INDEX + 2 * skewed)
    sizes = _LADDER[indices]
    owners = np.repeat(np.arange(len(sizes)), sizes)
    in_ladder = np.arange(len(owners)) + (np.cumsum(_LADDER)[indices] - np.cumsum(sizes))[owners]
    x, log_weight = np.hstack([_rule(size) for size in _LADDER.tolist()])[:, in_ladder]
    step = max(_TERMS_AT_ONCE // (4 * len(integrand.weights)), 16)
    for begin in range(0, len(owners), step):
        part = slice(begin, begin + step)
        owner = owners[part]
        first = centre[owner] + width[owner] * x[part]
        centred, log_density = _given(integrand.take(owner), first[None])
        log_share = log_weight[part] + log_density[0] - log_peak[owner]
        for nodes in _around(centred, log_share, sizes[owner].astype(float), error, skewed):
            effects = np.vstack([first[nodes.owner], nodes.effects])
            yield WeightedNodes(owner[nodes.owner], nodes.weight, nodes.relative, effects)


class _Product(NamedTuple):
    """A `NodeSet` from the results of `_grid`."""

    x: Floats
    log_weight: Floats

    @property
    def size(self) -> int:
        return len(self.x)

    def of(self, subjects: Ints | slice) -> tuple[Floats, Floats]:
        return np.vstack([np.ones(self.size), self.x.T])[None], self.log_weight[None]


def _in_all_dimensions(
    integrand: GeneralIntegrand, error: float, skewed: bool
) -> Iterator[WeightedNodes]:
    (n, q), basis = integrand.shape, integrand.placed(None, True)[0]
    sets: list[tuple[Ints, Any]]
    if q > MOST_PRODUCT_DIMENSIONS:
        sets = [(np.arange(n), SobolPoints.shifted(points_for(Resolution(error)), q, None))]
    else:
        slopes = integrand.hazards.slopes(basis[..., :1]).reshape(n, -1, q)
        spread = np.nan_to_num(np.abs(slopes @ basis[..., 1:]).max(axis=1)).T
        is_curved = integrand.visits or integrand.variances or integrand.hazards.curves
        least = _HERMITE.index(19 if is_curved else 8)
        indices = np.maximum(_order_indices(spread, error, skewed), least)
        rules, chosen = np.unique(indices, axis=1, return_inverse=True)
        members = (np.flatnonzero(chosen.ravel() == j) for j in range(rules.shape[1]))
        sets = [
            (own, _Product(*_grid(tuple(r))))
            for own, r in zip(members, rules.T.tolist(), strict=True)
        ]
    for own, nodes in sets:
        for part, x, log_weight, _ in integrand.take(own).weighted(basis[own], nodes):
            weight = normalised(log_weight)[0]
            subject, node = np.nonzero(weight * nodes.size > error / 1e4)
            effects, weight = (basis[own[part]] @ x)[subject, :, node].T, weight[subject, node]
            yield WeightedNodes(own[part][subject], weight, weight * nodes.size, effects)


def _with_visits(integrand: VisitIntegrand, error: float, skewed: bool) -> Iterator[WeightedNodes]:
    centred = integrand.centred()
    rest, least = centred.rest, error / (1e4 if skewed else 10)
    spread = np.abs(rest.loadings).max(axis=0)
    for own, grid, weight in centred.weights(error / (_SKEW_MARGIN if skewed else 1), spread):
        subject, node = np.nonzero(weight.T * len(weight) > least)
        owner, weight = own[subject], weight[node, subject]
        factor = rest.factor[:, : len(spread)].take(owner, axis=2)
        effects = rest.centre.take(owner, axis=1) + apply(factor, grid.nodes[node].T)
        yield WeightedNodes(owner, weight, weight * len(grid.nodes), effects)


def _around(
    centred: CentredIntegrand, log_share: Floats, copies: Floats, error: float, skewed: bool
) -> Iterator[WeightedNodes]:
    """Put a product rule around each mode. One of a subject's `copies` has `log_share` (n,)."""
    rank, n = centred.slope.shape
    if rank == 0:
        weight = np.exp(log_share)
        yield WeightedNodes(np.arange(n), weight, weight * copies, centred.centre)
        return
    # Where past hazards supply much of the curvature, the tail towards low risk is that much wider.
    widening = np.sqrt(np.clip(-2 * np.einsum("aan->an", centred.curvature), 1 / 16, 1.0))
    indices = _order_indices(np.abs(centred.loadings).max(axis=0) / widening, error, skewed)
    shape, least = (len(_LADDER),) * rank, error / (1e4 if skewed else 10)
    codes = np.ravel_multi_index(tuple(indices), shape)
    law, at_centre = centred.law, centred.at_centre
    # A hazard that overflowed has already lost its subject, by `at_centre`.
    accrued = (np.abs(centred.hazards) > 0).any(axis=1)
    past = np.flatnonzero(accrued | (law is not None and law.n_windows > 1))
    for code in np.unique(codes):
        x, log_weight = _grid(tuple(map(int, np.unravel_index(code, shape))))
        monomials = np.hstack([x, (x[:, :, None] * x[:, None]).reshape(len(x), -1)])
        members = np.flatnonzero(codes == code)
        width = max(min(_NODES_AT_ONCE, _TERMS_AT_ONCE // max(len(past), 1)) // len(x), 1)
        for begin in range(0, len(members), width):
            own = members[begin : begin + width]
            curvature = centred.curvature.take(own, axis=2).reshape(rank * rank, -1)
            density = monomials @ np.vstack([centred.slope.take(own, axis=1), curvature])
            hazards = centred.hazards.take(own, axis=1)[past]
            relative_hazards = np.exp(
                np.minimum(x @ centred.loadings.take(own, axis=2)[past], 300.0)
            )
            # An interpolated hazard can turn negative far in the tails, where it must not win.
            terms = by_window(hazards, law), by_window(relative_hazards, law)
            sums = np.maximum(np.einsum("wtn,wtmn->wmn", *terms), 0.0)
            density -= sums[0] if law is None else law.take(own).at(sums)[0]
            density += log_weight[:, None] + (at_centre[own] + log_share[own])
            weight = np.exp(density.T)
            relative = (weight * (len(x) * copies[own, None])).ravel()
            effects = mix(x, centred.factor[:, :rank].take(own, axis=2).swapaxes(0, 1))
            effects += centred.centre.take(own, axis=1)
            effects = effects.transpose(1, 2, 0).reshape(len(centred.centre), -1)
            kept = np.flatnonzero((relative > least) & (relative < np.inf))
            yield WeightedNodes(
                own[kept // len(x)], weight.ravel()[kept], relative[kept], effects.take(kept, 1)
            )


def _given(
    integrand: VarianceIntegrand, first: Floats, near: Floats | None = None
) -> tuple[CentredIntegrand, Floats]:
    """The integrands at values (M, n) of u[0], and Laplace's approximation to its log density."""
    given = integrand.given(first)
    centred = centred_at_mode(given, distant_start(given, near))
    return centred, (centred.log_scale - centred.at_centre).reshape(first.shape)


def _variance_mode(integrand: VarianceIntegrand) -> tuple[Floats, Floats, Floats, Floats]:
    """Find u[0]'s mode, width and log density there, and how much a width moves the log hazards.

    Each is (n,). Every step fits a parabola through three points, a width apart.
    """
    n = len(integrand.counts)
    centre, log_peak, spread = np.zeros(n), np.zeros(n), np.zeros(n)
    width = (1 + integrand.sd**2 * integrand.counts / 2) ** -0.5
    own, longest = np.arange(n), 2 / max(abs(integrand.sd), 0.5)
    near = None
    for _ in range(100):
        first = centre[own] + width[own] * np.array([[-1.0], [0.0], [1.0]])
        centred, (below, middle, above) = _given(integrand.take(own), first, near)
        bend = np.maximum(2 * middle - below - above, width[own] ** 2 / 2)
        step = np.clip(width[own] * (above - below) / (2 * bend), -longest, longest)
        effects = np.vstack([first.ravel(), centred.centre]).reshape(-1, *first.shape)
        moved = np.abs(integrand.loadings @ (effects[:, 2] - effects[:, 0])).max(axis=0) / 2
        spread[own] = np.maximum(moved, abs(integrand.sd) * width[own]) / np.sqrt(bend)
        log_peak[own] = middle
        unsettled = np.abs(step) / width[own] + np.abs(np.log(bend)) > 0.5
        centre[own] += step
        width[own] /= np.minimum(np.sqrt(bend), 10.0)
        own, near = own[unsettled], centred.centre[:, np.tile(unsettled, 3)]
        if not len(own):
            break
    return centre, width, log_peak, spread


@cache
def _rule(size: int) -> Floats:
    """Nodes and log weights (2, size) for ∫ f(x) dx / √(2π)."""
    if size in _HERMITE:
        grid = product_grid((size,))
        return np.array([grid.nodes[:, 0], grid.log_weight])
    x = np.linspace(-_REACH, _REACH, size)
    return np.array([x, np.full(size, np.log((x[1] - x[0]) / np.sqrt(2 * np.pi)))])


@lru_cache(maxsize=256)
def _grid(wanted: tuple[int, ...]) -> tuple[Floats, Floats]:
    """The nodes (M, d) and log weights (M,) of the product of the rules at some indices."""
    indices = list(wanted)
    while math.prod(_LADDER[indices].tolist()) > _MOST_NODES:
        indices[indices.index(max(indices))] -= 1
    sizes = _LADDER[indices].tolist()
    index = np.indices(sizes).reshape(len(sizes), -1)
    picked = np.array([_rule(size)[:, at] for size, at in zip(sizes, index, strict=True)])
    return picked[:, 0].T.copy(), picked[:, 1].sum(axis=0)


def _order_indices(spread: Floats, error: float, skewed: bool) -> Ints:
    """The lowest indices whose rules follow survival with these loadings."""
    needed = np.minimum((_rule_errors() > error).sum(axis=0), len(_LADDER) - 1)
    if skewed:
        finer = (_rule_errors() > error / _SKEW_MARGIN).sum(axis=0)
        needed = np.maximum(needed, np.minimum(finer, len(_HERMITE) - 1))
    return np.asarray(needed[np.minimum(np.searchsorted(_SPREADS, spread), len(_SPREADS) - 1)])


@cache
def _rule_errors() -> Floats:
    """The worst error (orders, spreads) of E[exp(-A exp(s x))] over A, for standard normal x."""
    log_hazard = (1 + _SPREADS[:, None]) * np.linspace(-1.5, 1.5, 22)

    def survival(size: int) -> Floats:
        x, log_weight = _rule(size)
        hazard = np.exp(log_hazard)[:, :, None] * np.exp(_SPREADS[:, None, None] * x)
        return np.asarray(np.exp(-np.minimum(hazard, 50.0)) @ np.exp(log_weight - x**2 / 2))

    exact = survival(601)
    errors = np.array([np.abs(survival(size) - exact).max(axis=1) for size in _LADDER.tolist()])
    return np.maximum.accumulate(np.maximum.accumulate(errors[::-1])[::-1], axis=1)
