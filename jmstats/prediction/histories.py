"""What is known of a block of subjects, and the posterior of their random effects (eq. 7)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jmstats.cohort.association_designs import AssociationDesign
from jmstats.cohort.ragged import OneEach, Ragged
from jmstats.cohort.rows import VisitRows
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.integration.risk_nodes import LARGEST_LOG_RATE, AnyIntegrand
from jmstats.likelihood.integrand import Markers
from jmstats.prediction.baselines import Jumps, Timeline
from jmstats.prediction.places import Places, read
from jmstats.submodels.families.sums import visit_sums
from jmstats.submodels.model import Submodels
from jmstats.submodels.parameters import Values

_LARGEST_LOADING = 50.0  # on u, of a hazard that only guides the nodes


@dataclass(frozen=True)
class Exposure:
    """One cause's R rows of follow-up, cut off where the history ends."""

    covariates: Floats  # (r, R)
    offset: Floats | float  # (R,)
    stratum: Ints  # (R,)
    start: Places  # (S, R) among the baseline's rows, in each segment
    stop: Places  # (S, R)


@dataclass(frozen=True)
class Period:
    """A stretch after the history, over which m subjects keep their covariates and `strata`."""

    members: Ints  # (m,) in the block
    is_first: bool
    strata: tuple[int, ...]  # by cause
    start: Places  # (m,) on the axis
    stop: Places  # (m,)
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

    integrand: AnyIntegrand
    level: Floats  # (K, S, J, n)
    loadings: Floats  # (K, S, J, q)
    weights: Floats  # (K, S, J, n) the cumulative hazards of the history at u = 0

    def survived(self, owner: Ints, effects: Floats) -> Floats:
        """The history's cumulative hazard (N,) at the `effects` (q, N) of some subjects."""
        total = np.zeros(len(owner))
        for k, s in np.argwhere(self.weights.any(axis=(2, 3))):
            relative = np.exp(np.minimum(self.loadings[k, s] @ effects, LARGEST_LOG_RATE))
            total += np.einsum("jn,jn->n", self.weights[k, s].take(owner, axis=1), relative)
        return np.maximum(total, 0.0)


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
    events: Floats  # (K, n) the recurrences, and any known outcome at an exact time
    is_extreme: bool
    within: tuple[Bools, tuple[Exposure, ...]] | None = None  # events in an interval, and those

    def quietly(self) -> np.errstate:
        """Let extreme subjects overflow. They get NaN, and are named."""
        return np.errstate(all="ignore" if self.is_extreme else None)

    def posterior(self, model: Submodels, values: Values, jumps: Jumps) -> Posterior:
        n, segments = len(self.subjects), self.timeline.segments
        shape = model.n_causes, len(segments), segments.order
        association = model.association(model, values, self.terms)
        level = association.log_relative_hazard(np.zeros((shape[0], 1, n)), slice(None), OneEach())
        # Without a trajectory, every segment has the same.
        level, loadings = (
            np.broadcast_to(each, (shape[0], shape[1] * shape[2], each.shape[2]))
            for each in (level, association.loadings)
        )
        level = level.reshape(*shape, n)
        weights = self._hazards(self.exposures, values, jumps, level)
        within = self.within and (
            self.within[0],
            self._hazards(self.within[1], values, jumps, level),
        )
        at_events = association.at_event(slice(None), self.events)[1]
        # Far ahead on a trajectory a hazard would overflow, and its weight of 0 not undo that.
        sizes = np.linalg.norm(loadings, axis=2) * ~weights.any(axis=3).reshape(shape[0], -1)
        guides = loadings / np.maximum(sizes * (within is None) / _LARGEST_LOADING, 1.0)[:, :, None]
        hazards = model.outcome.terms(weights, guides, at_events, self.events, within)
        parts = model.families, self.visits, model.units, values.fixed, values.family
        markers = Markers(model, values.factor, list(map(visit_sums, *parts)))
        return Posterior(markers.integrand(hazards), level, loadings.reshape(*shape, -1), weights)

    def _hazards(
        self, exposures: tuple[Exposure, ...], values: Values, jumps: Jumps, level: Floats
    ) -> Floats:
        """The cumulative hazards (K, S, J, n) at u = 0."""
        weights, by_subject = np.empty(level.shape), self.rows_by_subject
        for k, rows in enumerate(exposures):
            predictor = values.hazard[k] @ rows.covariates + rows.offset
            predictor = predictor + jumps.log_unit[k].T.take(rows.stratum, axis=1)
            log_rate = predictor[:, None] + by_subject.repeat(level[k])
            rate = np.exp(np.minimum(log_rate, LARGEST_LOG_RATE))
            survived = read(jumps.running[k], rows.stop) - read(jumps.running[k], rows.start)
            weights[k] = by_subject.total(survived.swapaxes(0, 1) * rate)
        return weights
