"""What is known of a block of subjects, and the posterior of their random effects (eq. 7)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jmstats.cohort.association_designs import AssociationDesign
from jmstats.cohort.rows import VisitRows
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.integration.risk_nodes import LARGEST_LOG_RATE, AnyIntegrand
from jmstats.likelihood.integrand import Markers
from jmstats.prediction.baselines import Jumps, Timeline
from jmstats.prediction.places import Places, read
from jmstats.submodels.families.sums import visit_sums
from jmstats.submodels.hazard_effects import HazardEffects
from jmstats.submodels.model import Submodels
from jmstats.submodels.parameters import Values
from jmstats.submodels.terms import Rows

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
    rows: Ints  # (m,) of the follow-up
    is_first: bool
    strata: tuple[int, ...]  # by cause
    start: Places  # (m,) on the axis
    stop: Places  # (m,)
    covariates: tuple[Floats, ...]  # by cause, (r, m)
    offsets: tuple[Floats | float, ...]  # by cause, (m,)

    def log_rate(self, values: Values, jumps: Jumps, level: Floats) -> Floats:
        """Add the covariates' part to its rows' `level`: (K, S, J, m), as `Jumps` scales it."""
        log_rate = level
        for k, stratum in enumerate(self.strata):
            predictor = values.hazard[k] @ self.covariates[k] + self.offsets[k]
            log_rate[k] += predictor + jumps.log_unit[k][stratum][:, None, None]
        return log_rate


@dataclass(frozen=True)
class Posterior:
    """A block's posteriors, and what the markers add to its log hazards.

    At node j of segment s, that is level[k, s, j] for cause k, and the `effects` of u.
    """

    integrand: AnyIntegrand
    rows: Ints  # (R,) ascending: the block's rows of the follow-up
    level: Floats  # (K, S, J, R)
    effects: HazardEffects  # at the S·J nodes
    weights: Floats  # (K, S, J, n) the cumulative hazards of the history at u = 0

    def level_of(self, rows: Ints) -> Floats:
        return self.level.take(np.searchsorted(self.rows, rows), axis=3)

    def added(self, segment: int, owner: Ints, effects: Floats) -> Floats:
        """What u (q, N) of some subjects adds to the log hazards (K, J, N) in a segment."""
        order = self.level.shape[2]
        nodes = slice(segment * order, (segment + 1) * order)
        return self.effects.at_nodes(nodes).at(effects, owner)

    def survived(self, owner: Ints, effects: Floats) -> Floats:
        """The history's cumulative hazard (N,) at the `effects` (q, N) of some subjects."""
        total = np.zeros(len(owner))
        for s in np.flatnonzero(self.weights.any(axis=(0, 2, 3))).tolist():
            relative = np.exp(np.minimum(self.added(s, owner, effects), LARGEST_LOG_RATE))
            total += np.einsum("kjn,kjn->n", self.weights[:, s].take(owner, axis=2), relative)
        return np.maximum(total, 0.0)


@dataclass(frozen=True)
class Histories:
    """n subjects who share a timeline and end in the same strata."""

    subjects: Ints  # (n,) their numbers in the study
    timeline: Timeline
    strata: tuple[int, ...]  # by cause
    periods: tuple[Period, ...]  # each subject's are in order of time
    visits: tuple[VisitRows, ...]  # by marker
    rows: Ints  # ascending: all that they have of the follow-up's, past and ahead
    past: Rows  # among those: the rows of the exposures
    exposures: tuple[Exposure, ...]
    terms: list[AssociationDesign]  # on the `rows`, at the timeline's S·J nodes
    events: Floats  # (K, n) the recurrences, and any known outcome at an exact time
    is_extreme: bool
    within: tuple[Bools, tuple[Exposure, ...]] | None = None  # events in an interval, and those

    def quietly(self) -> np.errstate:
        """Let extreme subjects overflow. They get NaN, and are named."""
        return np.errstate(all="ignore" if self.is_extreme else None)

    def posterior(self, model: Submodels, values: Values, jumps: Jumps) -> Posterior:
        n, segments = len(self.rows), self.timeline.segments
        shape = model.n_causes, len(segments), segments.order
        association = model.association(model, values, self.terms)
        level = association.log_relative_hazard(np.zeros((shape[0], 1, n)))
        # Without a trajectory, every segment has the same.
        level, loadings = (
            np.broadcast_to(each, (shape[0], shape[1] * shape[2], each.shape[2]))
            for each in (level, association.loadings)
        )
        level, effects = level.reshape(*shape, n), association.effects(self.past)
        weights = self._hazards(self.exposures, values, jumps, level)
        within = self.within and (
            self.within[0],
            self._hazards(self.within[1], values, jumps, level),
        )
        at_events = association.at_event(self.past, self.events)[1]
        # Far ahead on a trajectory a hazard would overflow, and its weight of 0 not undo that.
        sizes = np.linalg.norm(loadings, axis=2) * ~weights.any(axis=3).reshape(shape[0], -1)
        guides = loadings / np.maximum(sizes * (within is None) / _LARGEST_LOADING, 1.0)[:, :, None]
        guiding, effects = (effects._replace(loadings=own) for own in (guides, loadings))
        by_node = weights.reshape(shape[0], shape[1] * shape[2], -1)
        within = within and (within[0], within[1].reshape(by_node.shape))
        hazards = model.outcome.terms(by_node, guiding, at_events, self.events, within)
        parts = model.families, self.visits, model.units, values.fixed, values.family
        markers = Markers(model, values.factor, list(map(visit_sums, *parts)))
        return Posterior(markers.integrand(hazards), self.rows, level, effects, weights)

    def _hazards(
        self, exposures: tuple[Exposure, ...], values: Values, jumps: Jumps, level: Floats
    ) -> Floats:
        """The cumulative hazards (K, S, J, n) at u = 0."""
        weights, by_subject = np.empty((*level.shape[:3], len(self.subjects))), self.past.by_subject
        for k, rows in enumerate(exposures):
            predictor = values.hazard[k] @ rows.covariates + rows.offset
            predictor = predictor + jumps.log_unit[k].T.take(rows.stratum, axis=1)
            log_rate = predictor[:, None] + level[k][..., self.past.own]
            rate = np.exp(np.minimum(log_rate, LARGEST_LOG_RATE))
            survived = read(jumps.running[k], rows.stop) - read(jumps.running[k], rows.start)
            weights[k] = by_subject.total(survived.swapaxes(0, 1) * rate)
        return weights
