"""Arrange new subjects into blocks, using nothing of a fit but its specification and record."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from jmstats.cohort.pieces import Stretches
from jmstats.cohort.ragged import OneEach, Ragged
from jmstats.cohort.rows import MarkerRows, VisitRows
from jmstats.cohort.times import inclusive, lowered
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.errors import JointModelError
from jmstats.inference.draws import Draw, SamplingLaw
from jmstats.inference.record import FitRecord
from jmstats.prediction.axes import Axis, EventTimes, Lattice
from jmstats.prediction.baselines import Jumps, Timeline
from jmstats.prediction.histories import Histories
from jmstats.prediction.periods import (
    grouped,
    row_entries,
    row_owners,
    row_strata,
)
from jmstats.prediction.segments import Segments
from jmstats.prediction.stages import Stages
from jmstats.submodels.parameters import Values
from jmstats.submodels.terms import Rows
from jmstats.tables.specification import Specification
from jmstats.tables.study import Study
from jmstats.tables.subject_table import SubjectTable
from jmstats.tables.survey import out_of_bounds
from jmstats.tables.trajectory import TimedFormulas, Trajectories, delays

_BLOCK = 8192  # subjects
_BLOCK_NUMBERS = 400_000  # subjects times the nodes in time, or times the pairs of effects
_TAIL = 2.5  # standard deviations of the random effects out to which segments are tested
_SEGMENTS_IF_FAR = 32
_FAR_LOG_HAZARD = 12.0  # from that of the mean covariates
# Of the follow-up, over which a parametric hazard is extrapolated, and a trajectory with it.
_MOST_DOUBLINGS, _MOST_DOUBLINGS_FOLLOWED = 30, 5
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
        self.recurrent = None if spec.structure.recurrent is None else spec.structure.recurrent - 1
        self.terminal = tuple(k for k in range(self.model.n_causes) if k != self.recurrent)
        # Whether the terminal hazards before a subject's entry bear on what comes after it.
        structure = spec.structure
        self.from_zero = structure.truncation == "population" or bool(structure.transformation)
        self._events = EventTimes(self.model, record, spec.extent.rounding)
        self._lattices: dict[tuple[float, int, bool], Lattice] = {}
        self._timelines: dict[tuple[Axis, int], Timeline] = {}
        self._drawn_jumps: tuple[Floats, ...] | None = None

    def at_draws(self, every: int = 1) -> list[Predictor]:
        """The same at each of a posterior's chosen draws, or at `every` so many; none for a fit."""
        if (posterior := self.record.posterior) is None:
            return []
        found = []
        for number in range(0, len(posterior.chosen), every):
            drawn, own = posterior.pooled[posterior.chosen[number]], copy.copy(self)
            entries = drawn[self.model.places.factor]
            own.values = self.model.values(
                drawn, self.model.effects.factor(entries, entries[: self.model.n_effects])
            )
            own._drawn_jumps = tuple(logs[number] for logs in posterior.log_jumps)
            found.append(own)
        return found

    def jumps_on(self, timeline: Timeline) -> Jumps:
        """The baselines that go with its `values`."""
        if self._drawn_jumps is None:
            return timeline.fitted
        return Jumps(timeline, timeline.axis.log_jumps(self.values, self._drawn_jumps))

    def require_terminal(self, purpose: str) -> None:
        if not self.terminal:
            raise JointModelError(
                f"{purpose} needs an event that ends the follow-up, but this model's only cause "
                "recurs. predict_risk gives the expected number of recurrences. For the first of "
                "them, end the rows there and fit without recurrent=."
            )

    def sampling_law(self) -> SamplingLaw:
        """How the fit varies. It is made anew for each call, so that each gets its warnings."""
        watched = np.vstack([self._loading_slopes, self._frailty_slopes])
        return SamplingLaw(self.record, self.model, watched)

    def _factor(self, shift: Floats) -> Floats:
        entries, moves = (a[self.model.places.factor] for a in (self.record.estimates, shift))
        sizes = (entries + np.abs(moves))[: self.model.n_effects]
        return self.model.effects.factor(entries + moves, sizes)

    def moved(self, shift: Floats) -> Values:
        """Give the values at a draw. To first order every parameter moves by its `shift` (P,).

        Beyond that, σ² is linear on the log scale, and so is L'ν on its own, as ν may be huge
        where Σ is nearly singular. A baseline's parameters are linear on their working scale.
        """
        places, estimates = self.model.places, self.record.estimates
        free, factor, shared = estimates + shift, self._factor(shift), self.model.effects.shared
        logged = estimates[places.logged]
        loadings = estimates[places.loadings] @ self.values.factor[shared, shared]
        free[places.logged] = np.log(logged) + shift[places.logged] / logged
        free[places.loadings] = loadings + (self._loading_slopes @ shift).reshape(loadings.shape)
        for family, place in zip(self.model.families, places.family, strict=True):
            free[place] = family.admissible(free[place])
        if self.recurrent is not None:
            free[places.frailty] = self.values.frailty + self._frailty_slopes @ shift
        for baseline, place in zip(self.model.baselines, places.baseline, strict=True):
            for form, part in zip(baseline.forms, baseline.parts, strict=True):
                working = form.to_working(estimates[place][part])
                working = working + np.linalg.solve(form.jacobian(working).T, shift[place][part])
                free[place][part] = form.from_working(working)
        return replace(self.model.split(free), factor=factor)

    def jumps(self, timeline: Timeline, values: Values, draw: Draw) -> Jumps:
        """The baselines at a draw, which has `moved` to these values."""
        return Jumps(timeline, timeline.axis.log_jumps(values, draw.log_jumps))

    @cached_property
    def _frailty_slopes(self) -> Floats:
        """The derivatives (K or 0, P) of the causes' loadings on the standardised frailty."""
        places, estimates = self.model.places.frailty, self.record.estimates
        slopes = np.zeros((len(places), len(estimates)))
        if self.recurrent is not None:
            sd, variance = max(self.values.frailty[self.recurrent], 1e-8), places[self.recurrent]
            slopes[np.arange(len(places)), places] = sd
            slopes[:, variance] = np.where(places == variance, 1.0, estimates[places]) / (2 * sd)
        return slopes

    @cached_property
    def _loading_slopes(self) -> Floats:
        """The derivatives (K·q or 0, P) of the loadings L'ν by the parameters."""
        places, effects, estimates = self.model.places, self.model.effects, self.record.estimates
        order = effects.order[effects.shared]
        on_effects, triangle = places.loadings[:, order], self.values.factor[order, effects.shared]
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

    def axis(self, study: Study, until: Floats, latest: float, clock: bool = False) -> Axis:
        """One that covers the histories up to `until` (n,), and the time after them to `latest`.

        With a `clock`, it measures the time itself too.
        """
        forms = [form for baseline in self.model.baselines for form in baseline.forms]
        if not forms and not clock:
            return self._events
        first = min((form.axis.first for form in forms), default=0.0)
        last = max([self.last_time, *(form.axis.last for form in forms)])
        # A trajectory need not be defined before the fitted follow-up, unless somebody was there.
        earliest = min(row_entries(study.follow_up).min(), until.min())
        start = 0.0 if self.from_zero or earliest < first else first
        start = float(self._events.times.min(initial=start))
        latest, doublings = max(latest, until.max()), 0
        if forms and latest > last:
            doublings = int(np.ceil(np.log2(latest - first) - np.log2(last - first)))
        most = _MOST_DOUBLINGS_FOLLOWED if self.spec.structure.terms else _MOST_DOUBLINGS
        if doublings > most:
            raise JointModelError(
                f"The time {latest:g} is too far beyond the fitted follow-up, which ends at "
                f"{last:.6g}, to extrapolate to. Give times on the scale of Surv(), up to "
                f"{first + (last - first) * 2**most:.6g}."
            )
        if (key := (start, doublings, clock)) not in self._lattices:
            later = first + (last - first) * 2.0 ** np.arange(1, doublings + 1)
            knots: Floats = np.empty(0)
            if self.spec.structure.terms:
                knots = self.trajectories(SubjectTable.constant(pd.DataFrame())).finer_knots
            breaks = np.r_[first, last, later]
            self._lattices[key] = Lattice(self._events, knots, start, breaks, clock)
        return self._lattices[key]

    def trajectories(self, subject_table: SubjectTable) -> Trajectories:
        return Trajectories(TimedFormulas.of(self.spec), subject_table, *self.event_times[[0, -1]])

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
                eta, sd, extra = self.model.population_law(values, m, marker.occasions)
                working = self.model.families[m].working_response(marker)
                noise = 1 / self.model.families[m].weight(marker.response, working, extra)
                near = (working - eta) ** 2 < _FAR_RESIDUAL**2 * (sd**2 + noise)
                far[marker.subject[~near]] = True
        for _, _, subjects in out_of_bounds(study):
            far[subjects] = True
        return far

    def histories(
        self, study: Study, axis: Axis, until: Floats, all_visits: bool, outcomes: bool
    ) -> Iterator[Histories]:
        """Yield blocks of subjects, with their visits, recurrences and survival up to `until` (n,).

        With `outcomes`, the study's events took place then, or in the intervals that end then.
        """
        table = study.subject_table
        trajectories = None if table is None else self.trajectories(table)
        stages = Stages.of(
            study.follow_up,
            axis,
            until,
            cuts=table.cuts(delays(self.spec)) if table and table.has_changes else (),
            outcomes=outcomes,
            from_zero=self.from_zero,
            recurrent=self.spec.structure.recurrent,
        )
        visits = [_known_visits(marker, until, all_visits) for marker in study.markers]
        past, within, strata = (
            stages.survived,
            stages.within,
            stages.seen.runs.last(stages.seen.strata),
        )
        # Extreme subjects get blocks of their own, so that no other subject's nodes depend on them.
        far = self.extreme(study)
        for timeline, members in self._by_timeline(axis, trajectories, stages.rows, far):
            nodes = timeline.segments.nodes.ravel()
            each = max(len(nodes) * len(stages.ending) // len(until), self.model.n_effects**2)
            width = min(_BLOCK, max(_BLOCK_NUMBERS // each, 16))
            if np.ptp(until):  # a block whose histories end together shares more of its panels
                members = members[np.argsort(until[members], kind="stable")]
            for subjects in _by_strata(members, strata, width):
                (runs, own), periods = past.runs.take(subjects), stages.ahead.periods(subjects)
                by_subject = OneEach() if len(own) == len(subjects) else runs
                rows = np.unique(np.concatenate([past.rows[own], *(p.rows for p in periods)]))
                ended = self.model.outcome.events(stages.ending[past.rows[own]], len(strata))
                exposures = list(past.exposures(timeline, own))
                if (k := self.recurrent) is not None:
                    exposures[k] = stages.seen.exposures(timeline, own)[k]
                where = stages.rows.take(rows), nodes, stages.event_time[rows]
                yield Histories(
                    subjects=subjects,
                    timeline=timeline,
                    strata=tuple(strata[:, subjects[0]].tolist()),
                    periods=periods,
                    visits=tuple(marker.take(subjects) for marker in visits),
                    rows=rows,
                    past=Rows(np.searchsorted(rows, past.rows[own]), by_subject, ended),
                    exposures=tuple(exposures),
                    terms=trajectories.designs(*where) if trajectories else [],
                    events=by_subject.total(ended),
                    is_extreme=bool(far[subjects[0]]),
                    within=None
                    if within is None
                    else (stages.inexact[subjects], within.exposures(timeline, own)),
                )

    def _by_timeline(
        self, axis: Axis, trajectories: Trajectories | None, rows: Stretches, far: Bools
    ) -> Iterator[tuple[Timeline, Ints]]:
        """Give each subject the coarsest segments that can follow their trajectory."""
        pending = np.arange(len(far))
        if trajectories is None:
            timeline = self._timeline(axis, -1, axis.segments(None))
            yield from ((timeline, pending[kind]) for kind in (~far, far) if kind.any())
            return
        coarsest = axis.segments(trajectories.finer_knots)
        runs = Ragged.from_counts(np.bincount(rows.subject))
        for number, (segments, finest) in enumerate(coarsest.refinements()):
            fine, own = np.ones(len(far), bool), runs.take(pending)[1]
            width = max(_BLOCK_NUMBERS // segments.probes.size, 16)
            for begin in range(0, 0 if finest else len(own), width):
                some = rows.take(own[begin : begin + width])
                fine[some.subject[~self._followed(segments, trajectories, some)]] = False
            fine = fine[pending]
            if len(segments) < _SEGMENTS_IF_FAR and not finest:  # such a trajectory is steep
                fine &= ~far[pending]
            for kind in (fine & ~far[pending], fine & far[pending]):
                if kind.any():
                    yield self._timeline(axis, number, segments), pending[kind]
            pending = pending[~fine]
            if not len(pending):
                return

    def _followed(self, segments: Segments, trajectories: Trajectories, rows: Stretches) -> Bools:
        probes, n, q = segments.probes, len(rows.subject), self.model.n_effects
        designs, fine = trajectories.designs(rows, probes.ravel()), np.ones(n, bool)
        association = self.model.association(self.model, self.values, designs)
        levels = association.log_relative_hazard(np.zeros(1))
        effects = association.effects(Rows(slice(0, n), OneEach(), np.zeros((len(levels), n))))
        for level, loadings in zip(levels, association.loadings, strict=True):
            own = np.broadcast_to(level, (probes.size, n)).reshape(*probes.shape, n)
            spread = loadings.reshape(*probes.shape, -1)
            # The principal directions in which the random effects bend each segment's hazard.
            left, sizes, _ = np.linalg.svd(spread - spread[:, :1], full_matrices=False)
            bends = _TAIL * (left * sizes[:, None]).swapaxes(1, 2)
            fine &= segments.follow(np.concatenate([bends, -bends], axis=1), own)
        flat = np.zeros((len(probes), 1, probes.shape[1]))
        for u in () if effects.is_common else _TAIL * np.vstack([np.eye(q), -np.eye(q)]):
            for own in levels + effects.at(np.repeat(u[:, None], n, axis=1)):
                fine &= segments.follow(flat, own.reshape(*probes.shape, n))
        return fine

    def _timeline(self, axis: Axis, number: int, segments: Segments) -> Timeline:
        if (axis, number) not in self._timelines:
            recorded = tuple(baseline.log_hazard for baseline in self.record.baselines)
            self._timelines[axis, number] = Timeline(axis, segments, self.values, recorded)
        return self._timelines[axis, number]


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
