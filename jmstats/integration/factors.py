"""The factors of a posterior in its general form, each evaluated at nodes of a subject's own.

Here subjects are on the first axis, since every step is a product of their own matrices. A node is
u = basis @ x, with `basis` (n, q, k) and x (n or 1, k, M), whose first row is 1.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jmstats.common.arrays import Floats, Ints
from jmstats.compiled import exp
from jmstats.integration.visit_terms import VISIT_COST, Visits
from jmstats.submodels.families.base import Family
from jmstats.submodels.outcomes import EventLaw, HazardTerms

ONE_NODE = np.ones((1, 1, 1))  # x, where the basis is a point
_LARGEST_EXPONENT = 300.0


def turned(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)


class Factor(ABC):
    """A part of the log density, with the functions of u whose means give its scores."""

    @property
    @abstractmethod
    def load(self) -> int:
        """About how many numbers it holds for a subject at a node."""

    @abstractmethod
    def take(self, subjects: Ints | slice) -> Factor:
        """Its functions may lose final rows that none of these subjects has."""

    def rows(self, group: int, kept: int) -> int:
        """The number in a group of its functions, of which some subjects have `kept`."""
        return kept

    @abstractmethod
    def at(self, basis: Floats, x: Floats) -> tuple[Floats, Iterable[Floats]]:
        """Its log (n, M), and some groups of functions (n or 1, rows, M)."""

    @abstractmethod
    def gradient(self, basis: Floats, sums: Sequence[Floats]) -> Floats:
        """The sums (n, q, k) of its gradient by u times x, from those of its functions."""

    @abstractmethod
    def curvature(self, point: Floats) -> Floats:
        """A positive stand-in (n, q, q) for minus its Hessian at u (n, q, 1)."""


@dataclass(frozen=True)
class Quadratic(Factor):
    """linear'u - u' precision u / 2. Its function is x."""

    precision: Floats  # (n, q, q)
    linear: Floats  # (n, q, 1)

    @classmethod
    def of(cls, precision: Floats, linear: Floats) -> Quadratic:
        """From arrays with the subjects last."""
        return cls(np.ascontiguousarray(precision.T), np.ascontiguousarray(linear.T[..., None]))

    @property
    def load(self) -> int:
        return 3 * self.linear.shape[1]

    def take(self, subjects: Ints | slice) -> Quadratic:
        return Quadratic(self.precision[subjects], self.linear[subjects])

    def form(self, basis: Floats) -> Floats:
        """Its matrix (n, k, k) in x."""
        form = turned(basis) @ (-0.5 * self.precision @ basis)
        form[:, :1] += turned(self.linear) @ basis
        return form

    def at(self, basis: Floats, x: Floats) -> tuple[Floats, Iterable[Floats]]:
        return np.einsum("...km,...km->...m", self.form(basis) @ x, x), (x,)

    def gradient(self, basis: Floats, sums: Sequence[Floats]) -> Floats:
        return self.linear * sums[0][:, :1] - self.precision @ basis @ sums[0]

    def curvature(self, point: Floats) -> Floats:
        return self.precision


@dataclass(frozen=True)
class ScaledQuadratic(Factor):
    """A normal marker whose precision is multiplied by s = exp(-ω), with ω = loadings'u.

    Its functions are s x, and its derivative by ω.
    """

    quadratic: Quadratic
    squares: Floats  # (n, 1)
    counts: Floats  # (n, 1)
    loadings: Floats  # (q,)

    @property
    def load(self) -> int:
        return self.quadratic.load

    def take(self, subjects: Ints | slice) -> ScaledQuadratic:
        own = self.quadratic.take(subjects), self.squares[subjects], self.counts[subjects]
        return ScaledQuadratic(*own, self.loadings)

    def at(self, basis: Floats, x: Floats) -> tuple[Floats, Iterable[Floats]]:
        effect = (self.loadings[None] @ basis @ x)[:, 0]
        scale = exp(np.minimum(-effect, _LARGEST_EXPONENT))
        misfit = scale * (self.squares / 2 - self.quadratic.at(basis, x)[0])
        functions = scale[:, None] * x, (misfit - self.counts / 2)[:, None]
        return -misfit - self.counts * effect / 2, functions

    def gradient(self, basis: Floats, sums: Sequence[Floats]) -> Floats:
        return self.quadratic.gradient(basis, sums) + self.loadings[:, None] * sums[1]

    def curvature(self, point: Floats) -> Floats:
        scale, slope = self.at(point, ONE_NODE)[1]
        # The mean of the observed and the expected curvature along ω bounds the step.
        bend = (slope + self.counts[..., None]) / 2
        return scale * self.quadratic.precision + bend * np.outer(self.loadings, self.loadings)


@dataclass(frozen=True)
class PaddedVisits(Factor):
    """A marker that is not quadratic, with V places for each subject's visits.

    Its functions are the family's derivatives at each place.
    """

    family: Family
    filled: Floats  # (n, V) 1 for a visit; they come first
    response: Floats  # (n, V)
    extra: Floats  # (S, n, V) or (S, 1)
    eta: Floats  # (n, V)
    loadings: Floats  # (n, V, q)

    @classmethod
    def of(cls, visits: Visits) -> PaddedVisits:
        """There must be a visit. A spare place repeats one."""
        places = np.arange(visits.counts.max())
        rows = np.minimum(visits.runs.bounds[:-1, None] + places, len(visits.eta) - 1)
        filled = (places < visits.counts[:, None]).astype(float)
        extra = visits.extra if visits.extra.shape[1] == 1 else visits.extra[:, rows]
        loadings = visits.loadings.T[rows] * filled[..., None]
        return cls(visits.family, filled, visits.response[rows], extra, visits.eta[rows], loadings)

    def rows(self, group: int, kept: int) -> int:
        return self.filled.shape[1]

    @property
    def load(self) -> int:
        return VISIT_COST * int(np.ceil(self.filled.sum() / len(self.filled)))

    def take(self, subjects: Ints | slice) -> PaddedVisits:
        own = subjects, slice(max(int(self.filled[subjects].sum(axis=1).max()), 1))
        extra = self.extra if self.extra.ndim == 2 else self.extra[(slice(None), *own)]
        by_place = self.filled[own], self.response[own], extra, self.eta[own], self.loadings[own]
        return PaddedVisits(self.family, *by_place)

    def lines(self, basis: Floats) -> Floats:
        """The coefficients (n, V, k) of η in x."""
        lines = self.loadings @ basis
        lines[..., 0] += self.eta
        return lines

    def _arguments(self, basis: Floats, x: Floats) -> tuple[Floats, Floats, Floats]:
        """As a family takes them, with the places on the last axis."""
        eta = (self.lines(basis) @ x).reshape(self.eta.size, -1).T
        extra = self.extra if self.extra.ndim == 2 else self.extra.reshape(-1, self.eta.size)
        return self.response.ravel(), eta, extra

    def at(self, basis: Floats, x: Floats) -> tuple[Floats, Iterable[Floats]]:
        terms = self.family.terms(*self._arguments(basis, x))
        by_place = (term.T.reshape(*self.eta.shape, -1) for term in terms)
        return (self.filled[:, None] @ next(by_place))[:, 0], by_place

    def gradient(self, basis: Floats, sums: Sequence[Floats]) -> Floats:
        return turned(self.loadings) @ sums[0]

    def curvature(self, point: Floats) -> Floats:
        response, eta, extra = self._arguments(point, ONE_NODE)
        weight = np.broadcast_to(self.family.weight(response, eta[0], extra), response.shape)
        return turned(self.loadings) @ (weight.reshape(*self.eta.shape, 1) * self.loadings)


@dataclass(frozen=True)
class _Curve:
    """A term of the log hazards on the response scale, as `OnResponse` describes it."""

    mean: Any
    strengths: Floats  # (n, J, K, 1)
    eta: Floats  # (n, 1 + J) at the event, and then at the nodes
    loadings: Floats  # (n, 1 + J, q)
    event_strength: Floats  # (n, 1)

    def take(self, subjects: Ints | slice, reached: int) -> _Curve:
        own = subjects, slice(1 + reached)
        by_node = self.strengths[subjects, :reached], self.eta[own], self.loadings[own]
        return _Curve(self.mean, *by_node, self.event_strength[subjects])

    def at(self, basis: Floats, x: Floats) -> tuple[Floats, Floats]:
        """g and g', each (n, 1 + J, M)."""
        coefficients = self.loadings @ basis
        coefficients[..., 0] += self.eta
        return self.mean(coefficients @ x)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Hazards(Factor):
    """The cumulative hazards, or their law, with the terms of W causes or windows node by node.

    Its first function is each term's relative hazard e, times the law's derivative. Each curve adds
    e g and e g', and then g and g' at the event.
    """

    weights: Floats  # (n, J, W)
    loadings: Floats  # (n, J, K, q), where K is W, or 1 under a law
    curves: tuple[_Curve, ...]
    law: EventLaw | None

    @classmethod
    def of(cls, terms: HazardTerms) -> Hazards:
        n, effects, curves = terms.weights.shape[2], terms.effects, []
        for term in effects.on_response:
            at_nodes = np.broadcast_to(term.loadings, (n, *term.loadings.shape))
            loadings = np.concatenate([term.event_loadings.T[:, None], at_nodes], axis=1)
            eta, strengths = np.vstack([term.event_eta, term.eta]).T, term.strengths.T[..., None]
            curves.append(_Curve(term.mean, strengths, eta, loadings, term.event_strength[:, None]))
        loadings = np.ascontiguousarray(effects.linear(n).swapaxes(1, 2))
        return cls(np.ascontiguousarray(terms.weights.T), loadings, tuple(curves), terms.law)

    @property
    def n_rows(self) -> int:
        return int(self.weights[0].size)

    def rows(self, group: int, kept: int) -> int:
        return kept if group and group % 3 == 0 else self.n_rows

    @property
    def load(self) -> int:
        return self.n_rows * (1 + 4 * len(self.curves)) + 8 * (self.law is not None)

    def take(self, subjects: Ints | slice) -> Hazards:
        weights = self.weights[subjects]
        reached = int(np.flatnonzero(weights.any(axis=(0, 2))).max(initial=0)) + 1
        return replace(
            self,
            weights=weights[:, :reached],
            loadings=self.loadings[subjects, :reached],
            curves=tuple(curve.take(subjects, reached) for curve in self.curves),
            law=self.law and self.law.take(subjects),
        )

    def _relative(self, basis: Floats, x: Floats) -> tuple[Floats, Floats, list[Any]]:
        """Minus its log (n, M) without the events, e (n, J, W, M), and each curve's g and g'."""
        n, n_nodes, n_causes, q = self.loadings.shape
        logs = self.loadings.reshape(n, -1, q) @ basis @ x
        by_node, means = logs.reshape(n, n_nodes, n_causes, -1), []
        for curve in self.curves:
            means.append(curve.at(basis, x))
            by_node += curve.strengths * means[-1][0][:, 1:, None]
        weights = self.weights.reshape(n, 1, -1) if self.law is None else turned(self.weights)
        floor: Any = 0.0
        if weights.min() < 0:  # as in `NodeTerms`
            total = np.maximum(weights.sum(axis=2, keepdims=True), 1e-300)
            floor = total / 2 * exp(np.minimum(weights / total @ logs, _LARGEST_EXPONENT))
        exp(np.minimum(logs, _LARGEST_EXPONENT, out=logs), overwrite=True)
        sums = np.maximum(weights @ logs, floor)
        if self.law is None:
            return sums[:, 0], by_node, means
        loss, slopes = self.law.at(sums.transpose(1, 2, 0))
        return loss.T, by_node * slopes.transpose(2, 0, 1)[:, None], means

    def at(self, basis: Floats, x: Floats) -> tuple[Floats, Iterable[Floats]]:
        loss, relative, means = self._relative(basis, x)
        flat = len(relative), -1, relative.shape[3]

        def functions() -> Iterator[Floats]:
            yield relative.reshape(flat)
            for mean, slope in means:
                yield (relative * mean[:, 1:, None]).reshape(flat)
                yield (relative * slope[:, 1:, None]).reshape(flat)
                yield np.stack([mean[:, 0], slope[:, 0]], axis=1)

        pairs = zip(self.curves, means, strict=True)
        return sum((c.event_strength * own[0][:, 0] for c, own in pairs), -loss), functions()

    def _weighted(self, loadings: Floats) -> Floats:
        """Loadings (n, J, K or 1, q) times the weights: (n, q, J·W)."""
        weighted = self.weights[..., None] * loadings
        return turned(weighted.reshape(len(weighted), self.n_rows, -1))

    def gradient(self, basis: Floats, sums: Sequence[Floats]) -> Floats:
        gradient = -self._weighted(self.loadings) @ sums[0]
        for curve, sloped, at_event in zip(self.curves, sums[2::3], sums[3::3], strict=True):
            gradient -= self._weighted(curve.strengths * curve.loadings[:, 1:, None]) @ sloped
            gradient += (curve.event_strength * curve.loadings[:, 0])[..., None] * at_event[:, 1:]
        return gradient

    def slopes(self, point: Floats) -> Floats:
        """Of the log hazards by u (n, J, K, q), at u (n, q, 1)."""
        slopes = self.loadings
        for curve in self.curves:
            slope = curve.at(point, ONE_NODE)[1]
            slopes = slopes + curve.strengths * (slope * curve.loadings)[:, 1:, None]
        return slopes

    def curvature(self, point: Floats) -> Floats:
        relative, slopes = self._relative(point, ONE_NODE)[1], self.slopes(point)
        roots = np.sqrt(np.maximum(self.weights[..., None] * relative, 0.0)) * slopes
        roots = roots.reshape(len(roots), self.n_rows, -1)
        return turned(roots) @ roots
