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

_ACCURACY, _ROUGH = Resolution(1e-9), Resolution(1e-3)
_STEP = 1e-3  # in standard errors, for the derivatives by the parameters


@dataclass(frozen=True)
class Effects:
    """Posterior moments of b for a block of n subjects."""

    mean: Floats  # (q, n)
    covariance: Floats  # (q, q, n)
    slopes: Floats  # (D, q, n) of the mean, along each column of the covariance's root
    integrand: AnyIntegrand


def posterior_effects(
    predictor: Predictor, known: Known, law: SamplingLaw | None, what: str
) -> Iterator[tuple[Ints, Effects]]:
    """Yield blocks of subjects with their posteriors. Then name those for whom `what` are NaN."""
    lost = np.zeros(len(known.until), bool)
    for block in known.histories(predictor, predictor.axis(known.study, known.until, 0.0)):
        with block.quietly():
            effects = _effects(predictor, block, law)
        lost[block.subjects] = ~np.isfinite(effects.mean).all(axis=0)
        yield block.subjects, effects
    name_lost(known.study.ids, lost, f"their {what} are NaN")


def _effects(predictor: Predictor, block: Histories, law: SamplingLaw | None) -> Effects:
    """Integrate a block's posteriors; with a `law`, also at parameters a little way off."""
    model, values = predictor.model, predictor.values
    integrand: Any = block.posterior(model, values, block.timeline.fitted).integrand
    # A rough pass finds where the nodes belong, and is fine enough for the derivatives.
    _, rough = integrand.integrate(first_nodes(integrand), _ROUGH)
    moments, _ = integrand.integrate(rough, _ACCURACY)
    mean = values.factor @ moments.mean
    covariance = congruence(values.factor, moments.second - moments.mean[:, None] * moments.mean)
    if law is None:
        return Effects(mean, covariance, np.empty((0, *mean.shape)), integrand)

    slopes = np.empty((law.root.shape[1], *mean.shape))
    before = values.factor @ integrand.integrate(rough, None)[0].mean
    for slope, direction in zip(slopes, law.root.T, strict=True):
        draw = law.at(_STEP * direction)
        values = predictor.moved(draw.shift)
        moved = block.posterior(
            model, values, predictor.jumps(block.timeline, values, draw)
        ).integrand
        slope[:] = (values.factor @ moved.integrate(rough, None)[0].mean - before) / _STEP
    return Effects(mean, covariance, slopes, integrand)


def effects_frame(predictor: Predictor, known: Known) -> pd.DataFrame:
    """Tabulate the posterior means, indexed by id."""
    labels = list(predictor.spec.submodels.effects.labels)
    means = np.empty((len(known.until), len(labels)))
    for subjects, effects in posterior_effects(predictor, known, None, "random effects"):
        means[subjects] = np.where(np.isfinite(effects.mean).all(axis=0), effects.mean, np.nan).T
    return pd.DataFrame(means, index=known.study.ids.copy(), columns=labels)
