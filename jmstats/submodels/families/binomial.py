"""Yes or no, and successes among trials. The response is their share, and `extra` the trials."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from jmstats.cohort.structure import MarkerStructure
from jmstats.common.arrays import Floats
from jmstats.compiled import exp, log
from jmstats.submodels.families.base import (
    LARGEST_ETA,
    SEPARATED_SUBJECTS,
    WIDEST_LOGITS,
    Family,
    Support,
)
from jmstats.submodels.families.special import expit, scipy_special
from jmstats.submodels.parameters import Parameter

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


class Binomial(Family):
    title, links, has_trials = "binomial", ("logit", "probit"), True
    ratio: str | None = "odds ratio"
    support = Support(
        "0 or 1",
        0,
        1,
        is_discrete=True,
        advice="Write the event that is meant, as in I(y == 2), or for successes among several "
        "trials cbind(successes, failures).",
    )
    if_run_away = SEPARATED_SUBJECTS
    _logits_per_unit = 1.0  # of η

    def __init__(self, marker: MarkerStructure) -> None:
        super().__init__(marker)
        self.has_own_noise = self.has_latent_scale = not marker.known

    @classmethod
    def of(cls, marker: MarkerStructure) -> Family:
        return Probit(marker) if marker.link == "probit" else cls(marker)

    def parameters(self, suffix: str) -> list[Parameter]:
        return []

    def extra(self, own: Floats, data: Floats | None, *_: Any, **__: Any) -> Floats:
        return np.ones((1, 1)) if data is None else data

    def terms(self, y: Floats, eta: Floats, extra: Floats) -> Iterator[Floats]:
        terms = self._of_one_trial(y, eta)
        if not self.marker.known:
            yield from terms
            return
        trials, log_gamma = extra[0], scipy_special().gammaln
        ways = log_gamma(trials + 1) - log_gamma(trials * y + 1) - log_gamma(trials * (1 - y) + 1)
        yield trials * next(terms) + ways
        yield trials * next(terms)

    def _of_one_trial(self, y: Floats, eta: Floats) -> Iterator[Floats]:
        eta = np.minimum(eta, LARGEST_ETA)
        total = exp(eta)
        total += 1.0
        eta *= y
        eta -= log(total)
        yield eta
        np.divide(1.0, total, out=total)
        total += y - 1
        yield total

    def weight(self, y: Floats, eta: Floats, extra: Floats) -> Floats:
        return extra[0] * expit(eta) * expit(-eta)

    def mean(self, eta: Floats, extra: Floats) -> Floats:
        return expit(eta)

    def variance(self, eta: Floats, extra: Floats) -> Floats:
        return self.mean(eta, extra) * self.mean(-eta, extra) / extra[0]

    def tail(self, y: Floats, eta: Floats, extra: Floats, upper: bool) -> Floats:
        successes = np.round(extra[0] * (y if upper else 1 - y))
        chance, failures = self.mean(eta if upper else -eta, extra), extra[0] - successes
        more = scipy_special().betainc(successes + 1, np.maximum(failures, 1), chance)
        return np.asarray(more * (failures > 0))

    def draw(self, eta: Floats, extra: Floats, rng: np.random.Generator) -> Floats:
        return rng.binomial(extra[0].astype(np.int64), self.mean(eta, extra)) / extra[0]

    def has_run_away(self, own: Floats, spread: float) -> bool:
        return spread * self._logits_per_unit > WIDEST_LOGITS

    def working_response(self, rows: Any) -> Floats:
        trials = 1.0 if rows.known is None else rows.known[0]
        successes = trials * rows.response
        odds = (successes + 0.15) / (trials - successes + 0.15)
        return np.asarray(np.log(odds) / self._logits_per_unit)


class Probit(Binomial):
    ratio, _logits_per_unit = None, 1.7

    def _of_one_trial(self, y: Floats, eta: Floats) -> Iterator[Floats]:
        log_ndtr = scipy_special().log_ndtr
        # One trial has one outcome, which saves half of the work.
        sides = [(y, 1.0), (1 - y, -1.0)] if self.marker.known else [(1.0, 2 * y - 1)]
        logs = [(share, sign, log_ndtr(sign * eta)) for share, sign in sides]
        yield np.sum([share * own for share, _, own in logs], axis=0)
        log_density = -0.5 * eta**2 - _LOG_ROOT_2PI
        yield np.sum([share * sign * exp(log_density - own) for share, sign, own in logs], 0)

    def weight(self, y: Floats, eta: Floats, extra: Floats) -> Floats:
        log_ndtr, log_density = scipy_special().log_ndtr, -0.5 * eta**2 - _LOG_ROOT_2PI
        up, down = (np.exp(log_density - log_ndtr(side)) for side in (eta, -eta))
        return extra[0] * np.clip(y * up * (up + eta) + (1 - y) * down * (down - eta), 0.0, 1.0)

    def mean(self, eta: Floats, extra: Floats) -> Floats:
        return np.asarray(scipy_special().ndtr(eta))
