"""The mode of a posterior with visits among its terms, and any other modes that it has."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jmstats.common.algebra import apply, inner, log_determinant, solve
from jmstats.common.arrays import Floats, Ints
from jmstats.compiled import exp
from jmstats.integration.density import Density
from jmstats.integration.modes import by_window, hazard_expansion
from jmstats.integration.visit_terms import Visits
from jmstats.submodels.outcomes import EventLaw


@dataclass(frozen=True)
class SeenDensity(Density):
    """n log densities in the d directions that need nodes: a quadratic, hazards and visits."""

    precision: Floats  # (d, d, n)
    linear: Floats  # (d, n)
    weights: Floats  # (T, n)
    loadings: Floats  # (T, d)
    law: EventLaw | None
    visits: tuple[Visits, ...]

    def take(self, subjects: Ints) -> SeenDensity:
        if len(subjects) == self.linear.shape[1]:
            return self
        own = self.precision, self.linear, self.weights
        precision, linear, weights = (part.take(subjects, axis=-1) for part in own)
        visits = tuple(marker.take(subjects) for marker in self.visits)
        law = self.law and self.law.take(subjects)
        return SeenDensity(precision, linear, weights, self.loadings, law, visits)

    def at(self, point: Floats) -> Floats:
        hazards = by_window(self.weights * exp(self.loadings @ point), self.law).sum(axis=1)
        loss = np.abs(hazards[0]) if self.law is None else self.law.at(hazards)[0]
        value = inner(self.linear - apply(self.precision, point) / 2, point) - loss
        return sum((marker.log_density(point) for marker in self.visits), value)

    def expansion(self, point: Floats) -> tuple[Floats, Floats]:
        pull, curvature = hazard_expansion(self.weights, self.loadings, self.law, point)
        gradient = self.linear - apply(self.precision, point) - pull
        curvature += self.precision
        for marker in self.visits:
            k, (slope, bend) = len(marker.loadings), marker.expansion(point)
            gradient[:k] += slope
            curvature[:k, :k] += bend
        return gradient, curvature

    def log_mass(self, mode: Floats, factor: Floats) -> Floats:
        """Laplace's approximation (n,) to what lies about a mode."""
        return self.at(mode) + log_determinant(factor)

    def other_starts(self, mode: Floats) -> list[Floats]:
        """Where the subjects would lie if only the visits on one side of the mode counted.

        Heavy tails let a posterior treat either side as outliers. Where a side has no visits, that
        is the prior's own mode.
        """
        starts = []
        for doubted in (marker for marker in self.visits if marker.working is not None):
            for side in (1.0, -1.0):
                precision, linear = self.precision.copy(), self.linear.copy()
                for marker in self.visits:
                    k = len(marker.loadings)
                    if marker is doubted and (working := marker.working) is not None:
                        weight = marker.family.weight(marker.response, working, marker.extra)
                        weight = weight * (side * (working - marker.at(mode)) > 0)
                        slope, bend = marker.quadratic(weight * (working - marker.eta), weight)
                    else:
                        slope, bend = marker.expansion(mode)
                        slope += apply(bend, mode[:k])
                    linear[:k] += slope
                    precision[:k, :k] += bend
                starts.append(solve(precision, linear)[0])
        return starts
