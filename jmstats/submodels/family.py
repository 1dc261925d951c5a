"""The distribution of a marker given its linear predictor η = x'β + z'b."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from jmstats.cohort.rows import MarkerRows, VisitRows
from jmstats.cohort.statistics import MarkerStatistics, MarkerUnits, summarize_marker
from jmstats.cohort.structure import MarkerStructure
from jmstats.common.algebra import apply, inner
from jmstats.common.arrays import Floats
from jmstats.submodels.parameters import Parameter

_HEAVIEST_WEIGHT = 1e13  # of a measurement; beyond it the sums of squares are rounding error


class Family(ABC):
    """A log density that is quadratic in η, so that the integral over b needs no nodes for it.

    Arrays have N visits on the last axis, in the user's units. `extra` (S, N or 1) is whatever
    else the density depends on, on an unconstrained scale. The defaults work on the visits
    themselves; a family may override `reads_visits` and `sums` with something faster.
    """

    effect_labels: tuple[str, ...] = ()  # of a random effect ω that divides the precision by exp(ω)
    has_em_step = False
    reads_visits = True  # in a pass; if not, each subject's sums of products do

    def __init__(self, marker: MarkerStructure) -> None:
        self.marker = marker

    @abstractmethod
    def parameters(self, suffix: str) -> list[Parameter]:
        """Declare its s own parameters. `suffix` names the marker, if there is a list of them."""

    @abstractmethod
    def log_density(self, y: Floats, eta: Floats, extra: Floats) -> Floats:
        """With all its constants."""

    @abstractmethod
    def derivatives(self, y: Floats, eta: Floats, extra: Floats) -> tuple[Floats, Floats]:
        """Of the log density by η: the first, and minus the second, which is positive."""

    @abstractmethod
    def own_scores(self, rows: VisitRows, eta: Floats, extra: Floats) -> Floats:
        """The derivatives (s, N) of the log density by its own parameters, or by their logs."""

    @abstractmethod
    def variance(self, eta: Floats, extra: Floats) -> Floats:
        """Of a measurement about η."""

    @abstractmethod
    def draw(self, eta: Floats, extra: Floats, rng: np.random.Generator) -> Floats:
        """A measurement at each η."""

    def extra(
        self, own: Floats, design: Floats | None, effect: Any = 0.0, effect_variance: Any = 0.0
    ) -> Floats:
        """From its parameters (s,), their design if any, and a normal law (1, N) of its effect."""
        return own[:, None]

    def reduce(self, rows: MarkerRows, n_subjects: int) -> MarkerStatistics:
        """Choose working units, and keep of the measurements what a pass needs."""
        statistics = summarize_marker(rows, n_subjects, self.marker, len(self.parameters("")))
        units = self.working_units(rows, statistics.units)
        visits = self.kept_visits(rows, n_subjects, units) if self.reads_visits else None
        return replace(statistics, units=units, visits=visits)

    def working_units(self, rows: MarkerRows, units: MarkerUnits) -> MarkerUnits:
        """Add those of its own parameters, from no more than the rows' means and covariances."""
        return units

    def kept_visits(self, rows: MarkerRows, n_subjects: int, units: MarkerUnits) -> VisitRows:
        return VisitRows.of(rows, n_subjects)

    def start(self, statistics: MarkerStatistics) -> tuple[Floats, Floats]:
        """Working values of its own parameters, and of the random effects' SDs."""
        units = statistics.units
        return np.zeros(len(units.own_map)), np.full(len(units.random_map), 0.5)

    def log_variance(self, statistics: MarkerStatistics, own: Floats) -> float:
        """Of a typical measurement, in working units and at working parameters."""
        units, design = statistics.units, getattr(statistics.visits, "family_design", None)
        extra = self.extra(units.own_origin + units.own_map @ own, design)
        return float(np.log(self.variance(np.zeros(1), extra) / units.sd**2).mean())

    def sums(
        self, statistics: MarkerStatistics, subjects: slice, fixed: Floats, own: Floats
    ) -> Any:
        """A block of subjects at working parameters, with the members of `VisitSums`."""
        assert statistics.visits is not None
        return VisitSums(self, statistics.visits.take(subjects), statistics.units, fixed, own)


class VisitSums:
    """n subjects' log density of one marker, given its q working random effects b and ω.

    It is log_constant - (counts ω + exp(-ω) (squares - 2 linear'b + b' precision b)) / 2.
    """

    def __init__(
        self, family: Family, rows: VisitRows, units: MarkerUnits, fixed: Floats, own: Floats
    ) -> None:
        self.family, self.rows, self.units = family, rows, units
        self.own = units.own_origin + units.own_map @ own
        self.eta = (units.fixed_origin + units.fixed_map @ fixed) @ rows.fixed
        self.extra = family.extra(self.own, rows.family_design)
        self.random = random = units.random_map.T @ rows.random
        slope, self.weight = family.derivatives(rows.response, self.eta, self.extra)
        total = rows.rows_by_subject.total
        self.counts = np.diff(rows.rows_by_subject.bounds)
        self.precision = total((random * self.weight)[:, None] * random)
        self.linear, self.squares = total(random * slope), total(slope**2 / self.weight)

    @property
    def log_constant(self) -> float:
        """Summed over the subjects."""
        at_zero = self.family.log_density(self.rows.response, self.eta, self.extra)
        return float(at_zero.sum() + self.squares.sum() / 2)

    def scores(self, total: Floats | float, mean: Floats, second: Floats) -> tuple[Floats, Floats]:
        """Of β (p, n) and the family's own (s, n), from E[s], E[sb] and E[sbb'] for s = exp(-ω).

        The derivatives are at most quadratic in η, so two points give their exact means.
        """
        family, rows, units, random = self.family, self.rows, self.units, self.random
        by_subject, mean = rows.rows_by_subject, mean / total
        covariance = by_subject.repeat(second / total - mean[:, None] * mean)
        sd = np.sqrt(np.maximum(inner(random, apply(covariance, random)), 0.0))
        eta = self.eta + inner(random, by_subject.repeat(mean))
        effect = by_subject.repeat(np.broadcast_to(-np.log(total), (1, len(self.counts))))
        extra = family.extra(self.own, rows.family_design, effect)
        slope = family.derivatives(rows.response, eta, extra)[0]
        own = family.own_scores(rows, eta - sd, extra) + family.own_scores(rows, eta + sd, extra)
        if np.max(total) * self.weight.max(initial=0.0) * units.sd**2 > _HEAVIEST_WEIGHT:
            own *= np.nan
        fixed = units.fixed_map.T @ by_subject.total(rows.fixed * slope)
        return fixed, units.own_map.T @ by_subject.total(own) / 2
