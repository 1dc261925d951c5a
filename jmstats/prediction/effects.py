"""The posterior of new subjects' random effects."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jmstats.arrays import Floats
from jmstats.core.algebra import congruence
from jmstats.core.dispersion import ScaleIntegrand, integrate_with_scale
from jmstats.core.names import random_effect_labels
from jmstats.core.posterior import Integrand, Moments, integrate
from jmstats.core.quadrature import Accuracy
from jmstats.data.fingerprint import last_exit
from jmstats.data.new_data import read_new_study
from jmstats.data.specification import Specification
from jmstats.data.study import Study
from jmstats.data.tables import as_pandas
from jmstats.inference.draws import SamplingLaw
from jmstats.prediction.baselines import Jumps
from jmstats.prediction.histories import Histories
from jmstats.prediction.inputs import last_visits, read_landmarks, visit_times, with_entry
from jmstats.prediction.predictor import Predictor

_ACCURACY, _ROUGH = Accuracy(1e-9), Accuracy(1e-3)
_STEP = 1e-3  # in standard errors, for the derivatives by the parameters


@dataclass(frozen=True)
class Known:
    """New subjects, and what their posteriors are conditioned on."""

    study: Study
    until: Floats  # (n,) free of events before this
    all_visits: bool
    outcomes: bool

    @classmethod
    def read(
        cls, spec: Specification, data: Any, surv_data: Any, landmark: Any, time: str | None
    ) -> Known:
        """Stop at the landmark. Without one use the outcomes if given, or else the last visit."""
        linked = bool(spec.structure.links)
        outcomes = landmark is None and linked and _has_outcomes(spec, data, surv_data)
        study = read_new_study(spec, data, surv_data, outcomes=outcomes, time=time)
        if landmark is not None:
            until = read_landmarks(study, landmark)
            visit_times(study, "telling the visits before the landmark from those after it")
        elif outcomes:
            until = last_exit(study.follow_up)
        else:
            until = np.maximum(last_visits(study), -1.0) if linked else np.zeros(len(study.ids))
        return cls(with_entry(study, until), until, landmark is None, outcomes)

    def histories(self, predictor: Predictor) -> Iterator[Histories]:
        return predictor.histories(
            self.study, self.until, all_visits=self.all_visits, outcomes=self.outcomes
        )


def _has_outcomes(spec: Specification, data: Any, surv_data: Any) -> bool:
    if data is None and surv_data is None:
        return False
    table = as_pandas(data, "data") if surv_data is None else as_pandas(surv_data, "surv_data")
    parts = spec.outcome.exit, spec.outcome.status
    names = [name for part in parts for name in (*part.variables, *part.memory.vectors)]
    return all(name in table.columns and table[name].notna().to_numpy().any() for name in names)


@dataclass(frozen=True)
class Effects:
    """Posterior moments of b for a block of n subjects."""

    mean: Floats  # (q, n)
    covariance: Floats  # (q, q, n)
    slopes: Floats  # (D, q, n) of the mean, along each column of the covariance's root


def posterior_effects(predictor: Predictor, block: Histories, law: SamplingLaw | None) -> Effects:
    """Integrate a block's posteriors; with a `law`, also at parameters a little way off."""
    blocks, values = predictor.blocks, predictor.values
    integrand = block.posterior(blocks, values, block.timeline.fitted).integrand
    # A rough pass finds where the nodes belong, and is fine enough for the derivatives.
    _, rough = _integrate(integrand, None, _ROUGH)
    moments, _ = _integrate(integrand, rough, _ACCURACY)
    mean = values.factor @ moments.mean
    covariance = congruence(values.factor, moments.second - moments.mean[:, None] * moments.mean)
    if law is None:
        return Effects(mean, covariance, np.empty((0, *mean.shape)))

    slopes = np.empty((law.root.shape[1], *mean.shape))
    before = values.factor @ _integrate(integrand, rough, None)[0].mean
    for slope, direction in zip(slopes, law.root.T, strict=True):
        draw = law.at(_STEP * direction)
        values = blocks.values(draw)
        moved = block.posterior(blocks, values, Jumps(block.timeline, draw.log_jumps)).integrand
        slope[:] = (values.factor @ _integrate(moved, rough, None)[0].mean - before) / _STEP
    return Effects(mean, covariance, slopes)


def _integrate(
    integrand: Integrand | ScaleIntegrand, placement: Any, accuracy: Accuracy | None
) -> tuple[Moments, Any]:
    if isinstance(integrand, Integrand):
        return integrate(integrand, placement, accuracy)
    moments, placement = integrate_with_scale(integrand, placement, accuracy)
    return moments.plain, placement


def effects_frame(predictor: Predictor, known: Known) -> pd.DataFrame:
    """Tabulate the posterior means, indexed by id."""
    labels = list(random_effect_labels(predictor.spec.structure))
    means = np.empty((len(known.until), len(labels)))
    for block in known.histories(predictor):
        means[block.subjects] = posterior_effects(predictor, block, None).mean.T
    return pd.DataFrame(means, index=known.study.ids.copy(), columns=labels)
