"""Arrange new subjects into blocks, using nothing of a fit but its specification and record."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from jmstats.cohort.ragged import OneEach
from jmstats.cohort.rows import MarkerRows, VisitRows
from jmstats.cohort.times import inclusive, lowered
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.inference.draws import SamplingLaw
from jmstats.inference.record import FitRecord
from jmstats.prediction.baselines import Timeline
from jmstats.prediction.histories import Histories
from jmstats.prediction.periods import Ahead, Past, grouped, row_owners, row_strata
from jmstats.prediction.segments import Segments
from jmstats.submodels.parameters import Values
from jmstats.tables.specification import Specification
from jmstats.tables.study import Study
from jmstats.tables.survey import out_of_bounds
from jmstats.tables.trajectory import Trajectories

_BLOCK = 8192  # subjects
_BLOCK_NUMBERS = 400_000  # subjects times the nodes in time, or times the pairs of effects
_TAIL = 2.5  # standard deviations of the random effects out to which segments are tested
_SEGMENTS_IF_FAR = 32
_FAR_LOG_HAZARD = 12.0  # from that of the mean covariates
_FAR_RESIDUAL = 15.0  # standard deviations of a new subject's measurement


class Predictor:
    """What prediction needs of a fit. It keeps the tables that depend on the fit alone."""

    def __init__(self, spec: Specification, record: FitRecord) -> None:
        self.spec, self.record = spec, record
        # Without an association, markers and hazards need none of each other's columns.
        self.model, self.associated = spec.submodels, bool(spec.structure.associations)
        self.values = self.model.values(record.estimates, self._factor(0 * record.estimates))
        self.event_times = np.unique(np.concatenate([b.time for b in record.baselines]))
        self.last_time = float(max(b.last_time.max() for b in record.baselines))
        earliest = lowered(self.event_times, spec.extent.rounding)
        self._earliest = np.minimum.accumulate(earliest[::-1])[::-1].copy()
        self._timelines: dict[int, Timeline] = {}

    def sampling_law(self) -> SamplingLaw:
        """How the fit varies. It is made anew for each call, so that each gets its warnings."""
        return SamplingLaw(self.record, self._loading_slopes)

    def _factor(self, shift: Floats) -> Floats:
        entries, moves = (a[self.model.places.factor] for a in (self.record.estimates, shift))
        sizes = (entries + np.abs(moves))[: self.model.n_effects]
        return self.model.effects.factor(entries + moves, sizes)

    def moved(self, shift: Floats) -> Values:
        """Give the values at a draw. To first order every parameter moves by its `shift` (P,).

        Beyond that, σ² is linear on the log scale, and so is L'ν on its own, as ν may be huge
        where Σ is nearly singular.
        """
        places, estimates = self.model.places, self.record.estimates
        free = estimates + shift
        logged, loadings = estimates[places.logged], estimates[places.loadings] @ self.values.factor
        free[places.logged] = np.log(logged) + shift[places.logged] / logged
        free[places.loadings] = loadings + (self._loading_slopes @ shift).reshape(loadings.shape)
        return replace(self.model.split(free), factor=self._factor(shift))

    @cached_property
    def _loading_slopes(self) -> Floats:
        """The derivatives (K·q or 0, P) of the loadings L'ν by the parameters."""
        places, effects, estimates = self.model.places, self.model.effects, self.record.estimates
        order, on_effects = effects.order, places.loadings[:, effects.order]
        triangle = self.values.factor[order]
        lengths = np.linalg.norm(triangle, axis=1)
        floor = 1e-8 * np.where(lengths > 0, lengths, 1.0)
        np.fill_diagonal(triangle, np.maximum(np.diag(triangle), floor))
        inverse, slopes = np.linalg.inv(triangle), np.empty((on_effects.size, len(estimates)))
        for j, unit in enumerate(np.eye(len(estimates)) if on_effects.size else ()):
            moved = effects.covariance(unit[places.factor])[order][:, order]
            whitened = inverse @ moved @ inverse.T
            change = triangle @ (np.tril(whitened) - np.diag(np.diag(whitened)) / 2)
            slopes[:, j] = (unit[on_effects] @ triangle + estimates[on_effects] @ change).ravel()
        return slopes

    def place(self, times: Floats) -> Ints:
        """How many event times have passed by each of `times`."""
        if len(times) > 1 and times.min() == times.max():
            return np.repeat(self.place(times[:1]), len(times))
        return np.searchsorted(self._earliest, inclusive(times), "right")

    def extreme(self, study: Study) -> Bools:
        """Mark the subjects (n,) whose hazard, measurements or covariates are absurd."""
        follow_up, values, far = study.follow_up, self.values, np.zeros(len(study.ids), bool)
        owner = row_owners(follow_up)
        by_cause = follow_up.hazards, row_strata(follow_up), self.record.baselines, values.hazard
        with np.errstate(all="ignore"):
            for rows, stratum, baseline, effects in zip(*by_cause, strict=True):
                excess = effects @ rows.covariates - (effects @ baseline.centre)[stratum]
                far[owner[~(np.abs(excess) < _FAR_LOG_HAZARD)]] = True
            for m, marker in enumerate(study.markers):
                mean, variance = self.model.population_law(values, m, marker.designs)
                near = (marker.response - mean) ** 2 < _FAR_RESIDUAL**2 * variance
                far[marker.subject[~near]] = True
        for _, _, subjects in out_of_bounds(study):
            far[subjects] = True
        return far

    def histories(
        self, study: Study, until: Floats, all_visits: bool, outcomes: bool
    ) -> Iterator[Histories]:
        """Yield blocks of subjects, with their visits and survival up to `until` (n,).

        With `outcomes`, the study's events took place then.
        """
        follow_up = study.follow_up
        past = Past.of(follow_up, until, self.place)
        visits = [_known_visits(marker, until, all_visits) for marker in study.markers]
        current, now = past.runs.last(past.rows), past.runs.last(past.stop)
        strata = past.runs.last(past.strata)
        ahead = Ahead.of(follow_up, current, now, self.place)
        trajectories = None
        if study.subject_table is not None:
            trajectories = Trajectories(self.spec, study.subject_table, *self.event_times[[0, -1]])
        # Extreme subjects get blocks of their own, so that no other subject's nodes depend on them.
        far = self.extreme(study)
        for timeline, members in self._by_timeline(trajectories, far):
            nodes = timeline.segments.nodes.ravel()
            width = min(_BLOCK, max(_BLOCK_NUMBERS // max(len(nodes), self.model.n_effects**2), 16))
            if np.ptp(until):  # a block whose histories end together shares more of its panels
                members = members[np.argsort(until[members], kind="stable")]
            for subjects in _by_strata(members, strata, width):
                cause = follow_up.cause[subjects] * outcomes
                exits = np.where(cause, until[subjects], nodes[0]) if outcomes else None
                rows_by_subject, own = past.runs.take(subjects)
                yield Histories(
                    subjects=subjects,
                    timeline=timeline,
                    strata=tuple(strata[:, subjects[0]].tolist()),
                    periods=ahead.periods(subjects),
                    visits=tuple(marker.take(subjects) for marker in visits),
                    rows_by_subject=OneEach() if len(own) == len(subjects) else rows_by_subject,
                    exposures=past.exposures(timeline, own),
                    terms=trajectories.designs(subjects, nodes, exits) if trajectories else [],
                    events=self.model.outcome.events(cause, len(strata)),
                    is_extreme=bool(far[subjects[0]]),
                )

    def _by_timeline(
        self, trajectories: Trajectories | None, far: Bools
    ) -> Iterator[tuple[Timeline, Ints]]:
        """Give each subject the coarsest segments that can follow their trajectory."""
        pending = np.arange(len(far))
        if trajectories is None:
            timeline = self._timeline(0, Segments.time_constant(self.event_times))
            yield from ((timeline, pending[kind]) for kind in (~far, far) if kind.any())
            return
        coarsest = Segments.between(self.event_times, trajectories.knots)
        for number, (segments, finest) in enumerate(coarsest.refinements()):
            fine = np.ones(len(pending), bool)
            width = max(_BLOCK_NUMBERS // segments.probes.size, 16)
            for begin in range(0, 0 if finest else len(pending), width):
                part = slice(begin, begin + width)
                fine[part] = self._followed(segments, trajectories, pending[part])
            if len(segments) < _SEGMENTS_IF_FAR and not finest:  # such a trajectory is steep
                fine &= ~far[pending]
            for kind in (fine & ~far[pending], fine & far[pending]):
                if kind.any():
                    yield self._timeline(number, segments), pending[kind]
            pending = pending[~fine]
            if not len(pending):
                return

    def _followed(self, segments: Segments, trajectories: Trajectories, subjects: Ints) -> Bools:
        probes, fine = segments.probes, np.ones(len(subjects), bool)
        terms = trajectories.designs(subjects, probes.ravel())
        association = self.model.association(self.model, self.values, terms)
        levels = association.log_relative_hazard(np.zeros(1), slice(None), OneEach())
        for level, loadings in zip(levels, association.loadings, strict=True):
            own, spread = level.reshape(*probes.shape, -1), loadings.reshape(*probes.shape, -1)
            # The principal directions in which the random effects bend each segment's hazard.
            left, sizes, _ = np.linalg.svd(spread - spread[:, :1], full_matrices=False)
            bends = _TAIL * (left * sizes[:, None]).swapaxes(1, 2)
            fine &= segments.follow(np.concatenate([bends, -bends], axis=1), own)
        return fine

    def _timeline(self, number: int, segments: Segments) -> Timeline:
        if number not in self._timelines:
            self._timelines[number] = Timeline(self.record.baselines, segments)
        return self._timelines[number]


def _known_visits(marker: MarkerRows, until: Floats, all_visits: bool) -> VisitRows:
    """The rows up to and including `until` (n,), or all."""
    if all_visits or marker.time is None:
        return VisitRows.of(marker, len(until))
    known = lowered(marker.time) <= inclusive(until)[marker.subject]
    return VisitRows.of(marker, len(until), np.flatnonzero(known))


def _by_strata(subjects: Ints, strata: Ints, width: int) -> Iterator[Ints]:
    """Split subjects into blocks of at most `width` with the same `strata` (K, n)."""
    for own in grouped(strata.take(subjects, axis=1)):
        yield from np.array_split(subjects[own], -(-len(own) // width))
