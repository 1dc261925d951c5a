"""Posterior moments under any model, from nodes in all q dimensions.

The other integrands are short cuts for posteriors that are normal in most directions. This one
serves many random effects, loadings that differ between subjects, and terms that are not linear.

Its sums are corrected by Stein's identities, E[∇ log p] = 0 and Cov[∇ log p, x] = -I. Every
function is regressed on x over the weighted nodes. The regression of the gradient then gives the
mean and covariance that satisfy both, and each function's mean moves along its own slope. The
result is exact for a normal posterior, whatever the nodes.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jmstats import compiled
from jmstats.common.algebra import solve
from jmstats.common.arrays import Floats, Ints
from jmstats.integration.density import Density
from jmstats.integration.factors import (
    ONE_NODE,
    Factor,
    Hazards,
    PaddedVisits,
    Quadratic,
    ScaledQuadratic,
    turned,
)
from jmstats.integration.point_sums import point_sums
from jmstats.integration.points import NodeSet, ProductNodes, SobolPoints, normalised
from jmstats.integration.posterior import Moments, VisitMeans, WeightedMoments
from jmstats.integration.quadrature import LADDER, NodeGroup, Resolution, grouped, wide_grid
from jmstats.integration.visit_terms import Visits
from jmstats.submodels.outcomes import EventLaw

MOST_PRODUCT_DIMENSIONS = 3
_USUAL = Resolution(1e-6)
_CACHE_NUMBERS = 200_000
_SCOUTING_POINTS, _SCOUTING_ROUNDS = 128, 2
_TRIED = (2, 4, 6, 8, 10, 12, 14)  # places in `LADDER`
_MOST_TRIED_NODES = 15_000
_TRUSTED = 10.0  # the factor within which the correction may change a posterior's variance


class Placement(NamedTuple):
    """Nodes at u = basis @ (1, x), where the basis is Laplace's times a `correction`.

    So they follow the parameters within a pass, and yet lie at the posterior's mean and covariance.
    """

    mode: Floats  # (q, n)
    correction: Floats  # (n, 1 + q, 1 + q) that of this pass,
    learnt: Floats  # and the one that its moments suggest
    groups: tuple[NodeGroup, ...] = ()  # of a product rule
    n_points: int = 0  # or else the number of quasi-random ones

    @property
    def orders(self) -> list[tuple[int, ...]]:
        return [group.orders for group in self.groups] or [(self.n_points,)]


@dataclass(frozen=True)
class GeneralIntegrand(Density):
    """The posteriors of n subjects, each times exp(log_factor)."""

    quadratic: Quadratic
    hazards: Hazards
    visits: tuple[PaddedVisits, ...]
    variances: tuple[ScaledQuadratic, ...]
    log_factor: Floats | float = 0.0  # (n,)
    markers: tuple[Visits, ...] = ()  # those behind `visits`, and any that have none here
    keys: Any = None  # (n,) of the subjects, for their own points

    @property
    def factors(self) -> tuple[Factor, ...]:
        return self.quadratic, self.hazards, *self.visits, *self.variances

    @property
    def law(self) -> EventLaw | None:
        return self.hazards.law

    @property
    def shape(self) -> tuple[int, int]:
        """n and q."""
        return self.quadratic.linear.shape[:2]

    def take(self, subjects: Ints | slice) -> GeneralIntegrand:
        """For its density alone."""
        own: Any = [factor.take(subjects) for factor in self.factors]
        split = 2 + len(self.visits)
        return GeneralIntegrand(own[0], own[1], tuple(own[2:split]), tuple(own[split:]))

    def at(self, point: Floats) -> Floats:
        return np.sum([own.at(point.T[..., None], ONE_NODE)[0][:, 0] for own in self.factors], 0)

    def expansion(self, point: Floats) -> tuple[Floats, Floats]:
        u, factors = point.T[..., None], self.factors
        gradient = np.sum([own.gradient(u, list(own.at(u, ONE_NODE)[1])) for own in factors], 0)
        curvature = np.sum([factor.curvature(u) for factor in factors], 0)
        return gradient[..., 0].T, np.ascontiguousarray(np.moveaxis(curvature, 0, 2))

    def integrate(
        self, previous: Placement | None, resolution: Resolution | None
    ) -> tuple[Moments, Placement]:
        """As `Integrand.integrate`. Beyond a few dimensions, the error is only a rough guide."""
        keeps, q = resolution is None and previous is not None, self.shape[1]
        if q > MOST_PRODUCT_DIMENSIONS:
            size = previous.n_points if previous and keeps else points_for(resolution or _USUAL)
            return self.by_points(previous, not keeps, size)
        basis, placed = self.placed(previous, not keeps)
        groups = previous.groups if previous and keeps else self._tried(basis, resolution or _USUAL)
        sets = [(group.members, ProductNodes(wide_grid(group.orders))) for group in groups]
        return self._moments(basis, placed._replace(groups=groups), sets)

    def by_points(
        self, previous: Placement | None, adapt: bool, size: int, series: int = 0
    ) -> tuple[Moments, Placement]:
        """Use `size` quasi-random points for each subject, of some `series`."""
        basis, placed = self.placed(previous, adapt)
        points = SobolPoints.shifted(size, self.shape[1], self.keys, series)
        return self._moments(basis, placed._replace(n_points=size), [(slice(None), points)])

    def placed(self, previous: Placement | None, adapt: bool) -> tuple[Floats, Placement]:
        """Each subject's basis (n, q, 1 + q), and how it came about."""
        n, q = self.shape
        mode, root = self.mode(np.zeros((q, n)) if previous is None else previous.mode)
        laplace = np.concatenate([mode[:, None], root], axis=1).transpose(2, 0, 1)
        if previous is not None:
            correction = previous.learnt if adapt else previous.correction
            return laplace @ correction, Placement(mode, correction, correction)
        correction = np.tile(np.eye(1 + q), (n, 1, 1))
        for _ in range(_SCOUTING_ROUNDS):
            points = SobolPoints.shifted(_SCOUTING_POINTS, q, self.keys)
            basis = laplace @ correction
            correction = correction @ self._stein(basis, self._sums(basis, points)[1]).move
        return laplace @ correction, Placement(mode, correction, correction)

    def weighted(
        self, basis: Floats, nodes: NodeSet
    ) -> Iterator[tuple[slice, Floats, Floats, Any]]:
        """Yield runs of subjects, their nodes x, log weights (·, M) and each factor's functions."""
        load = sum(factor.load for factor in self.factors)
        width = max(_CACHE_NUMBERS // (nodes.size * load), 1)
        for part in (slice(start, start + width) for start in range(0, len(basis), width)):
            x, log_weight = nodes.of(part)
            found = [factor.take(part).at(basis[part], x) for factor in self.factors]
            yield part, x, sum((log for log, _ in found), log_weight), [own for _, own in found]

    def _sums(self, basis: Floats, nodes: NodeSet) -> tuple[Floats, list[list[Floats]]]:
        """The log integrals over x (n,), and by factor the means (n, rows, 1 + q) of f (1, x)."""
        is_plain = not (self.variances or self.hazards.curves or self.law)
        if is_plain and isinstance(nodes, SobolPoints) and compiled.kernels():
            return point_sums(self.quadratic, self.hazards, self.visits, basis, nodes)
        (n, _, k), factors = basis.shape, self.factors
        log_integral = np.empty(n)
        sums: list[list[Floats]] = [[] for _ in factors]
        for part, x, log_weight, functions in self.weighted(basis, nodes):
            weight, log_integral[part] = normalised(log_weight)
            weighted = turned(x * weight[:, None])
            for factor, wholes, own in zip(factors, sums, functions, strict=True):
                for number, function in enumerate(own):
                    if number == len(wholes):
                        wholes.append(np.zeros((n, factor.rows(number, function.shape[1]), k)))
                    np.matmul(function, weighted, out=wholes[number][part, : function.shape[1]])
        return log_integral, sums

    def _tried(self, basis: Floats, resolution: Resolution) -> tuple[NodeGroup, ...]:
        """Give each subject the first product rule that agrees with the next."""
        n, q = self.shape
        places = [place for place in _TRIED if LADDER[place] ** q <= _MOST_TRIED_NODES]
        chosen, own, before = np.full(n, places[-1]), np.arange(n), np.empty(0)
        for number, place in enumerate(places):
            nodes = ProductNodes(wide_grid((LADDER[place],) * q))
            log_integral, ((moments,), *_) = self.take(own)._sums(basis[own], nodes)
            found = np.column_stack([log_integral, moments.reshape(len(own), -1) / 2])
            if number:
                differs = np.abs(found - before).max(axis=1) > resolution.error
                chosen[own[~differs]] = places[number - 1]
                own, found = own[differs], found[differs]
            if not len(own):
                break
            before = found
        load = sum(factor.load for factor in self.factors)
        return grouped(np.tile(chosen, (q, 1)), load, resolution)

    def _stein(self, basis: Floats, sums: Sequence[Sequence[Floats]]) -> _Stein:
        pairs = zip(self.factors, sums, strict=True)
        gradient = turned(basis[..., 1:]) @ sum(own.gradient(basis, of) for own, of in pairs)
        return _Stein.of(sums[0][0], gradient)

    def _moments(
        self, basis: Floats, placed: Placement, sets: Sequence[tuple[Ints | slice, NodeSet]]
    ) -> tuple[Moments, Placement]:
        log_integral, sums = self._joined(basis, sets)
        stein = self._stein(basis, sums)
        to_u = np.pad(basis, ((0, 0), (1, 0), (0, 0)))
        to_u[:, 0, 0] = 1.0
        correct = stein.operator @ turned(to_u)
        # Each has the mean of f, and then of f u: (1 + q, rows, n).
        (own,), of_hazards, *rest = ([(each @ correct).T for each in group] for group in sums)
        moments = _of_effects(own, to_u)
        log_integral += np.log(np.einsum("naa->na", basis[..., 1:])).sum(axis=1) + self.log_factor
        of_variances = (
            WeightedMoments(*_of_effects(scaled, to_u), slope[1:, 0])
            for scaled, slope in rest[len(self.visits) :]
        )
        found = Moments(
            log_integral,
            *moments[1:],
            *self._of_hazards(of_hazards),
            of_variances=tuple(of_variances),
            of_visits=tuple(self._of_visits(rest[: len(self.visits)])),
            at_events=tuple(of_hazards[3::3]),
        )
        return found, placed._replace(learnt=placed.correction @ stein.move)

    def _joined(
        self, basis: Floats, sets: Sequence[tuple[Ints | slice, NodeSet]]
    ) -> tuple[Floats, list[list[Floats]]]:
        """`_sums`, for groups of subjects who each have their own rule."""
        if len(sets) == 1:
            return self._sums(basis, sets[0][1])
        n, _, k = basis.shape
        log_integral = np.empty(n)
        sums: list[list[Floats]] = [[] for _ in self.factors]
        for members, nodes in sets:
            log_integral[members], found = self.take(members)._sums(basis[members], nodes)
            for factor, wholes, own in zip(self.factors, sums, found, strict=True):
                for number, some in enumerate(own):
                    if number == len(wholes):
                        wholes.append(np.zeros((n, factor.rows(number, some.shape[1]), k)))
                    wholes[number][members, : some.shape[1]] = some
        return log_integral, sums

    def _of_hazards(self, means: Sequence[Floats]) -> tuple[Floats, Floats]:
        """The expected relative hazards and tilted means, with the terms cause by cause."""
        tilted = [means[0][1:]]
        for level, slope in zip(means[1::3], means[2::3], strict=True):
            tilted += [level[:1], slope]
        n, n_nodes, width = self.hazards.weights.shape
        by_node = np.concatenate([means[0][:1], *tilted]).reshape(-1, n_nodes, width, n)
        joined = by_node.swapaxes(1, 2).reshape(-1, n_nodes * width, n)
        return np.where(joined[0] == 0, 1e-300, joined[0]), joined[1:]

    def _of_visits(self, means: Sequence[Sequence[Floats]]) -> Iterator[VisitMeans]:
        pairs = zip(self.visits, means, strict=True)
        for marker in self.markers:
            if not len(marker.eta):
                n_extra = len(list(marker.terms(marker.eta))) - 2
                yield VisitMeans(marker.eta, marker.loadings, np.empty((n_extra, 0)))
                continue
            padded, own = next(pairs)
            slope, *by_extra = (each.swapaxes(1, 2)[:, padded.filled > 0] for each in own)
            levels = np.reshape([each[0] for each in by_extra], (-1, len(marker.eta)))
            yield VisitMeans(slope[0], slope[1:], levels)


def points_for(resolution: Resolution) -> int:
    """How many quasi-random points to spend on a prediction that asks for this error."""
    return int(2 ** np.clip(np.round(-np.log2(resolution.error) - 1), 8, 13))


def _of_effects(means: Floats, to_u: Floats) -> tuple[Floats, Floats, Floats]:
    """E[s], E[s u] and E[s uu'], from the means (1 + q, 1 + q, n) of s (1, x) times (1, u)."""
    joined = (to_u @ means.T).transpose(1, 2, 0)
    # The mean of s u is the one that the gradient's correction holds for.
    mean, second = joined[1:, 0], joined[1:, 1:]
    centre = to_u[:, 1:, 0].T
    second = second + centre[:, None] * (mean - joined[0, 1:])
    return joined[0, 0], mean, (second + second.swapaxes(0, 1)) / 2


class _Stein(NamedTuple):
    operator: Floats  # (n, 1 + q, 1 + q) from a function's sums with (1, x) to the corrected ones
    move: Floats  # (n, 1 + q, 1 + q) to (1, x), from coordinates with mean 0 and covariance I

    @classmethod
    def of(cls, moments: Floats, gradient: Floats) -> _Stein:
        """From the means of (1, x) times itself (n, 1 + q, 1 + q), and times ∇ log p."""
        n, _, k = gradient.shape
        inverse = _inverse_root(moments + 1e-9 * np.eye(k))
        regression = inverse @ turned(inverse)
        line = gradient @ regression  # its value at x = 0, and its slopes
        curvature = -(line[..., 1:] + turned(line[..., 1:])) / 2
        root, mean = _inverse_root(curvature), moments[:, 1:, :1]
        move = np.zeros((n, k, k))
        move[:, 0, 0], move[:, 1:, 1:] = 1.0, root
        move[:, 1:, :1] = mean + root @ (turned(root) @ gradient[..., :1])
        operator = regression @ move @ turned(move)
        # Where a few nodes have all the weight, move towards them and correct nothing.
        sizes = np.einsum("naa->na", root)
        is_lost = ~((sizes**2 < _TRUSTED) & (sizes**-2 < _TRUSTED)).all(axis=1)
        if is_lost.any():
            operator[is_lost] = move[is_lost] = np.eye(k)
            move[is_lost, 1:, :1] = np.nan_to_num(mean[is_lost]) / 2
        return cls(operator, move)


def _inverse_root(matrices: Floats) -> Floats:
    """The lower triangular F (n, q, q) with FF' = A⁻¹; NaN where A is not positive definite."""
    with np.errstate(all="ignore"):
        own = np.moveaxis(matrices, 0, 2).copy()
        return np.ascontiguousarray(np.moveaxis(solve(own, np.zeros(own.shape[1:]))[1], 2, 0))
