"""Join the markers and the hazards of a block of subjects into the integrand of eq. 3.

Fitting and prediction both come here, in working units and in the user's.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from jmstats.common.algebra import congruence, mix, product, solve
from jmstats.common.arrays import Floats
from jmstats.integration.posterior import Integrand, Loadings, Moments
from jmstats.integration.risk_nodes import AnyIntegrand
from jmstats.integration.variance_effect import VarianceIntegrand
from jmstats.integration.visit_integrand import VisitIntegrand, visit_axes
from jmstats.integration.visit_terms import Visits
from jmstats.submodels.model import Submodels
from jmstats.submodels.outcomes import HazardTerms


class Markers:
    """The `VisitSums` or `VisitTerms` of all the markers, for n subjects with b = factor @ u."""

    def __init__(self, model: Submodels, factor: Floats, sums: Sequence[Any]) -> None:
        self.model, self.factor, self.sums = model, factor, sums
        self.with_nodes = model.markers_with_nodes

    def quadratic(self, about: Floats | None = None) -> tuple[Floats, Floats]:
        """The markers' precision (q, q, n) and linear term (q, n) in u, at ω = 0.

        Those with nodes are left out, unless they are expanded `about` some b (q, n).
        """
        q, first = self.model.n_effects, self.sums[0]
        if not self.with_nodes and len(first.linear) == q:
            return congruence(self.factor.T, first.precision), self.factor.T @ first.linear
        precision, linear = np.zeros((q, q, len(first.counts))), np.zeros((q, len(first.counts)))
        for m, (sums, rows) in enumerate(zip(self.sums, self.model.effects.of_marker, strict=True)):
            if m not in self.with_nodes:
                precision[rows, rows], linear[rows] = sums.precision, sums.linear
            elif about is not None:
                precision[rows, rows], linear[rows] = sums.about(about[rows])
        return congruence(self.factor.T, precision), self.factor.T @ linear

    def modes(self) -> Floats:
        """Of u (q, n), given the markers alone and ω = 0."""
        if self.with_nodes:
            integrand: Any = self.integrand(
                HazardTerms.none(len(self.factor), len(self.sums[0].counts))
            )
            return np.asarray(integrand.centred().rest.centre)
        precision, linear = self.quadratic()
        return solve(precision + np.eye(len(linear))[:, :, None], linear)[0]

    def integrand(self, hazards: HazardTerms, axes: Loadings | None = None) -> AnyIntegrand:
        """Leaves out the markers' `log_constant`. `axes` are those of more hazard terms, if any."""
        (precision, linear), effects = self.quadratic(), self.model.effects
        squares: Any = sum(s.squares for m, s in enumerate(self.sums) if m not in self.with_nodes)
        (q, n), events = linear.shape, hazards.event_loadings
        weights, loadings = hazards.weights.reshape(-1, n), hazards.loadings.reshape(-1, q)
        if effects.n_of_families:
            markers = precision, linear, squares, self.sums[0].counts
            sd = self.factor[effects.order[0], 0]
            return VarianceIntegrand(*markers, events, weights, sd, loadings, hazards.law)
        rows = [self.factor[effects.of_marker[m]] for m in self.with_nodes]
        if rows:
            axes = visit_axes(rows, loadings if axes is None else axes.matrix)
        axes = Loadings.of(loadings) if axes is None else Loadings(loadings, axes.basis, axes.rank)
        precision += np.eye(q)[:, :, None]
        rest = Integrand(precision, linear + events, weights, axes, -squares / 2, hazards.law)
        if not rows:
            return rest
        ends = np.cumsum([len(own) for own in rows])
        on_axes = (own @ axes.basis[:, :end] for own, end in zip(rows, ends, strict=True))
        visits = map(Visits.of, (self.sums[m] for m in self.with_nodes), on_axes)
        return VisitIntegrand(rest, tuple(visits))

    def without_visits(self, hazards: HazardTerms, axes: Loadings) -> Integrand:
        """The integrand of the same hazards in the population, before anything is measured."""
        q, n = hazards.event_loadings.shape
        weights, loadings = hazards.weights.reshape(-1, n), hazards.loadings.reshape(-1, q)
        prior = np.repeat(np.eye(q)[:, :, None], n, axis=2), hazards.event_loadings
        return Integrand(
            *prior, weights, Loadings(loadings, axes.basis, axes.rank), 0.0, hazards.law
        )

    def scores(self, posterior: Moments, scores: Floats) -> Floats:
        """Set the markers' rows of `scores` (P, n), and return their scores of L (q, q, n)."""
        places, effects, weighted = self.model.places, self.model.effects, posterior.weighted
        means, products = self.factor @ weighted.mean, mix(self.factor, weighted.second)  # b, bu'
        factor_scores = np.zeros(products.shape)
        for m, (sums, rows) in enumerate(zip(self.sums, effects.of_marker, strict=True)):
            if m in self.with_nodes:
                slope, tilted, by_extra = posterior.of_visits[self.with_nodes.index(m)]
                scores[places.fixed[m]], scores[places.family[m]] = sums.summed_scores(
                    slope, by_extra
                )
                factor_scores[rows] = sums.rows.rows_by_subject.total(sums.random[:, None] * tilted)
                continue
            own = sums.scores(weighted.total, means[rows], self.factor[rows] @ products[rows])
            scores[places.fixed[m]], scores[places.family[m]] = own
            np.multiply(sums.linear[:, None], weighted.mean, out=factor_scores[rows])
            factor_scores[rows] -= product(sums.precision, products[rows])
            factor_scores[effects.of_family[m], 0] = weighted.sd_score
        return factor_scores
