"""Posterior moments of the standardised random effects u (eq. 7).

For every model, a subject's posterior is proportional to

    exp(c'u - u'Au / 2 - Σ_t H_t exp(N_t u))

with T hazard terms, whose loadings N (T, q) all subjects share. Only the d = rank(N) directions
that the hazards see need quadrature. The others are normal given those.

A transformation or an interval has a `law`: a function of the sums over t in each of its windows,
which are equal runs of the terms, in place of the one sum.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jmstats import compiled
from jmstats.common.algebra import (
    apply,
    complete,
    congruence,
    eliminate,
    inner,
    log_determinant,
    mix,
    product,
    transpose,
)
from jmstats.common.arrays import Floats
from jmstats.integration.fused import Fused
from jmstats.integration.modes import by_window, find_mode
from jmstats.integration.node_sums import NodeTerms, node_sums
from jmstats.integration.quadrature import (
    NodeGroup,
    Resolution,
    choose_groups,
    difficulty,
    product_grid,
)
from jmstats.submodels.outcomes import EventLaw

_USUAL = Resolution(1e-6)
_LEVELS = (4, 8, 16, 28, 40, 52, 64, 76, 88, 100)  # log hazards, up to beyond the largest


@dataclass(frozen=True)
class Loadings:
    """N (T, q), with an orthogonal basis (q, q) whose first `rank` columns span its rows."""

    matrix: Floats
    basis: Floats
    rank: int

    @classmethod
    def of(cls, matrix: Floats, size: float | None = None) -> Loadings:
        """What is negligible beside `size`, by default its own, does not count."""
        # Principal axes put most of the spread on the first, so the others need few nodes.
        _, values, rotation = np.linalg.svd(matrix, full_matrices=len(matrix) < matrix.shape[1])
        return cls(matrix, rotation.T, int(np.count_nonzero(values > 1e-9 * (size or values[0]))))


@dataclass(frozen=True)
class Integrand:
    """The posteriors of n subjects, each times exp(log_factor)."""

    precision: Floats  # (q, q, n) A
    linear: Floats  # (q, n) c
    weights: Floats  # (T, n) H
    loadings: Loadings
    log_factor: Floats | float = 0.0  # (n,)
    law: EventLaw | None = None

    def integrate(
        self, previous: Nodes | None, resolution: Resolution | None
    ) -> tuple[Moments, Nodes]:
        """Use nodes centred and scaled at each subject's mode.

        With `resolution` None the previous orders are kept, so that the result varies smoothly.
        """
        rank, start = self.loadings.rank, previous.mode if previous else None
        groups = previous.groups if previous and resolution is None and rank else ()
        chooses = rank > 0 and not (groups and len(groups[0].orders) == rank)
        n_terms, resolution = len(self.weights), resolution or _USUAL
        if rank and self.law is None and compiled.kernels():
            fused = Fused.at_modes(self, start, chooses)
            if chooses:
                groups = choose_groups(fused.difficulty, n_terms, resolution)
            return Moments(*fused.moments(groups)), Nodes(fused.centre, groups)
        centred = centred_at_mode(self, start)
        if chooses:
            powers = difficulty(centred.as_if_plain(), centred.loadings)
            groups = choose_groups(powers, n_terms, resolution)
        return moments(centred, groups), Nodes(centred.centre, groups)


@dataclass(frozen=True)
class CentredIntegrand:
    """The integrand in coordinates x, with u = centre + factor @ x.

    x[d:] is standard normal, and x[:d] has the log density
    log_scale + slope'x + x' curvature x - Σ_t weights_t relative_t exp(loadings_t x).
    """

    centre: Floats  # (q, n)
    factor: Floats  # (q, q, n)
    log_scale: Floats  # (n,)
    slope: Floats  # (d, n)
    curvature: Floats  # (d, d, n)
    relative: Floats  # (T, n) exp(N centre)
    hazards: Floats  # (T, n) H exp(N centre)
    loadings: Floats  # (T, d, n)
    law: EventLaw | None

    @cached_property
    def at_centre(self) -> Floats:
        """What the hazards take from the log density at x = 0: (n,)."""
        if self.law is None:
            return np.asarray(self.hazards.sum(axis=0))
        return self.law.at(by_window(self.hazards, self.law).sum(axis=1))[0]

    def as_if_plain(self) -> Floats:
        """Hazards (T, n) whose plain sum would need about as many nodes as the law does."""
        if self.law is None:
            return self.hazards
        hazards = by_window(self.hazards, self.law)
        sums = np.abs(hazards.sum(axis=1))
        weights = np.maximum(self.law.at(sums)[1], 1 / (1 + sums))
        return np.asarray(hazards * weights[:, None]).reshape(self.hazards.shape)


class WeightedMoments(NamedTuple):
    """Posterior moments weighted by s = exp(-ω), a subject's own factor on the precision."""

    total: Floats | float  # (n,) E[s]
    mean: Floats  # (q, n) E[s u]
    second: Floats  # (q, q, n) E[s uu']
    sd_score: Floats  # (k, n) of ω's loadings on the first k of u


class VisitMeans(NamedTuple):
    """Posterior means of the derivatives of the log densities f of one marker's N visits."""

    slope: Floats  # (N,) E[f'], by η
    tilted: Floats  # (q, N) E[f' u]
    by_extra: Floats  # (S, N)


@dataclass(frozen=True)
class Moments:
    """Posterior expectations for n subjects."""

    log_integral: Floats  # (n,) of the integrand, over √(2π)^q
    mean: Floats  # (q, n) E[u]
    second: Floats  # (q, q, n) E[uu']
    # With w the derivative of minus a law's log by the sum that holds t, and otherwise 1:
    expected_relative_hazard: Floats  # (T, n) E[w exp(N_t u)]
    # (q, T, n) E[u w exp(N_t u)]. After u come g, g' and g'u for each term on the response scale.
    tilted_mean: Floats
    of_variances: tuple[WeightedMoments, ...] = ()  # for each marker with a variance effect
    of_visits: tuple[VisitMeans, ...] = ()  # for each marker whose visits are terms
    at_events: tuple[Floats, ...] = ()  # for each such term (1 + q, 2, n): (1, u) times g and g'


@dataclass(frozen=True)
class Nodes:
    """Where one pass put a block's nodes, for the next to start from."""

    mode: Floats  # (q, n)
    groups: tuple[NodeGroup, ...]

    @property
    def orders(self) -> list[tuple[int, ...]]:
        return [node_group.orders for node_group in self.groups]


@dataclass(frozen=True)
class Marginal:
    """An integrand along its axes, with those that need no nodes integrated out."""

    integrand: Integrand
    eliminated: tuple[Floats, Floats]  # as `complete` reads them
    precision: Floats  # (d, d, n)
    linear: Floats  # (d, n)
    loadings: Floats  # (T, d)

    def along(self, point: Floats | None) -> Floats:
        """The coordinates (d, n) of u (q, n), or of 0."""
        basis = self.integrand.loadings.basis[:, : len(self.linear)]
        return np.zeros(self.linear.shape) if point is None else basis.T @ point

    def centred(self, mode: Floats, root: Floats, turned: Floats | None = None) -> CentredIntegrand:
        """In coordinates x that put the d axes at mode + root @ x, for a triangular `root`.

        One that is `turned` by a rotation may take its place.
        """
        integrand, (precision, linear), rank = self.integrand, self.eliminated, len(mode)
        centre, factor = np.empty(linear.shape), np.zeros(precision.shape)
        log_volume, root = log_determinant(root), root if turned is None else turned
        centre[:rank], factor[:rank, :rank] = mode, root
        complete(precision, linear, centre, factor, rank)
        log_scale = log_volume + log_determinant(factor[rank:, rank:]) + integrand.log_factor
        if rank < len(linear):
            standardised = linear[rank:] * np.einsum("aan->an", factor)[rank:]
            log_scale += 0.5 * (standardised**2).sum(axis=0)
        head = _substitute(
            self.precision, self.linear, integrand.weights, self.loadings, mode, root
        )
        basis = integrand.loadings.basis
        placed = basis @ centre, mix(basis, factor)
        return CentredIntegrand(*placed, log_scale + head[0], *head[1:], integrand.law)


def marginal(integrand: Integrand) -> Marginal:
    basis, rank = integrand.loadings.basis, integrand.loadings.rank
    precision, linear = congruence(basis.T, integrand.precision), basis.T @ integrand.linear
    eliminate(precision, linear, rank)
    seen = precision[:rank, :rank], linear[:rank], integrand.loadings.matrix @ basis[:, :rank]
    return Marginal(integrand, (precision, linear), *seen)


def centred_at_mode(integrand: Integrand, start: Floats | None = None) -> CentredIntegrand:
    """Centre the coordinates at the mode, sought from `start` (q, n), with unit curvature."""
    seen = marginal(integrand)
    if not len(seen.linear):
        return seen.centred(seen.linear, seen.precision)
    density = seen.precision, seen.linear, integrand.weights, seen.loadings, integrand.law
    return seen.centred(*find_mode(*density, seen.along(start)))


def distant_start(integrand: Integrand, near: Floats | None = None) -> Floats | None:
    """Where (q, n) to seek the modes from, if some subject has survived an enormous hazard.

    Newton's method would lose the prior's curvature in rounding, so the hazard is raised by steps,
    unless the modes (q, n) of a `near` integrand are known.
    """
    size = np.log(np.abs(integrand.weights).max(axis=0) + 1e-300)
    own = np.flatnonzero(size > _LEVELS[1])
    if not len(own):
        return None
    if near is not None:
        return near * (size > _LEVELS[1])
    start, mode = np.zeros((2, *integrand.linear.shape))
    for before, level, after in zip((-np.inf, *_LEVELS), _LEVELS, _LEVELS[1:], strict=False):
        own = own[size[own] > level]
        if not len(own):
            break
        milder = Integrand(
            loadings=integrand.loadings,
            precision=integrand.precision[:, :, own],
            linear=integrand.linear[:, own],
            weights=integrand.weights[:, own] * np.exp(level - size[own]),
            law=integrand.law and integrand.law.take(own),
        )
        found = centred_at_mode(milder, start[:, own]).centre
        # The mode moves nearly in proportion to the log hazard.
        ahead = (np.minimum(after, size[own]) - level) / (level - before)
        start[:, own], mode[:, own] = found + (found - mode[:, own]) * ahead, found
    return start


def centred_at(integrand: Integrand, centre: Floats, factor: Floats) -> CentredIntegrand:
    """Use given coordinates in all q dimensions, as the paper's two rules do (eq. 9, 13)."""
    head = _substitute(
        integrand.precision,
        integrand.linear,
        integrand.weights,
        integrand.loadings.matrix,
        centre,
        factor,
    )
    log_scale = np.linalg.slogdet(np.moveaxis(factor, 2, 0))[1] + integrand.log_factor
    return CentredIntegrand(centre, factor, log_scale + head[0], *head[1:], integrand.law)


def _substitute(
    precision: Floats,
    linear: Floats,
    weights: Floats,
    loadings: Floats,
    centre: Floats,
    factor: Floats,
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
    """Substitute centre + factor @ x: the fields of `CentredIntegrand` from `log_scale` on."""
    gradient = linear - apply(precision, centre)
    relative = compiled.exp(loadings @ centre)
    return (
        0.5 * inner(linear + gradient, centre),
        apply(transpose(factor), gradient),
        -0.5 * product(transpose(factor), product(precision, factor)),
        relative,
        weights * relative,
        mix(loadings, factor),
    )


def moments(
    centred: CentredIntegrand, groups: tuple[NodeGroup, ...], *, near_mode: bool = True
) -> Moments:
    """Sum over the nodes. Pass `near_mode=False` when they may lie far from the mode."""
    n_terms, rank, n = centred.loadings.shape
    centre, factor = centred.centre, centred.factor
    if rank == 0:
        second = product(factor, transpose(factor)) + centre[:, None] * centre
        law, relative = centred.law, centred.relative
        if law is not None:
            weights = law.at(by_window(centred.hazards, law).sum(axis=1))[1]
            relative = (by_window(relative, law) * weights[:, None]).reshape(n_terms, n)
        log_integral = centred.log_scale - centred.at_centre
        return Moments(log_integral, centre, second, relative, centre[:, None] * relative)

    terms, in_window = node_terms(centred)
    sums = np.empty((1 + rank + rank * rank + n_terms * (1 + rank) + 1, n))
    for group in groups:
        grid, own = product_grid(group.orders), terms.take(group.members)
        sums[:, group.members] = node_sums(grid, own, in_window, near_mode)
    return summed_moments(centred, sums)


def node_terms(centred: CentredIntegrand) -> tuple[NodeTerms, int]:
    """Its log density less that at the centre, lest a hazard underflow; and a window's terms."""
    n, hazards = len(centred.log_scale), by_window(centred.hazards, centred.law)
    ones, curvature = np.ones((1, n)), centred.curvature.reshape(-1, n)
    quadratic = np.concatenate([ones, centred.at_centre[None], centred.slope, curvature])
    in_window = hazards.shape[1]  # the windows have the same loadings
    return NodeTerms.of(quadratic, hazards, centred.loadings[:in_window], centred.law), in_window


def summed_moments(centred: CentredIntegrand, sums: Floats) -> Moments:
    """From the `node_sums` of its `node_terms`, which are overwritten."""
    (n_terms, rank, n), centre, factor = centred.loadings.shape, centred.centre, centred.factor
    n_monomials = 1 + rank + rank * rank
    covariance = product(factor[:, rank:], transpose(factor[:, rank:]))
    log_integral = centred.log_scale + np.log(sums[0]) + sums[-1] - centred.at_centre
    sums[1:-1] *= 1.0 / sums[0]
    x_mean = sums[1 : 1 + rank]
    x_covariance = sums[1 + rank : n_monomials].reshape(rank, rank, n) - x_mean[:, None] * x_mean
    tilts = sums[n_monomials:-1].reshape(n_terms, 1 + rank, n) * centred.relative[:, None]

    head = factor[:, :rank]
    mean = centre + apply(head, x_mean)
    covariance += product(product(head, x_covariance), transpose(head))
    covariance += mean[:, None] * mean
    tilted = product(head, transpose(tilts[:, 1:]))
    tilted += centre[:, None] * tilts[:, 0]
    return Moments(log_integral, mean, covariance, tilts[:, 0], tilted)
