"""The posterior of new subjects' random effects."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jmstats.common.algebra import congruence
from jmstats.common.arrays import Floats, Ints
from jmstats.inference.draws import SamplingLaw
from jmstats.integration.quadrature import Resolution
from jmstats.integration.risk_nodes import AnyIntegrand, first_nodes
from jmstats.prediction.doubts import name_lost
from jmstats.prediction.histories import Histories
from jmstats.prediction.known import Known
from jmstats.prediction.predictor import Predictor

_ACCURACY, _OF_DRAW, _ROUGH = Resolution(1e-9), Resolution(1e-4), Resolution(1e-3)
_EVERY = 2  # of a posterior's chosen draws, since only moments are wanted
_STEP = 1e-3  # in standard errors, for the derivatives by the parameters


@dataclass(frozen=True)
class Effects:
    """Posterior moments of b for a block of n subjects."""

    mean: Floats  # (q, n)
    covariance: Floats  # (q, q, n)
    slopes: Floats  # (D, q, n) of the mean, along each column of the covariance's root
    integrand: AnyIntegrand
    predictor: Predictor  # at the estimates, or at one of a posterior's draws
    share: float  # of that draw, among those so far


def posterior_effects(
    predictor: Predictor, known: Known, law: SamplingLaw | None, what: str
) -> Iterator[tuple[Ints, Effects]]:
    """Yield blocks of subjects with their posteriors, once for each of any draws.

    Then name those for whom `what` are NaN.
    """
    lost, drawn = np.zeros(len(known.until), bool), predictor.at_draws(_EVERY)
    for block in known.histories(predictor, predictor.axis(known.study, known.until, 0.0)):
        for count, own in enumerate(drawn or [predictor], 1):
            with block.quietly():
                effects = _effects(own, block, law, 1 / count)
            lost[block.subjects] |= ~np.isfinite(effects.mean).all(axis=0)
            yield block.subjects, effects
    name_lost(known.study.ids, lost, f"their {what} are NaN")


def _effects(
    predictor: Predictor, block: Histories, law: SamplingLaw | None, share: float
) -> Effects:
    """Integrate a block's posteriors; with a `law`, also at parameters a little way off."""
    model, values = predictor.model, predictor.values
    integrand: Any = block.posterior(model, values, predictor.jumps_on(block.timeline)).integrand
    # A rough pass finds where the nodes belong, and is fine enough for the derivatives.
    _, rough = integrand.integrate(first_nodes(integrand), _ROUGH)
    moments, _ = integrand.integrate(rough, _OF_DRAW if predictor.record.posterior else _ACCURACY)
    mean = values.factor @ moments.mean
    covariance = congruence(values.factor, moments.second - moments.mean[:, None] * moments.mean)
    if law is None:
        return Effects(mean, covariance, np.empty((0, *mean.shape)), integrand, predictor, share)

    slopes = np.empty((law.root.shape[1], *mean.shape))
    before = values.factor @ integrand.integrate(rough, None)[0].mean
    for slope, direction in zip(slopes, law.root.T, strict=True):
        draw = law.at(_STEP * direction)
        values = predictor.moved(draw.shift)
        moved = block.posterior(
            model, values, predictor.jumps(block.timeline, values, draw)
        ).integrand
        slope[:] = (values.factor @ moved.integrate(rough, None)[0].mean - before) / _STEP
    return Effects(mean, covariance, slopes, integrand, predictor, share)


def effects_frame(predictor: Predictor, known: Known) -> pd.DataFrame:
    """Tabulate the posterior means, indexed by id."""
    labels = list(predictor.spec.submodels.effects.labels)
    means = np.zeros((len(known.until), len(labels)))
    for subjects, effects in posterior_effects(predictor, known, None, "random effects"):
        own = np.where(np.isfinite(effects.mean).all(axis=0), effects.mean, np.nan).T
        means[subjects] += effects.share * (own - means[subjects])
    return pd.DataFrame(means, index=known.study.ids.copy(), columns=labels)
