"""A continuous family, whose values at a limit of detection are only known to lie beyond it.

`extra` is that family's, followed by the lower and the upper limit.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from jmstats.cohort.rows import MarkerRows
from jmstats.cohort.statistics import MarkerStatistics, MarkerUnits
from jmstats.common.arrays import Floats, Ints
from jmstats.submodels.families.base import Family
from jmstats.submodels.parameters import Parameter

_STEP = 1e-4  # of a log parameter: the tails of t and gamma have no closed derivative by it
_UNDERFLOW = 1e-280
_NO_LIMITS = np.array([[-np.inf], [np.inf]])


class Censored(Family):
    def __init__(self, family: Family) -> None:
        super().__init__(family.marker)
        self.family, self.title = family, f"censored {family.title}"
        self.links, self.support, self.ratio = family.links, family.support, family.ratio
        self.at_infinity, self.limiting = family.at_infinity, family.limiting
        self.has_one_mode, self.remark = family.has_one_mode, family.remark
        self.if_run_away = family.if_run_away

    @property
    def typical_values(self) -> dict[str, float]:
        return self.family.typical_values

    def parameters(self, suffix: str) -> list[Parameter]:
        return self.family.parameters(suffix)

    def extra(self, own: Floats, data: Floats | None, *_: Any, **__: Any) -> Floats:
        limits = _NO_LIMITS if data is None else data
        return np.vstack([np.repeat(own[:, None], limits.shape[1], axis=1), limits])

    def _sides(self, y: Floats, extra: Floats) -> list[tuple[Ints, bool]]:
        """The rows at each limit that any has reached, and whether it is the upper."""
        sides = (np.flatnonzero(y <= extra[-2]), False), (np.flatnonzero(y >= extra[-1]), True)
        return [side for side in sides if len(side[0])]

    def _log_tail(self, y: Floats, eta: Floats, own: Floats, upper: bool) -> Floats:
        tail = self.family.tail(y, eta, own, upper)
        log_tail = np.log(np.maximum(tail, _UNDERFLOW))
        if (far := tail < _UNDERFLOW).any():  # by Mills' ratio, so that the slope survives
            y, eta = np.broadcast_to(y, far.shape)[far], eta[far]
            log_density, slope, *_ = self.family.terms(y, eta, own)
            log_tail[far] = log_density + np.log(self.family.shift_rate(y) / np.abs(slope))
        return np.asarray(log_tail)

    def _tail_terms(
        self, y: Floats, eta: Floats, own: Floats, upper: bool, log_density: Floats
    ) -> Iterator[Floats]:
        yield (log_tail := self._log_tail(y, eta, own, upper))
        yield np.exp(log_density - log_tail) * self.family.shift_rate(y) * (1 if upper else -1)
        for step in _STEP * np.eye(len(own))[:, :, None]:
            above, below = (
                self._log_tail(y, eta, moved, upper) for moved in (own + step, own - step)
            )
            yield (above - below) / (2 * _STEP)

    def terms(self, y: Floats, eta: Floats, extra: Floats) -> Iterator[Floats]:
        own, tails = extra[:-2, :1], None
        for term in self.family.terms(y, eta, own):
            tails = tails or [
                (rows, self._tail_terms(y[rows], eta[..., rows], own, upper, term[..., rows]))
                for rows, upper in self._sides(y, extra)
            ]
            term = term.copy() if tails else term  # the family may build its next on this one
            for rows, tail in tails:
                term[..., rows] = next(tail)
            yield term

    def weight(self, y: Floats, eta: Floats, extra: Floats) -> Floats:
        own = extra[:-2, :1]
        weight = self.family.weight(y, eta, own) + 0 * eta
        for rows, upper in self._sides(y, extra):
            log_density, slope, *_ = self.family.terms(y[rows], eta[rows], own)
            tail = self._tail_terms(y[rows], eta[rows], own, upper, log_density)
            next(tail)
            pull = next(tail)
            weight[rows] = np.clip(pull * (pull - slope), 0.0, 2 * weight[rows])
        return weight

    def mean(self, eta: Floats, extra: Floats) -> Floats:
        return self.family.mean(eta, extra[:-2])

    def variance(self, eta: Floats, extra: Floats) -> Floats:
        return self.family.variance(eta, extra[:-2])

    def tail(self, y: Floats, eta: Floats, extra: Floats, upper: bool) -> Floats:
        inside = y < extra[-1] if upper else y > extra[-2]
        return self.family.tail(y, eta, extra[:-2, :1], upper) * inside

    def atom(self, y: Floats, eta: Floats, extra: Floats) -> Floats:
        at_limit = (y <= extra[-2]) | (y >= extra[-1])
        return np.exp(np.where(at_limit, next(self.terms(y, eta, extra)), -np.inf))

    def draw(self, eta: Floats, extra: Floats, rng: np.random.Generator) -> Floats:
        return np.clip(self.family.draw(eta, extra[:-2], rng), extra[-2], extra[-1])

    def has_run_away(self, own: Floats, spread: float) -> bool:
        return self.family.has_run_away(own, spread)

    def working_response(self, rows: Any) -> Floats:
        return self.family.working_response(rows)

    def working_rows(self, rows: MarkerRows) -> MarkerRows:
        return self.family.working_rows(rows)

    def working_units(self, rows: MarkerRows, units: MarkerUnits) -> MarkerUnits:
        return self.family.working_units(rows, units)

    def first_guess(self, statistics: MarkerStatistics, noise: float) -> Floats:
        return self.family.first_guess(statistics, noise)
