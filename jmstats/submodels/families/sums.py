"""One marker's part in the integrand of a block of subjects, and its scores."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from jmstats.cohort.rows import VisitRows
from jmstats.cohort.statistics import MarkerStatistics, MarkerUnits
from jmstats.common.algebra import apply, inner, mix, product
from jmstats.common.arrays import Floats
from jmstats.submodels.families.base import Family

_HEAVIEST_WEIGHT = 1e13  # of a measurement; beyond it the sums of squares are rounding error


def block_sums(
    family: Family, statistics: MarkerStatistics, subjects: slice, fixed: Floats, own: Floats
) -> Any:
    """A block of a cohort's subjects at working parameters."""
    if (fast := family.fast_sums(statistics, subjects, fixed, own)) is not None:
        return fast
    assert statistics.visits is not None
    return visit_sums(family, statistics.visits.take(subjects), statistics.units, fixed, own)


def visit_sums(
    family: Family, rows: VisitRows, units: MarkerUnits, fixed: Floats, own: Floats
) -> VisitSums | VisitTerms:
    return (VisitSums if family.is_quadratic else VisitTerms)(family, rows, units, fixed, own)


class _Visits:
    """N visits of n subjects, with η = eta + random'b for their q working random effects b."""

    def __init__(
        self, family: Family, rows: VisitRows, units: MarkerUnits, fixed: Floats, own: Floats
    ) -> None:
        self.family, self.rows, self.units = family, rows, units
        self.own = units.own_origin + units.own_map @ own
        if units.own_on_fixed is not None:
            self.own += units.own_on_fixed @ fixed
        self.eta = (units.fixed_origin + units.fixed_map @ fixed) @ rows.fixed
        if rows.offset is not None:
            self.eta += rows.offset
        self.extra = family.extra(self.own, rows.for_family)
        self.random = units.random_map.T @ rows.random
        self.counts = np.diff(rows.rows_by_subject.bounds)

    def summed_scores(self, slope: Floats, by_extra: Floats) -> tuple[Floats, Floats]:
        """Of β (p, n) and the family's own (s, n), from the posterior means of its `terms`."""
        rows, units, total = self.rows, self.units, self.rows.rows_by_subject.total
        fixed = units.fixed_map.T @ total(rows.fixed * slope)
        own = total(self.family.own_scores(rows, by_extra))
        if units.own_on_fixed is not None:
            fixed += units.own_on_fixed.T @ own
        return fixed, units.own_map.T @ own


class QuadraticSums(ABC):
    """What the sums of a quadratic family have in common."""

    precision: Floats  # (q, q, n)
    linear: Floats  # (q, n)

    @abstractmethod
    def scores(self, total: Floats | float, mean: Floats, second: Floats) -> tuple[Floats, Floats]:
        """Of β (p, n) and the family's own (s, n), from E[s], E[sb] and E[sbb'] for s = exp(-ω)."""

    def fill_scores(self, factor: Floats, moments: Any, *scores: Floats) -> None:
        """Those, and then the scores (q, Q, n) of its rows of L, from `WeightedMoments` of u."""
        (of_fixed, of_own, of_factor), products = scores, mix(factor, moments.second)  # bu'
        of_fixed[:], of_own[:] = self.scores(
            moments.total, factor @ moments.mean, factor @ products
        )
        np.multiply(self.linear[:, None], moments.mean, out=of_factor)
        of_factor -= product(self.precision, products)


class VisitSums(_Visits, QuadraticSums):
    """The log density of a quadratic family, given b and ω.

    It is log_constant - (counts ω + exp(-ω) (squares - 2 linear'b + b' precision b)) / 2.
    """

    def __init__(
        self, family: Family, rows: VisitRows, units: MarkerUnits, fixed: Floats, own: Floats
    ) -> None:
        super().__init__(family, rows, units, fixed, own)
        at_zero, random = (rows.response, self.eta, self.extra), self.random
        terms, total = family.terms(*at_zero), rows.rows_by_subject.total
        log_density, slope, self.weight = next(terms), next(terms), family.weight(*at_zero)
        self.precision = total((random * self.weight)[:, None] * random)
        self.linear, self.squares = total(random * slope), total(slope**2 / self.weight)
        self.log_constant = total(log_density) + self.squares / 2

    def scores(self, total: Floats | float, mean: Floats, second: Floats) -> tuple[Floats, Floats]:
        """The derivatives are at most quadratic in η, so two points give their exact means."""
        family, rows, random = self.family, self.rows, self.random
        by_subject, mean = rows.rows_by_subject, mean / total
        covariance = by_subject.repeat(second / total - mean[:, None] * mean)
        sd = np.sqrt(np.maximum(inner(random, apply(covariance, random)), 0.0))
        eta = self.eta + inner(random, by_subject.repeat(mean))
        effect = by_subject.repeat(np.broadcast_to(-np.log(total), (1, len(self.counts))))
        extra = family.extra(self.own, rows.for_family, effect)
        _, *derivatives = family.terms(rows.response, np.array([eta - sd, eta + sd]), extra)
        means = np.array([(below + above) / 2 for below, above in derivatives])
        if np.max(total) * self.weight.max(initial=0.0) * self.units.sd**2 > _HEAVIEST_WEIGHT:
            means[1:] = np.nan
        return self.summed_scores(means[0], means[1:])


class VisitTerms(_Visits):
    """The visits of any other family, each a term of the integrand that needs nodes."""

    log_constant = 0.0

    def about(self, effects: Floats) -> tuple[Floats, Floats]:
        """The precision (q, q, n) and linear term (q, n) of its expansion about b (q, n)."""
        by_subject, random = self.rows.rows_by_subject, self.random
        own = inner(random, by_subject.repeat(effects))
        there = self.rows.response, self.eta + own, self.extra
        weight, (_, slope, *_) = self.family.weight(*there), self.family.terms(*there)
        precision = by_subject.total((random * weight)[:, None] * random)
        return precision, by_subject.total(random * (slope + weight * own))
