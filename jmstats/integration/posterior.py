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
from typing import NamedTuple

import numpy as np

from jmstats.common.algebra import (
    apply,
    complete,
    congruence,
    eliminate,
    inner,
    log_determinant,
    mix,
    product,
    solve,
    transpose,
)
from jmstats.common.arrays import Floats
from jmstats.integration.node_sums import NodeTerms, node_sums
from jmstats.integration.quadrature import NodeGroup, Resolution, choose_groups, product_grid
from jmstats.submodels.outcomes import EventLaw

_MODE_STEPS = 100
_NUDGE = 1e-4  # of a log hazard, to difference a law
_USUAL = Resolution(1e-6)


@dataclass(frozen=True)
class Loadings:
    """N (T, q), with an orthogonal basis (q, q) whose first `rank` columns span its rows."""

    matrix: Floats
    basis: Floats
    rank: int

    @classmethod
    def of(cls, matrix: Floats) -> Loadings:
        # Principal axes put most of the spread on the first, so the others need few nodes.
        _, values, rotation = np.linalg.svd(matrix, full_matrices=len(matrix) < matrix.shape[1])
        return cls(matrix, rotation.T, int(np.count_nonzero(values > 1e-9 * values[0])))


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
        centred, rank = (
            centred_at_mode(self, previous.mode if previous else None),
            self.loadings.rank,
        )
        groups = previous.groups if previous and resolution is None and rank else ()
        if rank and not (groups and len(groups[0].orders) == rank):
            groups = choose_groups(centred.as_if_plain(), centred.loadings, resolution or _USUAL)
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


def by_window(terms: Floats, law: EventLaw | None) -> Floats:
    """View (T, ...) as (W, T / W, ...)."""
    n_windows = 1 if law is None else law.n_windows
    return terms.reshape(n_windows, len(terms) // n_windows, *terms.shape[1:])


class WeightedMoments(NamedTuple):
    """Posterior moments weighted by s = exp(-ω), a subject's own factor on the precision."""

    total: Floats | float  # (n,) E[s]
    mean: Floats  # (q, n) E[s u]
    second: Floats  # (q, q, n) E[s uu']
    sd_score: Floats | float  # (n,) of ω's standard deviation


@dataclass(frozen=True)
class Moments:
    """Posterior expectations for n subjects."""

    log_integral: Floats  # (n,) of the integrand, over √(2π)^q
    mean: Floats  # (q, n) E[u]
    second: Floats  # (q, q, n) E[uu']
    # With w the derivative of minus a law's log by the sum that holds t, and otherwise 1:
    expected_relative_hazard: Floats  # (T, n) E[w exp(N_t u)]
    tilted_mean: Floats  # (q, T, n) E[u w exp(N_t u)]
    with_variance_effect: WeightedMoments | None = None

    @property
    def weighted(self) -> WeightedMoments:
        return self.with_variance_effect or WeightedMoments(1.0, self.mean, self.second, 0.0)


@dataclass(frozen=True)
class Nodes:
    """Where one pass put a block's nodes, for the next to start from."""

    mode: Floats  # (q, n)
    groups: tuple[NodeGroup, ...]

    @property
    def orders(self) -> list[tuple[int, ...]]:
        return [node_group.orders for node_group in self.groups]


def centred_at_mode(integrand: Integrand, start: Floats | None = None) -> CentredIntegrand:
    """Centre the coordinates at the mode, sought from `start` (q, n), with unit curvature."""
    basis, rank = integrand.loadings.basis, integrand.loadings.rank
    seen = integrand.loadings.matrix @ basis[:, :rank]
    precision = congruence(basis.T, integrand.precision)
    linear = basis.T @ integrand.linear
    eliminate(precision, linear, rank)
    marginal, shift = precision[:rank, :rank], linear[:rank]

    centre, factor = np.empty(linear.shape), np.zeros(precision.shape)
    if rank:
        guess = np.zeros(shift.shape) if start is None else basis[:, :rank].T @ start
        found = _mode(marginal, shift, integrand.weights, seen, integrand.law, guess)
        centre[:rank], factor[:rank, :rank] = found
    complete(precision, linear, centre, factor, rank)
    log_scale = log_determinant(factor) + integrand.log_factor
    if rank < len(linear):
        log_scale += 0.5 * ((linear[rank:] * np.einsum("aan->an", factor)[rank:]) ** 2).sum(axis=0)
    head = _substitute(
        marginal, shift, integrand.weights, seen, centre[:rank], factor[:rank, :rank]
    )
    placed = basis @ centre, mix(basis, factor)
    return CentredIntegrand(*placed, log_scale + head[0], *head[1:], integrand.law)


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
    relative = np.exp(loadings @ centre)
    return (
        0.5 * inner(linear + gradient, centre),
        apply(transpose(factor), gradient),
        -0.5 * product(transpose(factor), product(precision, factor)),
        relative,
        weights * relative,
        mix(loadings, factor),
    )


def _mode(
    precision: Floats,
    linear: Floats,
    weights: Floats,
    loadings: Floats,
    law: EventLaw | None,
    guess: Floats,
    steps_left: int = _MODE_STEPS,
) -> tuple[Floats, Floats]:
    """Newton's method in d dimensions. Return the mode and a factor of the inverse curvature.

    The mode only places the nodes, so it need not be exact.
    """
    hazards = weights * np.exp(loadings @ guess)
    bent = hazards
    if law is not None:
        hazards, bent, further = _linearised(law, hazards, loadings)
    curvature = precision + mix(
        (loadings[:, :, None] * loadings[:, None]).reshape(len(loadings), -1).T, bent
    ).reshape(precision.shape)
    if law is not None:
        curvature += further
    step, factor = solve(curvature, linear - apply(precision, guess) - loadings.T @ hazards)
    change = loadings @ step
    moving = np.flatnonzero(np.abs(change).max(axis=0) > 0.1)
    mode = guess + step
    if len(moving) and steps_left:
        # An exponential punishes an overshoot upwards far more than its quadratic model says.
        # A law may level off on either side.
        rise = (change[:, moving] if law is None else np.abs(change[:, moving])).max(axis=0)
        rise = np.maximum(rise, 1e-9)
        damped = guess[:, moving] + step[:, moving] * np.minimum(1.0, np.log1p(2 * rise) / rise)
        mode[:, moving], factor[:, :, moving] = _mode(
            precision.take(moving, axis=2),
            linear.take(moving, axis=1),
            weights.take(moving, axis=1),
            loadings,
            law and law.take(moving),
            damped,
            steps_left - 1,
        )
    return mode, factor


def _linearised(law: EventLaw, hazards: Floats, loadings: Floats) -> tuple[Floats, Floats, Floats]:
    """Plain hazards (T, n) with the law's slope, and others that with a (d, d, n) give a curvature.

    It is positive, and exact for one window.
    """
    terms, on_axes = by_window(hazards, law), by_window(loadings, law)
    sums = np.maximum(terms.sum(axis=1), 1e-300)
    weights = law.at(sums)[1]
    bends = sums * (np.exp(_NUDGE) * law.at(sums * np.exp(_NUDGE))[1] - weights) / _NUDGE
    positive = np.maximum(weights, 0.0)
    means = on_axes.swapaxes(1, 2) @ terms / sums[:, None]
    further = np.einsum("wn,wan,wbn->abn", np.maximum(bends, 0.0) - positive * sums, means, means)
    sloped, bent = ((terms * each[:, None]).reshape(hazards.shape) for each in (weights, positive))
    return sloped, bent, further


def moments(
    centred: CentredIntegrand, groups: tuple[NodeGroup, ...], *, near_mode: bool = True
) -> Moments:
    """Sum over the nodes. Pass `near_mode=False` when they may lie far from the mode."""
    n_terms, rank, n = centred.loadings.shape
    centre, factor = centred.centre, centred.factor
    covariance = product(factor[:, rank:], transpose(factor[:, rank:]))
    law, at_centre = centred.law, centred.at_centre()  # taken out, lest a large hazard underflow
    if rank == 0:
        second, relative = covariance + centre[:, None] * centre, centred.relative
        if law is not None:
            weights = law.at(by_window(centred.hazards, law).sum(axis=1))[1]
            relative = (by_window(relative, law) * weights[:, None]).reshape(n_terms, n)
        log_integral = centred.log_scale - at_centre
        return Moments(log_integral, centre, second, relative, centre[:, None] * relative)

    n_monomials = 1 + rank + rank * rank
    quadratic = np.ones((1, n)), at_centre[None], centred.slope, centred.curvature.reshape(-1, n)
    hazards = by_window(centred.hazards, law)
    in_window = hazards.shape[1]  # the windows have the same loadings
    terms = NodeTerms.of(np.concatenate(quadratic), hazards, centred.loadings[:in_window], law)
    sums = np.empty((n_monomials + n_terms * (1 + rank) + 1, n))
    for group in groups:
        grid, own = product_grid(group.orders), terms.take(group.members)
        sums[:, group.members] = node_sums(grid, own, in_window, near_mode)

    log_integral = centred.log_scale + np.log(sums[0]) + sums[-1] - at_centre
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
