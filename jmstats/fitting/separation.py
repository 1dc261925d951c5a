"""Find a marker's parameters that run to infinity, because its measurements are too predictable."""

from __future__ import annotations

import numpy as np

from jmstats.common.algebra import inner
from jmstats.common.arrays import Floats
from jmstats.fitting.driver import Optimum
from jmstats.likelihood.part import Part
from jmstats.submodels.families.sums import block_sums

_STEP = 1e-5  # of a working parameter


def marker_curvature(optimum: Optimum, m: int) -> Floats:
    """Of marker m's visits given E[b], by its working fixed effects and then its family's own.

    The scores' products would not do: they also vanish for a level that one subject has.
    """
    curvature = optimum.likelihood.total(_curvature, optimum.state, m)
    return np.asarray((curvature + curvature.T) / 2)


def _curvature(part: Part, m: int) -> Floats:
    values, family, marker = part.values, part.layout.families[m], part.cohort.markers[m]
    effects = (values.factor @ part.posteriors.mean)[part.layout.effects.of_marker[m]]
    here, p = np.r_[values.fixed[m], values.family[m]], len(values.fixed[m])

    def gradient(point: Floats) -> Floats:
        visits = block_sums(family, marker, slice(0, effects.shape[1]), point[:p], point[p:])
        eta = visits.eta + inner(visits.random, visits.rows.rows_by_subject.repeat(effects))
        _, slope, *by_extra = family.terms(visits.rows.response, eta, visits.extra)
        scores = visits.summed_scores(slope, np.reshape(by_extra, (len(by_extra), len(eta))))
        return np.asarray(np.vstack(scores).sum(axis=1))

    before = gradient(here)
    return np.array([before - gradient(here + step) for step in _STEP * np.eye(len(here))]) / _STEP
