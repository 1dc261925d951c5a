"""Join the markers and the hazards of a block of subjects into the integrand of eq. 3.

Fitting and prediction both come here, in working units and in the user's.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from jmstats.common.algebra import congruence, mix, product
from jmstats.common.arrays import Floats
from jmstats.integration.posterior import Integrand, Loadings, Moments
from jmstats.integration.variance_effect import VarianceIntegrand
from jmstats.submodels.model import Submodels
from jmstats.submodels.outcomes import HazardTerms


class Markers:
    """The `VisitSums` of all the markers, for n subjects with b = factor @ u."""

    def __init__(self, model: Submodels, factor: Floats, sums: Sequence[Any]) -> None:
        self.model, self.factor, self.sums = model, factor, sums

    def quadratic(self) -> tuple[Floats, Floats]:
        """The markers' precision (q, q, n) and linear term (q, n) in u, at ω = 0."""
        q, precision, linear = self.model.n_effects, self.sums[0].precision, self.sums[0].linear
        if len(linear) < q:
            precision, linear = np.zeros((q, q, linear.shape[1])), np.zeros((q, linear.shape[1]))
            for sums, rows in zip(self.sums, self.model.effects.of_marker, strict=True):
                precision[rows, rows], linear[rows] = sums.precision, sums.linear
        return congruence(self.factor.T, precision), self.factor.T @ linear

    def integrand(
        self, hazards: HazardTerms, axes: Loadings | None = None
    ) -> Integrand | VarianceIntegrand:
        """Leaves out the markers' `log_constant`. `axes` are those of more hazard terms, if any."""
        (precision, linear), first, effects = self.quadratic(), self.sums[0], self.model.effects
        squares, (q, n) = sum((s.squares for s in self.sums[1:]), first.squares), linear.shape
        weights, loadings = hazards.weights.reshape(-1, n), hazards.loadings.reshape(-1, q)
        events = hazards.event_loadings
        if effects.n_of_families:
            markers = precision, linear, squares, first.counts
            sd = self.factor[effects.order[0], 0]
            return VarianceIntegrand(*markers, events, weights, sd, loadings, hazards.law)
        axes = Loadings.of(loadings) if axes is None else Loadings(loadings, axes.basis, axes.rank)
        precision += np.eye(q)[:, :, None]
        return Integrand(precision, linear + events, weights, axes, -squares / 2, hazards.law)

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
            own = sums.scores(weighted.total, means[rows], self.factor[rows] @ products[rows])
            scores[places.fixed[m]], scores[places.family[m]] = own
            np.multiply(sums.linear[:, None], weighted.mean, out=factor_scores[rows])
            factor_scores[rows] -= product(sums.precision, products[rows])
            factor_scores[effects.of_family[m], 0] = weighted.sd_score
        return factor_scores
