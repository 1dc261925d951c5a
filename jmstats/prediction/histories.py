"""What is known of a block of subjects, and the posterior of their random effects (eq. 7)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jmstats.cohort.association_designs import AssociationDesign
from jmstats.cohort.ragged import OneEach, Ragged
from jmstats.cohort.rows import VisitRows
from jmstats.common.arrays import Floats, Ints
from jmstats.integration.posterior import Integrand
from jmstats.integration.risk_nodes import LARGEST_LOG_RATE
from jmstats.integration.variance_effect import VarianceIntegrand
from jmstats.likelihood.integrand import Markers
from jmstats.prediction.baselines import Jumps, Timeline
from jmstats.submodels.family import VisitSums
from jmstats.submodels.model import Submodels
from jmstats.submodels.parameters import Values


@dataclass(frozen=True)
class Exposure:
    """One cause's R rows of follow-up, cut off where the history ends."""

    covariates: Floats  # (r, R)
    offset: Floats | float  # (R,)
    stratum: Ints  # (R,)
    start: Ints  # (S, R) the first and
    stop: Ints  # (S, R) one past the last baseline row survived in each segment


@dataclass(frozen=True)
class Period:
    """A stretch after the history, over which m subjects keep their covariates and `strata`."""

    members: Ints  # (m,) in the block
    is_first: bool
    strata: tuple[int, ...]  # by cause
    start: Ints  # (m,) places among the event times
    stop: Ints  # (m,)
    covariates: tuple[Floats, ...]  # by cause, (r, m)
    offsets: tuple[Floats | float, ...]  # by cause, (m,)

    def log_rate(self, values: Values, jumps: Jumps, level: Floats) -> Floats:
        """Add the covariates' part to the block's `level`: (K, S, J, m), as `Jumps` scales it."""
        log_rate = level.take(self.members, axis=3)
        for k, stratum in enumerate(self.strata):
            predictor = values.hazard[k] @ self.covariates[k] + self.offsets[k]
            log_rate[k] += predictor + jumps.log_unit[k][stratum][:, None, None]
        return log_rate


@dataclass(frozen=True)
class Posterior:
    """A block's posteriors, and what the markers add to its log hazards.

    At node j of segment s, that is level[k, s, j] + loadings[k, s, j] @ u for cause k.
    """

    integrand: Integrand | VarianceIntegrand
    level: Floats  # (K, S, J, n)
    loadings: Floats  # (K, S, J, q)


@dataclass(frozen=True)
class Histories:
    """n subjects who share a timeline and end in the same strata."""

    subjects: Ints  # (n,) their numbers in the study
    timeline: Timeline
    strata: tuple[int, ...]  # by cause
    periods: tuple[Period, ...]  # each subject's are in order of time
    visits: tuple[VisitRows, ...]  # by marker
    rows_by_subject: Ragged | OneEach  # of the exposures
    exposures: tuple[Exposure, ...]
    terms: list[AssociationDesign]  # at the timeline's S·J nodes
    events: Floats  # (K, n), all 0 unless outcomes are known
    is_extreme: bool

    def quietly(self) -> np.errstate:
        """Let extreme subjects overflow. They get NaN, and are named."""
        return np.errstate(all="ignore" if self.is_extreme else None)

    def posterior(self, model: Submodels, values: Values, jumps: Jumps) -> Posterior:
        n, segments, by_subject = len(self.subjects), self.timeline.segments, self.rows_by_subject
        shape = model.n_causes, len(segments), segments.order
        association = model.association(model, values, self.terms)
        level = association.log_relative_hazard(np.zeros((shape[0], 1, n)), slice(None), OneEach())
        level, weights = level.reshape(*shape, n), np.empty((*shape, n))
        for k, rows in enumerate(self.exposures):
            predictor = values.hazard[k] @ rows.covariates + rows.offset
            predictor = predictor + jumps.log_unit[k].T.take(rows.stratum, axis=1)
            log_rate = predictor[:, None] + by_subject.repeat(level[k])
            rate = np.exp(np.minimum(log_rate, LARGEST_LOG_RATE))
            survived = jumps.running[k].take(rows.stop, 1) - jumps.running[k].take(rows.start, 1)
            weights[k] = by_subject.total(survived.swapaxes(0, 1) * rate)
        at_events = association.at_event(slice(None), self.events)[1]
        hazards = model.outcome.terms(weights, association.loadings, at_events, self.events)
        parts = model.families, self.visits, model.units, values.fixed, values.family
        markers = Markers(model, values.factor, list(map(VisitSums, *parts)))
        loadings = association.loadings.reshape(*shape, -1)
        return Posterior(markers.integrand(hazards), level, loadings)
