"""Rules of integration: the adaptive one, and the paper's two."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.common.algebra import mix
from jmstats.common.arrays import Floats
from jmstats.integration.posterior import Moments, Nodes, centred_at, moments
from jmstats.integration.quadrature import LADDER, MOST_NODES, MOST_POINTS, NodeGroup, Resolution

Orders = Collection[tuple[int, ...]]  # the product rules in use, each as its nodes along the axes
FEWEST_POINTS, _POINTS_FOR_CURVATURE = 256, 512
MOST_SOBOL_POINTS = 32_768  # unless quadpoint asks for more


class Rule(ABC):
    """Where to put each subject's nodes."""

    name: str
    error: float  # in one subject's log-likelihood, from one pass to the next
    is_general = False  # whether it needs a `GeneralIntegrand`
    is_noisy = False  # whether its scores say more than its likelihood, however long a step is

    @abstractmethod
    def integrate(
        self, integrand: Any, previous: Any, adapt: bool, subjects: slice, factor: Floats
    ) -> tuple[Moments, Any]:
        """A block's moments and its nodes, which the next pass hands back as `previous`.

        Unless `adapt`, the result must vary smoothly. The nodes list their `orders`.
        """

    @abstractmethod
    def refined(self, orders: Orders) -> Rule | None:
        """A finer rule to check this one by: itself if it needs none, None if there is no room."""

    @abstractmethod
    def for_sample(self, cohort: Cohort, sample: Cohort, tol: float) -> Rule:
        """The rule for a `sample` of the subjects, with repeats if any."""

    def finer(self, orders: Orders) -> Rule | None:
        """As `refined`, for a caller who has no other way to measure its error."""
        return self.refined(orders)

    def unrefined(self) -> Rule:
        """The rule before any check, for a search that will make its own."""
        return self

    def rough(self, tol: float, n_subjects: int) -> Rule:
        """A rule for a search that need only come within about `tol` standard errors."""
        return AdaptiveRule.within(tol, n_subjects)

    def careful(self) -> Rule:
        """The rule for a start that may be the maximum already."""
        return self

    def for_curvature(self) -> Rule:
        """The rule whose scores are differenced for the observed information."""
        return self

    def is_exhausted(self, orders: Orders) -> bool:
        """Whether some subject has as many nodes as it ever gives by itself."""
        return False

    def converged(self, n_subjects: int) -> Rule:
        """A rule that gives the model's own likelihood: itself, unless its error is by design."""
        return self

    def factor_scores(
        self, scores: Floats, posterior: Moments, factor: Floats, through_loadings: Any
    ) -> Floats:
        """The scores of L (q, q, n), from those with u held fixed."""
        return scores


@dataclass(frozen=True)
class AdaptiveRule(Resolution, Rule):
    """As many nodes as each subject needs, about its own mode."""

    name = "adaptive"

    @classmethod
    def within(cls, tol: float, n_subjects: int, least: int | None = None) -> AdaptiveRule:
        """Errors of one sign add up over n subjects, while a standard error shrinks only as √n."""
        error = np.clip(8 * tol / np.sqrt(n_subjects), 1e-11, 1e-2)
        return cls(float(2.0 ** np.round(np.log2(error))), least or LADDER[0])

    def integrate(
        self, integrand: Any, previous: Any, adapt: bool, subjects: slice, factor: Floats
    ) -> tuple[Moments, Any]:
        return integrand.integrate(previous, self if adapt else None)

    def refined(self, orders: Orders) -> Rule | None:
        if self.extra and any(max(o) >= MOST_POINTS or math.prod(o) >= MOST_NODES for o in orders):
            return None
        return replace(self, extra=self.extra + 1) if orders else self

    def unrefined(self) -> Rule:
        return replace(self, extra=0)

    def careful(self) -> Rule:
        return replace(self, extra=1)

    def is_exhausted(self, orders: Orders) -> bool:
        return any(max(own) >= LADDER[-1] for own in orders)

    def for_sample(self, cohort: Cohort, sample: Cohort, tol: float) -> Rule:
        return self.within(tol, sample.n_subjects, self.least)


@dataclass(frozen=True)
class QuasiRandomRule(Rule):
    """The same number of Sobol's points for each subject. `fitting/sizing.py` chooses it."""

    n_points: int = FEWEST_POINTS
    series: int = 0  # another one gives independent errors
    name, is_general, is_noisy = "quasi-Monte Carlo", True, True

    @property
    def error(self) -> float:  # type: ignore[override]
        return 1 / self.n_points

    def integrate(
        self, integrand: Any, previous: Any, adapt: bool, subjects: slice, factor: Floats
    ) -> tuple[Moments, Any]:
        return integrand.by_points(previous, adapt, self.n_points, self.series)

    def refined(self, orders: Orders) -> Rule:
        return self

    def finer(self, orders: Orders) -> Rule | None:
        is_last = self.n_points >= MOST_SOBOL_POINTS
        return None if is_last else replace(self, n_points=2 * self.n_points)

    def for_sample(self, cohort: Cohort, sample: Cohort, tol: float) -> Rule:
        return self.for_curvature()

    def rough(self, tol: float, n_subjects: int) -> Rule:
        return QuasiRandomRule()

    def for_curvature(self) -> Rule:
        return replace(self, n_points=min(self.n_points, _POINTS_FOR_CURVATURE))


@dataclass(frozen=True)
class StandardRule(Rule):
    """Eq. 9: `order` nodes along each of the q axes of the prior."""

    order: int
    name, error = "standard", 1e-10

    def integrate(
        self, integrand: Any, previous: Any, adapt: bool, subjects: slice, factor: Floats
    ) -> tuple[Moments, Any]:
        group = NodeGroup((self.order,) * len(factor), slice(None))
        centred = centred_at(integrand, *self._place(subjects, factor))
        return moments(centred, (group,), near_mode=False), Nodes(np.empty(0), (group,))

    def _place(self, subjects: slice, factor: Floats) -> tuple[Floats, Floats]:
        q, n = len(factor), subjects.stop - subjects.start
        return np.zeros((q, n)), np.repeat(np.eye(q)[:, :, None], n, axis=2)

    def refined(self, orders: Orders) -> Rule:
        return self

    def for_sample(self, cohort: Cohort, sample: Cohort, tol: float) -> Rule:
        return self

    def converged(self, n_subjects: int) -> Rule:
        return AdaptiveRule.within(1e-3, n_subjects)


@dataclass(frozen=True)
class PseudoAdaptiveRule(StandardRule):
    """Eq. 13: the nodes stay at the working b = centre + root @ x."""

    centre: Floats  # (q, n)
    root: Floats  # (q, q, n)
    name = "pseudo-adaptive"

    def _place(self, subjects: slice, factor: Floats) -> tuple[Floats, Floats]:
        inverse = np.linalg.inv(factor)
        return inverse @ self.centre[:, subjects], mix(inverse, self.root[..., subjects])

    def for_sample(self, cohort: Cohort, sample: Cohort, tol: float) -> Rule:
        subjects = np.argsort(cohort.origin)[sample.origin]
        return replace(self, centre=self.centre[:, subjects], root=self.root[..., subjects])

    def factor_scores(
        self, scores: Floats, posterior: Moments, factor: Floats, through_loadings: Any
    ) -> Floats:
        """With b held fixed, L moves only the prior, and ν for given loadings L'ν."""
        excess = posterior.second - np.eye(len(factor))[:, :, None] - through_loadings()
        return mix(np.linalg.inv(factor).T, excess)
