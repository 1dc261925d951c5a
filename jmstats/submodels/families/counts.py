"""Counts with mean μ = exp(η): Poisson, and negative binomial with variance μ + μ²/θ."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.compiled import log1p
from jmstats.submodels.families.base import Family, Support
from jmstats.submodels.families.special import bounded_exp, log_rising, scipy_special
from jmstats.submodels.parameters import Parameter

_LARGEST_MEAN = 1e15  # that can be drawn from


class Poisson(Family):
    title, links, ratio, has_own_noise = "Poisson", ("log",), "rate ratio", False
    support = Support(
        "a whole number from 0",
        0,
        is_discrete=True,
        advice="For a rate, give the count and add offset(log(exposure)) to the formula.",
    )

    def parameters(self, suffix: str) -> list[Parameter]:
        return []

    def terms(self, y: Floats, eta: Floats, extra: Floats) -> Iterator[Floats]:
        mean = bounded_exp(eta)
        yield y * eta - mean - scipy_special().gammaln(y + 1)
        yield y - mean

    def weight(self, y: Floats, eta: Floats, extra: Floats) -> Floats:
        return bounded_exp(eta)

    def mean(self, eta: Floats, extra: Floats) -> Floats:
        return bounded_exp(eta)

    def variance(self, eta: Floats, extra: Floats) -> Floats:
        return bounded_exp(eta)

    def tail(self, y: Floats, eta: Floats, extra: Floats, upper: bool) -> Floats:
        special, mean = scipy_special(), bounded_exp(eta)
        if upper:
            return np.asarray(special.gammainc(y + 1, mean))
        return np.asarray(special.gammaincc(np.maximum(y, 1), mean) * (y > 0))

    def draw(self, eta: Floats, extra: Floats, rng: np.random.Generator) -> Floats:
        return rng.poisson(np.minimum(bounded_exp(eta), _LARGEST_MEAN)).astype(float)

    def working_response(self, rows: Any) -> Floats:
        return np.asarray(np.log(rows.response + 0.4))


class NegativeBinomial(Poisson):
    """`extra` is log θ."""

    title, has_own_noise = "negative binomial", True
    remark = "A negative binomial count with mean m has the variance m + m^2 / theta."
    at_infinity = "The counts vary no more than Poisson counts do."
    limiting = Poisson

    def parameters(self, suffix: str) -> list[Parameter]:
        return [Parameter(f"theta{suffix}", "shape", f"theta{suffix}")]

    def terms(self, y: Floats, eta: Floats, extra: Floats) -> Iterator[Floats]:
        theta, odds = np.exp(extra[0]), bounded_exp(eta - extra[0])
        (rising, by_theta), log_total = log_rising(theta, y), log1p(odds)
        yield y * eta - (theta + y) * log_total + (rising - scipy_special().gammaln(y + 1))
        expected = (theta + y) * odds / (1 + odds)
        yield y - expected
        yield by_theta - theta * log_total + expected

    def weight(self, y: Floats, eta: Floats, extra: Floats) -> Floats:
        odds = bounded_exp(eta - extra[0])
        return np.asarray((np.exp(extra[0]) + y) * odds / (1 + odds) ** 2)

    def variance(self, eta: Floats, extra: Floats) -> Floats:
        return bounded_exp(eta) * (1 + bounded_exp(eta - extra[0]))

    def tail(self, y: Floats, eta: Floats, extra: Floats, upper: bool) -> Floats:
        theta, odds, beta = np.exp(extra[0]), bounded_exp(eta - extra[0]), scipy_special().betainc
        if upper:
            return np.asarray(beta(y + 1, theta, odds / (1 + odds)))
        return np.asarray(beta(theta, np.maximum(y, 1), 1 / (1 + odds)) * (y > 0))

    def draw(self, eta: Floats, extra: Floats, rng: np.random.Generator) -> Floats:
        theta = np.exp(extra[0])
        frailty = np.maximum(rng.gamma(theta, 1 / theta, len(eta)), 1e-300)
        return super().draw(eta + np.log(frailty), extra, rng)

    @property
    def typical_values(self) -> dict[str, float]:
        return {"theta": 2.0}

    def first_guess(self, statistics: Any, noise: float) -> Floats:
        poisson = np.mean(1 / (statistics.visits.response + 1))
        return -np.log([max(noise - poisson, noise / 2)])
