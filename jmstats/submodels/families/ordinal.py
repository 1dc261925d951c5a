"""Ordered grades, by the cumulative logit: P(y ≤ grade j) = expit(cut_j - η).

The response is the grade's score: its value if the grades are numbers, and otherwise its rank.
`extra` (J + 1, 1) holds the cut points between -∞ and ∞.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jmstats.cohort.rows import MarkerRows, VisitRows
from jmstats.cohort.statistics import MarkerStatistics
from jmstats.cohort.structure import MarkerStructure
from jmstats.common.arrays import Floats, Ints
from jmstats.compiled import log
from jmstats.submodels.families.base import SEPARATED_SUBJECTS, WIDEST_LOGITS, Family, Support
from jmstats.submodels.families.special import expit
from jmstats.submodels.parameters import Parameter

_WORKING_RANGE = 7.0  # logits, over which the grades are spread to start with


class Ordinal(Family):
    title, links, ratio, has_grades = "ordinal", ("logit",), "odds ratio", True
    has_latent_scale, if_run_away = True, SEPARATED_SUBJECTS
    remark = "The log odds of grade j or lower are cut j less the linear predictor."

    def __init__(self, marker: MarkerStructure) -> None:
        super().__init__(marker)
        self.scores = marker.scores
        self.support = Support("one of its grades", self.scores[0], self.scores[-1], True)

    @property
    def description(self) -> str:
        return "ordinal, cumulative logit"

    def parameters(self, suffix: str) -> list[Parameter]:
        names = (f"cut{j}{suffix}" for j in range(1, len(self.scores)))
        return [Parameter(name, "cut", name) for name in names]

    @property
    def typical_values(self) -> dict[str, float]:
        shares = np.arange(1, len(self.scores)) / len(self.scores)
        return {f"cut{j}": cut for j, cut in enumerate(1.3 * np.log(shares / (1 - shares)), 1)}

    def extra(self, own: Floats, data: Floats | None, *_: Any, **__: Any) -> Floats:
        return np.r_[-np.inf, own, np.inf][:, None]

    def _rank(self, y: Floats) -> Ints:
        return np.searchsorted(self.scores, y)

    def _ends(self, y: Floats, extra: Floats) -> tuple[Floats, Floats]:
        rank = self._rank(y)
        return extra[rank, 0], extra[rank + 1, 0]

    def terms(self, y: Floats, eta: Floats, extra: Floats) -> Iterator[Floats]:
        """The last two are by the cut points below and above. Unordered ones give NaN."""
        low, high = self._ends(y, extra)
        under, over, gap = expit(high - eta), expit(eta - low), -np.expm1(low - high)
        yield log(under * over) + np.log(gap)
        yield under - over
        yield over - 1 / gap
        yield 1 / gap - under

    def own_scores(self, rows: VisitRows, by_extra: Floats) -> Floats:
        rank, visit = self._rank(rows.response), np.arange(len(rows.response))
        scores = np.zeros((len(self.scores) + 1, len(rank)))
        scores[rank, visit], scores[rank + 1, visit] = by_extra
        return scores[1:-1]

    def weight(self, y: Floats, eta: Floats, extra: Floats) -> Floats:
        low, high = (expit(end - eta) for end in self._ends(y, extra))
        return low * (1 - low) + high * (1 - high)

    def classes(self, eta: Floats, extra: Floats) -> Floats:
        cuts = extra.reshape(-1, *(1,) * eta.ndim)
        return expit(cuts[1:] - eta) * expit(eta - cuts[:-1]) * -np.expm1(cuts[:-1] - cuts[1:])

    def mean(self, eta: Floats, extra: Floats) -> Floats:
        return np.tensordot(self.scores, self.classes(eta, extra), 1)

    def variance(self, eta: Floats, extra: Floats) -> Floats:
        deviations = np.subtract.outer(self.scores, self.mean(eta, extra))
        return np.asarray((deviations**2 * self.classes(eta, extra)).sum(axis=0))

    def tail(self, y: Floats, eta: Floats, extra: Floats, upper: bool) -> Floats:
        low, high = self._ends(y, extra)
        return expit(eta - high if upper else low - eta)

    def draw(self, eta: Floats, extra: Floats, rng: np.random.Generator) -> Floats:
        return self.scores[np.searchsorted(extra[1:-1, 0], eta + rng.logistic(size=len(eta)))]

    def has_run_away(self, own: Floats, spread: float) -> bool:
        return spread > WIDEST_LOGITS

    def admissible(self, own: Floats) -> Floats:
        return np.sort(own)

    def working_response(self, rows: Any) -> Floats:
        return self._rank(rows.response) * _WORKING_RANGE / len(self.scores)

    def summarize(self, working: MarkerRows, n_subjects: int) -> MarkerStatistics:
        """The working cut points are those of centred covariates, and so nearly free of β."""
        centre, response = working.fixed.mean(axis=1), working.response
        centred = replace(
            working, response=response - response.mean(), fixed=working.fixed - centre[:, None]
        )
        statistics = super().summarize(centred, n_subjects)
        units, each = statistics.units, np.ones(len(self.scores) - 1)
        on_fixed = np.outer(each, centre @ units.fixed_map)
        origin = each * (centre @ units.fixed_origin)
        return replace(statistics, units=replace(units, own_origin=origin, own_on_fixed=on_fixed))

    def log_variance(self, statistics: MarkerStatistics, own: Floats) -> float:
        """From the information about η in one of J equally likely grades, (1 - 1/J²)/3."""
        return -float(np.log((1 - len(self.scores) ** -2) / 3 * statistics.units.sd**2))

    def first_guess(self, statistics: Any, noise: float) -> Floats:
        """The logits of the cumulative shares, widened for the variation between subjects."""
        units, rows = statistics.units, statistics.visits
        counts = np.bincount(self._rank(rows.response), minlength=len(self.scores)) + 0.5
        below = np.cumsum(counts)[:-1]
        logits = np.log(below / (counts.sum() - below)) * np.sqrt(1 + 0.35 * units.sd**2)
        return np.asarray(
            units.own_origin + logits + (0 if rows.offset is None else rows.offset.mean())
        )
