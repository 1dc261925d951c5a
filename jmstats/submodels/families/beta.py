"""Shares with mean μ = expit(η) and variance μ(1 - μ)/(1 + φ). `extra` is log φ, the precision."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.submodels.families.base import Family, Support
from jmstats.submodels.families.special import expit, scipy_special
from jmstats.submodels.parameters import Parameter


def _shapes(eta: Floats, extra: Floats) -> tuple[Floats, Floats]:
    precision = np.exp(extra[0])
    return precision * expit(eta), precision * expit(-eta)


class Beta(Family):
    title, links, ratio = "beta", ("logit",), "odds ratio"
    support = Support(
        "strictly between 0 and 1",
        0,
        1,
        advice="Divide a percentage by 100. For successes among trials, use "
        "cbind(successes, failures) with family='binomial'.",
    )

    def parameters(self, suffix: str) -> list[Parameter]:
        return [Parameter(f"precision{suffix}", "shape", f"precision{suffix}")]

    @property
    def typical_values(self) -> dict[str, float]:
        return {"precision": 10.0}

    def terms(self, y: Floats, eta: Floats, extra: Floats) -> Iterator[Floats]:
        special, precision, (a, b) = scipy_special(), np.exp(extra[0]), _shapes(eta, extra)
        log_y, log_rest = np.log(y), np.log1p(-y)
        constant = special.gammaln(precision) - log_y - log_rest
        yield a * log_y + b * log_rest - special.gammaln(a) - special.gammaln(b) + constant
        by_a, by_b = a * (log_y - special.digamma(a)), b * (log_rest - special.digamma(b))
        yield (b * by_a - a * by_b) / precision
        yield by_a + by_b + precision * special.digamma(precision)

    def weight(self, y: Floats, eta: Floats, extra: Floats) -> Floats:
        """The expected one, with x² trigamma(x) ≈ 1 + x²/(x + 1/2)."""
        a, b = _shapes(eta, extra)
        return (b**2 * (1 + a**2 / (a + 0.5)) + a**2 * (1 + b**2 / (b + 0.5))) / (a + b) ** 2

    def mean(self, eta: Floats, extra: Floats) -> Floats:
        return expit(eta)

    def variance(self, eta: Floats, extra: Floats) -> Floats:
        return np.asarray(expit(eta) * expit(-eta) / (1 + np.exp(extra[0])))

    def tail(self, y: Floats, eta: Floats, extra: Floats, upper: bool) -> Floats:
        (a, b), incomplete = _shapes(eta, extra), scipy_special().betainc
        below = np.asarray(incomplete(a, b, y))
        # 1 - y would lose a tiny y, below which a small shape puts much of the mass.
        return np.where(y < 1e-8, 1 - below, incomplete(b, a, 1 - y)) if upper else below

    def draw(self, eta: Floats, extra: Floats, rng: np.random.Generator) -> Floats:
        inside = np.finfo(float).tiny, 1 - np.finfo(float).epsneg
        return np.asarray(np.clip(rng.beta(*_shapes(eta, extra)), *inside))

    def working_response(self, rows: Any) -> Floats:
        # A small shape puts values at logits far beyond their η.
        return np.asarray(np.clip(np.log(rows.response) - np.log1p(-rows.response), -15, 15))

    def first_guess(self, statistics: Any, noise: float) -> Floats:
        y = statistics.visits.response
        return np.log([1 / (noise * np.mean(y * (1 - y)))])
