"""The visits of a family that is not quadratic, as terms of the integrand (f in eq. 3)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from jmstats.cohort.ragged import Ragged
from jmstats.common.algebra import apply, inner, transpose
from jmstats.common.arrays import Floats, Ints
from jmstats.submodels.families.base import Family
from jmstats.submodels.families.sums import VisitTerms

VISIT_COST = 4  # at a node, in evaluations of a hazard


@dataclass(frozen=True)
class Visits:
    """One marker's N visits, sorted by subject, with η = eta + loadings'v for k coordinates v."""

    family: Family
    runs: Ragged  # of n subjects
    response: Floats  # (N,)
    working: Floats | None  # (N,) the η that each suggests, if the posterior may have two modes
    extra: Floats  # (S, N or 1)
    eta: Floats  # (N,)
    loadings: Floats  # (k, N)

    @classmethod
    def of(cls, marker: VisitTerms, on_axes: Floats) -> Visits:
        """For b = on_axes @ v, with `on_axes` (q, k)."""
        family, rows = marker.family, marker.rows
        working = None if family.has_one_mode else family.working_response(rows)
        by_row = rows.response, working, marker.extra, marker.eta, on_axes.T @ marker.random
        return cls(family, rows.rows_by_subject, *by_row)

    @property
    def counts(self) -> Ints:
        return np.diff(self.runs.bounds)

    def take(self, subjects: Ints | slice) -> Visits:
        if isinstance(subjects, slice) and subjects.stop is None:
            return self
        runs, rows = (
            self.runs.block(subjects) if isinstance(subjects, slice) else self.runs.take(subjects)
        )
        extra = self.extra if self.extra.shape[1] == 1 else self.extra[:, rows]
        working = None if self.working is None else self.working[rows]
        by_row = self.response[rows], working, extra, self.eta[rows], self.loadings[:, rows]
        return Visits(self.family, runs, *by_row)

    def at(self, point: Floats) -> Floats:
        """η (N,) at each subject's point (k or more, n)."""
        return self.eta + inner(self.loadings, self.runs.repeat(point[: len(self.loadings)]))

    def substituted(self, centre: Floats, factor: Floats) -> Visits:
        """In terms of x, for v = centre + factor @ x. Its first k depend on those of x alone."""
        k = len(self.loadings)
        loadings = apply(transpose(self.runs.repeat(factor[:k, :k])), self.loadings)
        return replace(self, eta=self.at(centre), loadings=loadings)

    def terms(self, eta: Floats) -> Iterator[Floats]:
        return self.family.terms(self.response, eta, self.extra)

    def at_nodes(self, nodes: Floats) -> Iterator[Floats]:
        """The family's `terms`, each (M, N), at nodes (M, k or more)."""
        eta = nodes[:, : len(self.loadings)] @ self.loadings
        eta += self.eta
        return self.terms(eta)

    def log_density(self, point: Floats) -> Floats:
        """Of each subject's visits (n,), at their own point."""
        return self.runs.total(next(self.terms(self.at(point))))

    def quadratic(self, slope: Floats, weight: Floats) -> tuple[Floats, Floats]:
        """The gradient (k, n) and minus the Hessian (k, k, n), from the visits' own by η."""
        loadings, total = self.loadings, self.runs.total
        return total(loadings * slope), total((loadings * weight)[:, None] * loadings)

    def expansion(self, point: Floats) -> tuple[Floats, Floats]:
        """The `quadratic` about each subject's point."""
        eta = self.at(point)
        slope = next(islice(self.terms(eta), 1, None))
        return self.quadratic(slope, self.family.weight(self.response, eta, self.extra))
