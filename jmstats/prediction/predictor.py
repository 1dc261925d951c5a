"""Arrange new subjects into blocks, using nothing of a fit but its specification and record."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jmstats.cohort.ragged import OneEach, Ragged
from jmstats.cohort.rows import MarkerRows, VisitRows
from jmstats.cohort.times import inclusive, is_after, lowered
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.inference.draws import SamplingLaw
from jmstats.inference.record import FitRecord
from jmstats.prediction.baselines import Timeline
from jmstats.prediction.histories import Exposure, Histories
from jmstats.prediction.periods import Ahead
from jmstats.prediction.segments import Segments
from jmstats.prediction.values import Estimates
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
        self.model, self.estimates = spec.submodels, Estimates(spec.submodels, record.estimates)
        self.values = self.estimates.values
        self.event_times = np.unique(np.concatenate([b.time for b in record.baselines]))
        self.last_time = float(max(b.last_time.max() for b in record.baselines))
        earliest = lowered(self.event_times, spec.extent.rounding)
        self._earliest = np.minimum.accumulate(earliest[::-1])[::-1].copy()
        self._timelines: dict[int, Timeline] = {}

    def sampling_law(self) -> SamplingLaw:
        """How the fit varies. It is made anew for each call, so that each gets its warnings."""
        return SamplingLaw(self.record, self.estimates.loading_slopes)

    def place(self, times: Floats) -> Ints:
        """How many event times have passed by each of `times`."""
        if len(times) > 1 and times.min() == times.max():
            return np.repeat(self.place(times[:1]), len(times))
        return np.searchsorted(self._earliest, inclusive(times), "right")

    def extreme(self, study: Study) -> Bools:
        """Mark the subjects (n,) whose hazard, measurements or covariates are absurd."""
        follow_up, values, far = study.follow_up, self.values, np.zeros(len(study.ids), bool)
        owner = np.arange(len(far)) if follow_up.subject is None else follow_up.subject
        with np.errstate(all="ignore"):
            for k, (rows, baseline) in enumerate(
                zip(follow_up.hazards, self.record.baselines, strict=True)
            ):
                usual = (values.hazard[k] @ baseline.centre)[
                    0 if rows.stratum is None else rows.stratum
                ]
                excess = values.hazard[k] @ rows.covariates - usual
                far[owner[~(np.abs(excess) < _FAR_LOG_HAZARD)]] = True
            for m, marker in enumerate(study.markers):
                mean, variance = self.model.population_law(values, m, marker.designs)
                near = (marker.response - mean) ** 2 < _FAR_RESIDUAL**2 * variance
                far[marker.subject[~near]] = True
        for _, _, subjects in out_of_bounds(study):
            far[subjects] = True
        return far

    def histories(
        self, study: Study, until: Floats, *, all_visits: bool = False, outcomes: bool = False
    ) -> Iterator[Histories]:
        """Yield blocks of subjects, with their visits and survival up to `until` (n,).

        With `outcomes`, the study's events took place then.
        """
        follow_up = study.follow_up
        rows = _KnownRows.of(self, study, until)
        visits = [
            _known_visits(m, None if all_visits else until, len(until)) for m in study.markers
        ]
        strata = np.array([stratum[rows.last] for stratum in rows.strata])
        ahead = Ahead.of(follow_up, rows.rows[rows.last], rows.stop[rows.last], self.place)
        trajectories = None
        if study.subject_table is not None:
            ends = self.event_times[[0, -1]]
            trajectories = Trajectories(self.spec, study.subject_table, ends[0], ends[1])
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
                rows_by_subject, own = rows.rows_by_subject.take(subjects)
                yield Histories(
                    subjects=subjects,
                    timeline=timeline,
                    strata=tuple(strata[:, subjects[0]].tolist()),
                    periods=ahead.periods(subjects),
                    visits=tuple(marker.take(subjects) for marker in visits),
                    rows_by_subject=OneEach() if len(own) == len(subjects) else rows_by_subject,
                    exposures=tuple(
                        rows.exposure(study, timeline, k, own) for k in range(len(strata))
                    ),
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


@dataclass(frozen=True)
class _KnownRows:
    """The R rows of follow-up that have begun when a history ends, and each subject's first."""

    rows: Ints  # (R,) in the study
    rows_by_subject: Ragged
    last: Ints  # (n,) among the R
    start: Ints  # (R,) places among the event times
    stop: Ints  # (R,)
    strata: list[Ints]  # by cause, (R,)

    @classmethod
    def of(cls, predictor: Predictor, study: Study, until: Floats) -> _KnownRows:
        follow_up, n = study.follow_up, len(until)
        rows: Ints = np.arange(n)
        subject = rows
        if follow_up.subject is not None and follow_up.entry is not None:
            begun = ~is_after(follow_up.entry, until[follow_up.subject], follow_up.rounding)
            rows = np.flatnonzero(begun | (np.diff(follow_up.subject, prepend=-1) > 0))
            subject = follow_up.subject[rows]
        rows_by_subject = Ragged.from_counts(np.bincount(subject, minlength=n))
        last = rows_by_subject.bounds[1:] - 1
        start: Ints = np.zeros(len(rows), np.intp)
        if follow_up.entry is not None:
            start = predictor.place(follow_up.entry[rows])
        stop = np.roll(start, -1)
        stop[last] = predictor.place(until)
        strata = [
            np.zeros(len(rows), np.intp) if hazard.stratum is None else hazard.stratum[rows]
            for hazard in follow_up.hazards
        ]
        return cls(rows, rows_by_subject, last, np.minimum(start, stop), stop, strata)

    def exposure(self, study: Study, timeline: Timeline, cause: int, own: Ints) -> Exposure:
        hazard, rows = study.follow_up.hazards[cause], self.rows[own]
        stratum, bounds = self.strata[cause][own], timeline.segments.bounds[:, None]
        start, stop = (
            timeline.rows(cause, stratum, np.clip(place[own], bounds[:-1], bounds[1:]))
            for place in (self.start, self.stop)
        )
        offset = 0.0 if hazard.offset is None else hazard.offset[rows]
        return Exposure(hazard.covariates.take(rows, axis=1), offset, stratum, start, stop)


def _known_visits(marker: MarkerRows, until: Floats | None, n: int) -> VisitRows:
    """The rows up to and including `until` (n,), or all."""
    if until is None or marker.time is None:
        return VisitRows.of(marker, n)
    return VisitRows.of(marker, n, np.flatnonzero(~is_after(marker.time, until[marker.subject])))


def _by_strata(subjects: Ints, strata: Ints, width: int) -> Iterator[Ints]:
    """Split subjects into blocks of at most `width` with the same `strata` (K, n)."""
    groups = [subjects]
    if strata.any():
        subjects = subjects[np.lexsort(tuple(strata[:, subjects]))]
        groups = np.split(subjects, np.flatnonzero(np.diff(strata[:, subjects]).any(axis=0)) + 1)
    for group in groups:
        yield from np.array_split(group, -(-len(group) // width))
