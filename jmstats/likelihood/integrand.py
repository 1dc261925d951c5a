"""Join the markers and the hazards of a block of subjects into the integrand of eq. 3.

Fitting and prediction both come here, in working units and in the user's.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jmstats.common.algebra import congruence, solve
from jmstats.common.arrays import Floats
from jmstats.integration.factors import Hazards, PaddedVisits, Quadratic, ScaledQuadratic
from jmstats.integration.general import MOST_PRODUCT_DIMENSIONS, GeneralIntegrand
from jmstats.integration.posterior import Integrand, Loadings, Moments, WeightedMoments
from jmstats.integration.quadrature import MOST_DIMENSIONS
from jmstats.integration.risk_nodes import AnyIntegrand
from jmstats.integration.variance_effect import VarianceIntegrand
from jmstats.integration.visit_integrand import VisitIntegrand, visit_axes
from jmstats.integration.visit_terms import Visits
from jmstats.submodels.model import Submodels
from jmstats.submodels.outcomes import HazardTerms


class Markers:
    """The `VisitSums` or `VisitTerms` of all the markers, for n subjects with b = factor @ u."""

    def __init__(
        self, model: Submodels, factor: Floats, sums: Sequence[Any], keys: Any = None
    ) -> None:
        self.model, self.factor, self.sums, self.keys = model, factor, sums, keys
        self.with_nodes, self.with_variance = model.markers_with_nodes, model.effects.with_variance

    def quadratic(
        self, about: Floats | None = None, markers: Sequence[int] | None = None
    ) -> tuple[Floats, Floats]:
        """The precision (q, q, n) and linear term (q, n) in u of some `markers` or all, at ω = 0.

        Those with nodes are left out, unless they are expanded `about` some b (q, n).
        """
        q, first = self.model.n_effects, self.sums[0]
        if markers is None and not self.with_nodes and len(first.linear) == q:
            return congruence(self.factor.T, first.precision), self.factor.T @ first.linear
        precision, linear = np.zeros((q, q, len(first.counts))), np.zeros((q, len(first.counts)))
        for m in range(len(self.sums)) if markers is None else markers:
            sums, rows = self.sums[m], self.model.effects.of_marker[m]
            if m not in self.with_nodes:
                precision[rows, rows], linear[rows] = sums.precision, sums.linear
            elif about is not None:
                precision[rows, rows], linear[rows] = sums.about(about[rows])
        return congruence(self.factor.T, precision), self.factor.T @ linear

    def modes(self) -> Floats:
        """Of u (q, n), given the markers alone. Unless some have nodes, ω is held at 0."""
        q, n = len(self.factor), len(self.sums[0].counts)
        if self.with_nodes:
            integrand = self.integrand(HazardTerms.none(q, n))
            if isinstance(integrand, VisitIntegrand):
                return integrand.centred().rest.centre
            assert isinstance(integrand, GeneralIntegrand)
            return integrand.mode(np.zeros((q, n)))[0]
        precision, linear = self.quadratic()
        return solve(precision + np.eye(q)[:, :, None], linear)[0]

    def integrand(
        self, hazards: HazardTerms, axes: Loadings | None = None, general: bool | None = None
    ) -> AnyIntegrand:
        """Leaves out the markers' `log_constant`. `axes` are those of more hazard terms, if any.

        A fit says whether it must be `general`. Otherwise it is so where no short cut serves.
        """
        effects, loadings = self.model.effects, hazards.loadings
        if general or self.model.has_variances_among_markers or not hazards.effects.is_common:
            return self._general(hazards)
        rows = [self.factor[effects.of_marker[m]] for m in self.with_nodes]
        if rows:
            axes = visit_axes(rows, loadings if axes is None else axes.matrix)
        axes = Loadings.of(loadings) if axes is None else Loadings(loadings, axes.basis, axes.rank)
        if general is None and is_too_large(axes.rank + effects.n_of_families, self.model):
            return self._general(hazards)
        precision, linear = self.quadratic()
        squares: Any = sum(s.squares for m, s in enumerate(self.sums) if m not in self.with_nodes)
        n, events = linear.shape[1], hazards.event_loadings
        weights = hazards.weights.reshape(-1, n)
        if effects.n_of_families:
            markers = precision, linear, squares, self.sums[0].counts
            sd = self.factor[effects.order[0], 0]
            return VarianceIntegrand(*markers, events, weights, sd, loadings, hazards.law)
        np.einsum("aan->an", precision)[:] += 1.0
        linear += events
        rest = Integrand(precision, linear, weights, axes, -squares / 2, hazards.law)
        if not rows:
            return rest
        ends = np.cumsum([len(own) for own in rows])
        on_axes = (own @ axes.basis[:, :end] for own, end in zip(rows, ends, strict=True))
        visits = map(Visits.of, (self.sums[m] for m in self.with_nodes), on_axes)
        return VisitIntegrand(rest, tuple(visits))

    def _general(self, hazards: HazardTerms) -> GeneralIntegrand:
        effects, others = self.model.effects, (*self.with_nodes, *self.with_variance)
        plain = [m for m in range(len(self.sums)) if m not in others]
        precision, linear = self.quadratic(markers=plain)
        precision += np.eye(len(linear))[:, :, None]
        markers = [
            Visits.of(self.sums[m], self.factor[effects.of_marker[m]]) for m in self.with_nodes
        ]
        variances = (
            ScaledQuadratic(
                Quadratic.of(*self.quadratic(markers=[m])),
                self.sums[m].squares[:, None],
                self.sums[m].counts[:, None],
                self.factor[effects.of_family[m].start],
            )
            for m in self.with_variance
        )
        return GeneralIntegrand(
            Quadratic.of(precision, linear + hazards.event_loadings),
            Hazards.of(hazards),
            tuple(PaddedVisits.of(marker) for marker in markers if len(marker.eta)),
            tuple(variances),
            -sum(self.sums[m].squares for m in plain) / 2,
            tuple(markers),
            self.keys,
        )

    def without_visits(
        self, hazards: HazardTerms, axes: Loadings | None, general: bool
    ) -> AnyIntegrand:
        """The integrand of the same hazards in the population, before anything is measured."""
        q, n = hazards.event_loadings.shape
        prior = np.repeat(np.eye(q)[:, :, None], n, axis=2), hazards.event_loadings
        if general or axes is None or not hazards.effects.is_common:
            own = Quadratic.of(*prior), Hazards.of(hazards)
            return GeneralIntegrand(*own, (), (), keys=self.keys)
        weights, axes = hazards.weights.reshape(-1, n), replace(axes, matrix=hazards.loadings)
        return Integrand(*prior, weights, axes, 0.0, hazards.law)

    def scores(self, posterior: Moments, scores: Floats) -> Floats:
        """Set the markers' rows of `scores` (P, n), and return their scores of L (q, q, n)."""
        places, effects = self.model.places, self.model.effects
        factor_scores = np.zeros(posterior.second.shape)
        plain = WeightedMoments(1.0, posterior.mean, posterior.second, posterior.mean[:0])
        of_variances = dict(zip(self.with_variance, posterior.of_variances, strict=True))
        for m, (sums, rows) in enumerate(zip(self.sums, effects.of_marker, strict=True)):
            if m in self.with_nodes:
                slope, tilted, by_extra = posterior.of_visits[self.with_nodes.index(m)]
                scores[places.fixed[m]], scores[places.family[m]] = sums.summed_scores(
                    slope, by_extra
                )
                factor_scores[rows] = sums.rows.rows_by_subject.total(sums.random[:, None] * tilted)
                continue
            weighted, own = of_variances.get(m, plain), (places.fixed[m], places.family[m])
            sums.fill_scores(
                self.factor[rows], weighted, scores[own[0]], scores[own[1]], factor_scores[rows]
            )
            factor_scores[effects.of_family[m], : len(weighted.sd_score)] = weighted.sd_score
        return factor_scores


def is_too_large(dimension: int, model: Submodels) -> bool:
    """Whether a product rule in so many dimensions would cost more than quasi-random points."""
    return dimension > (MOST_PRODUCT_DIMENSIONS if model.markers_with_nodes else MOST_DIMENSIONS)
