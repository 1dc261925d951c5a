"""The normal marker (eq. 1), with one residual variance or with a model for it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jmstats.cohort.rows import MarkerRows, VisitRows
from jmstats.cohort.scaling import whiten
from jmstats.cohort.statistics import MarkerStatistics, MarkerUnits
from jmstats.cohort.structure import MarkerStructure
from jmstats.common.arrays import Floats
from jmstats.compiled import exp
from jmstats.submodels.families.base import Family
from jmstats.submodels.families.product_sums import ProductSums
from jmstats.submodels.families.special import scipy_special
from jmstats.submodels.families.sums import VisitSums
from jmstats.submodels.parameters import Parameter, coefficients


class Normal(Family):
    """`extra` is the log variance. A pass reads each subject's sums of products, and no visit."""

    title, can_be_censored = "normal", True
    is_quadratic, has_em_step, reads_visits = True, True, False

    @classmethod
    def of(cls, marker: MarkerStructure) -> Family:
        return cls(marker) if marker.family_design is None else NormalWithVarianceModel(marker)

    def parameters(self, suffix: str) -> list[Parameter]:
        return [Parameter(f"sigma2{suffix}", "sigma2", f"sigma2{suffix}")]

    def terms(self, y: Floats, eta: Floats, extra: Floats) -> Iterator[Floats]:
        slope = (y - eta) * exp(-extra[0])
        half_square = 0.5 * (y - eta) * slope
        yield -0.5 * (np.log(2 * np.pi) + extra[0]) - half_square
        yield slope
        yield half_square - 0.5

    def weight(self, y: Floats, eta: Floats, extra: Floats) -> Floats:
        return exp(-extra[0])

    def tail(self, y: Floats, eta: Floats, extra: Floats, upper: bool) -> Floats:
        standard = (eta - y if upper else y - eta) * np.exp(-extra[0] / 2)
        return np.asarray(scipy_special().ndtr(standard))

    def shift_rate(self, y: Floats) -> float:
        return 1.0

    def variance(self, eta: Floats, extra: Floats) -> Floats:
        return np.exp(extra[0])

    def draw(self, eta: Floats, extra: Floats, rng: np.random.Generator) -> Floats:
        return eta + rng.standard_normal(len(eta)) * np.exp(extra[0] / 2)

    def working_units(self, rows: MarkerRows, units: MarkerUnits) -> MarkerUnits:
        return replace(units, own_origin=2 * np.log([units.sd]))

    def first_guess(self, statistics: MarkerStatistics, noise: float) -> Floats:
        return np.log([noise])

    def log_variance(self, statistics: MarkerStatistics, own: Floats) -> float:
        units, design = statistics.units, getattr(statistics.visits, "family_design", None)
        extra = self.extra(units.own_origin + units.own_map @ own, design)
        return float(extra.mean() - 2 * np.log(units.sd))

    def fast_sums(
        self, statistics: MarkerStatistics, subjects: slice, fixed: Floats, own: Floats
    ) -> Any:
        return ProductSums(statistics, subjects, fixed, own[0])

    def em_step(self, mean_score: Floats) -> Floats:
        """The M-step's change of its own parameters (eq. 6), from their score a measurement."""
        return np.log1p(2 * mean_score)

    def fixed_information(
        self, statistics: MarkerStatistics, own: Floats, effect: Floats, effect_variance: Floats
    ) -> Floats:
        """E[X'WX] for the M-step, from each subject's law of ω. The working X is orthonormal."""
        return statistics.counts.sum() * np.exp(-own[0]) * np.eye(len(statistics.units.fixed_map))


class NormalWithVarianceModel(Normal):
    """The log variance is τ'v + ω. The weights change with τ, so a pass reads every visit."""

    effect_labels, reads_visits = ("scale",), True

    def parameters(self, suffix: str) -> list[Parameter]:
        assert self.marker.family_design is not None
        return coefficients("scale", "scale", self.marker.family_design)

    def extra(
        self, own: Floats, data: Any, effect: Any = 0.0, effect_variance: Any = 0.0
    ) -> Floats:
        return own[None] @ data + effect + effect_variance / 2

    def own_scores(self, rows: Any, by_extra: Floats) -> Floats:
        return np.asarray(rows.family_design * by_extra)

    def working_units(self, rows: Any, units: MarkerUnits) -> MarkerUnits:
        design, own_map = whiten(rows.family_design)
        origin = own_map @ design.mean(axis=1) * 2 * np.log(units.sd)
        return replace(units, own_origin=origin, own_map=own_map)

    def kept_visits(self, rows: MarkerRows, n_subjects: int, units: MarkerUnits) -> VisitRows:
        """Keep the least-squares residuals, which lose no digits to a marker far from 0."""
        residuals = rows.response - units.fixed_origin @ rows.fixed
        return VisitRows.of(replace(rows, response=residuals), n_subjects)

    def fast_sums(self, statistics: Any, subjects: slice, fixed: Floats, own: Floats) -> Any:
        units = replace(statistics.units, fixed_origin=0.0)
        return VisitSums(self, statistics.visits.take(subjects), units, fixed, own)

    def first_guess(self, statistics: Any, noise: float) -> Floats:
        units = statistics.units
        on_design = statistics.visits.family_design.mean(axis=1) @ units.own_map
        return np.asarray(
            units.own_origin + units.own_map @ on_design * np.log(noise / units.sd**2)
        )

    def em_step(self, mean_score: Floats) -> Floats:
        return 2 * mean_score / max(1.0, 2 * float(np.linalg.norm(mean_score)))

    def fixed_information(
        self, statistics: Any, own: Floats, effect: Floats, effect_variance: Floats
    ) -> Floats:
        rows, units = statistics.visits, statistics.units
        effect = rows.rows_by_subject.repeat(effect - effect_variance / 2)
        extra = self.extra(units.own_origin + units.own_map @ own, rows.family_design, effect)
        fixed = units.fixed_map.T @ rows.fixed
        return np.asarray((fixed * np.exp(-extra)) @ fixed.T)
