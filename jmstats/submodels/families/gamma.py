"""Positive values with mean μ = exp(η) and variance μ²/shape. `extra` is the log shape."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from jmstats.cohort.statistics import MarkerStatistics
from jmstats.common.arrays import Floats
from jmstats.submodels.families.base import Family, Support
from jmstats.submodels.families.special import bounded_exp, scipy_special
from jmstats.submodels.parameters import Parameter


class Gamma(Family):
    title, links, ratio, can_be_censored = "gamma", ("log",), "mean ratio", True
    support = Support(
        "above 0",
        0,
        advice="If 0 stands for a value below a limit, write censored(y, lower=limit).",
    )

    def parameters(self, suffix: str) -> list[Parameter]:
        return [Parameter(f"shape{suffix}", "shape", f"shape{suffix}")]

    @property
    def typical_values(self) -> dict[str, float]:
        return {"shape": 4.0}

    def terms(self, y: Floats, eta: Floats, extra: Floats) -> Iterator[Floats]:
        special, shape, log_ratio = scipy_special(), np.exp(extra[0]), np.log(y) - eta
        ratio = bounded_exp(log_ratio)
        kernel = shape * (log_ratio - ratio)
        yield kernel + (shape * extra[0] - special.gammaln(shape) - np.log(y))
        yield shape * (ratio - 1)
        yield kernel + shape * (extra[0] + 1 - special.digamma(shape))

    def weight(self, y: Floats, eta: Floats, extra: Floats) -> Floats:
        return bounded_exp(extra[0] + np.log(y) - eta)

    def mean(self, eta: Floats, extra: Floats) -> Floats:
        return bounded_exp(eta)

    def variance(self, eta: Floats, extra: Floats) -> Floats:
        return bounded_exp(2 * eta - extra[0])

    def tail(self, y: Floats, eta: Floats, extra: Floats, upper: bool) -> Floats:
        incomplete = scipy_special().gammaincc if upper else scipy_special().gammainc
        return np.asarray(incomplete(np.exp(extra[0]), y * bounded_exp(extra[0] - eta)))

    def shift_rate(self, y: Floats) -> Floats:
        return y

    def draw(self, eta: Floats, extra: Floats, rng: np.random.Generator) -> Floats:
        drawn = rng.gamma(np.exp(extra[0]), bounded_exp(eta - extra[0]))
        return np.asarray(np.maximum(drawn, np.finfo(float).tiny))

    def working_response(self, rows: Any) -> Floats:
        return np.asarray(np.log(rows.response))

    def first_guess(self, statistics: MarkerStatistics, noise: float) -> Floats:
        return np.log([1 / noise + noise**-0.5 / 2])
