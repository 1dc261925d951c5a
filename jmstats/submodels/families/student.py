"""Student's t about η, for outliers. `extra` is the log of its squared scale, and log df."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jmstats.cohort.rows import MarkerRows
from jmstats.cohort.statistics import MarkerStatistics, MarkerUnits
from jmstats.common.arrays import Floats
from jmstats.compiled import log1p
from jmstats.submodels.families.base import Family
from jmstats.submodels.families.normal import Normal
from jmstats.submodels.families.special import log_rising, scipy_special
from jmstats.submodels.parameters import Parameter

_FIRST_DF = 5.0
_GROSS = 20.0  # median absolute deviations
# Below both, a subject's posterior is a spike at each visit. The scale is in SDs of z'b.
_LEAST_DF, _LEAST_SCALE = 0.5, 0.02


class Student(Family):
    title, has_one_mode, can_be_censored = "Student's t", False, True
    remark = (
        "Under Student's t, sigma2 is the squared scale; the variance is df / (df - 2) times it."
    )
    at_infinity = "The errors have tails no heavier than normal ones."
    limiting, sigma2_is_variance = Normal, False
    if_run_away = (
        "The tails of {name} may be too heavy to fit. A df below 1 usually means a marker "
        "that is skewed, or that often repeats exactly, and then sigma2 runs to zero. Model its "
        "log, or use family='gamma' or 'ordinal'."
    )

    def parameters(self, suffix: str) -> list[Parameter]:
        return [
            Parameter(f"sigma2{suffix}", "sigma2", f"sigma2{suffix}"),
            Parameter(f"df{suffix}", "shape", f"df{suffix}"),
        ]

    @property
    def typical_values(self) -> dict[str, float]:
        return {"df": 4.0}

    def terms(self, y: Floats, eta: Floats, extra: Floats) -> Iterator[Floats]:
        df, unit, residual = np.exp(extra[1]), np.exp(-extra[0] - extra[1]), y - eta
        (rising, by_df), scaled = log_rising(df / 2, 0.5), residual * unit
        odds = residual * scaled
        log_total = log1p(odds)
        yield rising - 0.5 * (np.log(2 * np.pi) + extra[0]) - (df + 1) / 2 * log_total
        odds += 1.0
        scaled *= np.divide(df + 1, odds, out=odds)
        yield scaled
        residual *= scaled
        residual *= 0.5
        yield residual - 0.5
        yield by_df - df / 2 * log_total + residual

    def weight(self, y: Floats, eta: Floats, extra: Floats) -> Floats:
        """That of iterated least squares, whose every step raises the density."""
        return np.asarray((np.exp(extra[1]) + 1) / (np.exp(extra[0] + extra[1]) + (y - eta) ** 2))

    def variance(self, eta: Floats, extra: Floats) -> Floats:
        """The squared scale, since there is no variance at df ≤ 2."""
        return np.asarray(np.exp(extra[0]) + 0 * eta)

    def tail(self, y: Floats, eta: Floats, extra: Floats, upper: bool) -> Floats:
        standard = (eta - y if upper else y - eta) * np.exp(-extra[0] / 2)
        return np.asarray(scipy_special().stdtr(np.exp(extra[1]), standard))

    def has_run_away(self, own: Floats, spread: float) -> bool:
        return bool(np.exp(own[1]) < _LEAST_DF and np.exp(own[0] / 2) < _LEAST_SCALE * spread)

    def shift_rate(self, y: Floats) -> float:
        return 1.0

    def draw(self, eta: Floats, extra: Floats, rng: np.random.Generator) -> Floats:
        return np.asarray(eta + rng.standard_t(np.exp(extra[1]), len(eta)) * np.exp(extra[0] / 2))

    def working_rows(self, rows: MarkerRows) -> MarkerRows:
        """Gross outliers are pulled in, or they alone would set the units and the start."""
        working = super().working_rows(rows)
        y = working.response
        if not len(y) or y.min() == y.max():
            return working
        centre = np.median(y)
        reach = _GROSS * np.median(np.abs(y[y != centre] - centre))
        return replace(working, response=np.clip(y, centre - reach, centre + reach))

    def working_units(self, rows: MarkerRows, units: MarkerUnits) -> MarkerUnits:
        return replace(units, own_origin=np.log([units.sd**2, _FIRST_DF]))

    def first_guess(self, statistics: MarkerStatistics, noise: float) -> Floats:
        return np.log([noise, _FIRST_DF])
