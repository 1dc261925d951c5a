"""A study as a fit sees it: working units, and subjects sorted by the end of follow-up."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from jmstats.cohort.association_designs import AssociationDesign, AssociationDesigns
from jmstats.cohort.pieces import Stretches, cut_rows
from jmstats.cohort.ragged import OneEach, Ragged
from jmstats.cohort.risk_sets import RiskSets, index_risk_sets
from jmstats.cohort.rows import FollowUp, HazardRows, MarkerRows, is_last, taken
from jmstats.cohort.scaling import centre_within, whiten
from jmstats.cohort.scans import accumulate, leaving, remaining
from jmstats.cohort.statistics import MarkerStatistics
from jmstats.cohort.structure import Structure
from jmstats.cohort.windows import Role, Windows, with_intervals, with_time_before_entry
from jmstats.common.arrays import Floats, Held, Ints
from jmstats.parallel.workers import Mapper

_BEFORE_ZERO = -1e-300  # the entry of one who is at risk from the start, time 0 included


@dataclass(frozen=True)
class HazardDesign:
    """One cause's covariates on the R rows of follow-up, centred within strata and whitened."""

    covariates: Floats  # (r, R)
    offset: Floats | None  # (R,)
    stratum: Ints | None  # (R,)
    coefficient_map: Floats  # (r, r) γ = coefficient_map @ working γ
    centre: Floats  # (r, strata) what was subtracted, in the user's units
    offset_centre: Floats  # (strata,)

    def take(self, rows: Ints) -> HazardDesign:
        return replace(
            self,
            covariates=self.covariates.take(rows, axis=1, mode="wrap"),
            offset=None if self.offset is None else self.offset[rows],
            stratum=None if self.stratum is None else self.stratum[rows],
        )

    def predictor(self, coefficients: Floats, rows: slice = slice(None)) -> Floats:
        """The covariates' part of the log hazard, for consecutive rows."""
        predictor = coefficients @ self.covariates[:, rows]
        return predictor if self.offset is None else predictor + self.offset[rows]


@dataclass(frozen=True, eq=False)
class Cohort:
    """n subjects and their R intervals of follow-up.

    A fit reaches them only through `map`, `total` and the scans along time. This cohort is one
    part, whose blocks go to threads. A `SplitCohort` has many parts on Dask's workers, each an
    ordinary `Cohort`, and itself holds only the units and the event times.
    """

    structure: Structure
    origin: Ints  # (n,) each subject's number in the study
    markers: tuple[MarkerStatistics, ...]
    rows_by_subject: Ragged | OneEach  # the intervals of each subject
    entry: Floats | None  # (R,)
    exit: Floats  # (R,)
    ending: Ints  # (R,) the cause 1..K of the event that ends each row, or 0
    hazards: tuple[HazardDesign, ...]
    role: Ints | None = None  # (R,) of `Role`, unless all are simply time at risk
    association_designs: AssociationDesigns | None = None  # for hazards that follow a trajectory
    shared_risk_sets: tuple[RiskSets, ...] = ()  # if made already, or not of these subjects alone
    keys: Any = None  # (n,) hashes of the ids, where subjects may get quasi-random points
    multipliers: Floats | None = None  # (F, R) as in `FollowUp`

    @property
    def n_subjects(self) -> int:
        return len(self.origin)

    @cached_property
    def risk_sets(self) -> tuple[RiskSets, ...]:
        if self.shared_risk_sets:
            return self.shared_risk_sets
        return tuple(map(self._risk_sets_of, range(len(self.hazards))))

    def _risk_sets_of(self, cause: int) -> RiskSets:
        failed = np.flatnonzero(self.ending == cause + 1)
        return index_risk_sets(self.entry, self.exit, self.hazards[cause].stratum, failed)

    def indexed(self, mapper: Mapper) -> Cohort:
        """With its risk sets, the causes' made side by side. Its rows must not change again."""
        sets = mapper(self._risk_sets_of, range(len(self.hazards)))
        return replace(self, shared_risk_sets=tuple(sets))

    @property
    def windows(self) -> Windows:
        return Windows.of(self.rows_by_subject, self.role)

    @property
    def stretches(self) -> Stretches:
        subject = self.rows_by_subject.repeat(self.origin)
        return Stretches.of(subject, self.entry, self.exit, self.multipliers)

    def while_seen(self, values: Floats, within: float = 0.0) -> Floats:
        """Zero the values (..., R) before entry, and scale those `within` an event's interval."""
        if self.role is None:
            return values
        return values * np.where(self.role == Role.WITHIN, within, self.role == Role.SEEN)

    @cached_property
    def interpolation(self) -> tuple[Floats | None, ...]:
        """For each cause, the weights (J, E) of the time grid's nodes at its event times."""
        designs = self.association_designs
        return tuple(designs.grid.weights(s.time) if designs else None for s in self.risk_sets)

    @property
    def association_terms(self) -> tuple[AssociationDesign, ...]:
        return self.association_designs.terms if self.association_designs else ()

    def map(self, function: Callable[..., Any], *arguments: Any) -> Held:
        """`function(part, *arguments)` on each part. An argument may be `Held`, or a list of such.

        The result may be indexed. Unless it is kept, it may be computed again at each use.
        """
        return function(self, *arguments)

    def keep(self, held: Held) -> Held:
        return held

    def gather(self, held: Held) -> list[Any]:
        """Fetch each part's value, which should be small."""
        return [held]

    def each(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return self.gather(self.map(function, *arguments))

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Sum a function over the parts. If it gives a tuple, each member is summed."""
        return added(self.each(function, *arguments))

    def running(self, cause: int, jumps: Floats) -> Held:
        """Totals of values at a cause's event times ([D,] E), for parts to read with `accrued`."""
        return accumulate(jumps, self.interpolation[cause])

    def at_events(self, cause: int, values: Floats) -> Held:
        """Values at a cause's event times ([D,] E), for each part to read at its `failed_at`."""
        return values

    def sum_over_risk_sets(self, cause: int, columns: Held) -> list[Floats]:
        """Sum each of some arrays (J or 1, R) over the rows at risk at each event time: (E,)."""
        sets, grid = self.risk_sets[cause], self.interpolation[cause]
        return [remaining(leaving(values, sets), grid) for values in columns]

    def with_parts(self, parts: Held) -> Cohort:
        """The cohort whose parts are these, which have the same subjects and other designs."""
        return parts

    def every(self, stride: int) -> Cohort:
        """A subsample, which covers the follow-up evenly since subjects are sorted by time."""
        return self.take(np.arange(self.n_subjects - 1, -1, -stride)[::-1])

    def take(self, subjects: Ints) -> Cohort:
        """Select subjects, with repeats if any, in the same working units."""
        rows_by_subject, rows = self.rows_by_subject.take(subjects)
        return Cohort(
            self.structure,
            self.origin.take(subjects),
            tuple(marker.take(subjects) for marker in self.markers),
            rows_by_subject,
            None if self.entry is None else self.entry[rows],
            self.exit.take(rows),
            self.ending.take(rows),
            _once_each(lambda hazard: hazard.take(rows), self.hazards),
            None if self.role is None else self.role[rows],
            self.association_designs and self.association_designs.take(rows),
            keys=taken(self.keys, subjects),
            multipliers=taken(self.multipliers, rows),
        )

    def cut_at(self, cuts: Any) -> Cohort:
        """The same follow-up in more rows. `cuts` are as in `cut_rows`, by `origin`."""
        owner = self.rows_by_subject.repeat(np.arange(self.n_subjects))
        entry = np.full(len(owner), _BEFORE_ZERO) if self.entry is None else self.entry
        source, entry, exit = cut_rows(self.origin[owner], entry, self.exit, cuts)
        return self.with_rows(source, entry, exit, taken(self.role, source))

    def with_rows(self, source: Ints, entry: Floats, exit: Floats, role: Ints | None) -> Cohort:
        """Replace each row by one or more copies, of which the last has its event."""
        owner = self.rows_by_subject.repeat(np.arange(self.n_subjects))
        return replace(
            self,
            rows_by_subject=Ragged.from_counts(np.bincount(owner[source])),
            entry=entry,
            exit=exit,
            ending=self.ending[source] * is_last(source),
            hazards=_once_each(lambda hazard: hazard.take(source), self.hazards),
            role=role,
            multipliers=taken(self.multipliers, source),
        )


def added(values: Sequence[Any]) -> Any:
    """The sum of the parts' values, or of each member of their tuples."""
    if isinstance(values[0], tuple):
        return tuple(map(added, zip(*values, strict=True)))
    return reduce(lambda first, second: first + second, values)


def unsorted_cohort(structure: Structure, follow_up: FollowUp) -> Cohort:
    """The follow-up in working units, in the study's order and without markers."""
    origin, owner = np.arange(len(follow_up.cause)), follow_up.subject
    runs = OneEach() if owner is None else Ragged.from_counts(np.bincount(owner))
    ending = np.zeros(len(follow_up.exit), np.int16)
    ending[runs.last(np.arange(len(ending)))] = follow_up.cause
    if follow_up.recurs is not None and structure.recurrent:
        ending[follow_up.recurs] = structure.recurrent
    hazards = _once_each(_working_design, follow_up.hazards)
    rows = runs, follow_up.entry, follow_up.exit, ending, hazards
    cohort = Cohort(structure, origin, (), *rows, multipliers=follow_up.multipliers)
    if follow_up.last_free is not None:
        return cohort.with_rows(*with_intervals(follow_up))
    if structure.truncation == "population":
        return cohort.with_rows(*with_time_before_entry(follow_up))
    return cohort


def build_cohort(
    structure: Structure,
    markers: Iterable[tuple[Callable[[MarkerRows, int], MarkerStatistics], MarkerRows]],
    follow_up: FollowUp,
    mapper: Mapper = map,
) -> Cohort:
    """Bring a study to working units, sorted by time. Each marker's rows come with a reducer."""
    n = len(follow_up.cause)

    def sorted_follow_up() -> tuple[Cohort, Ints]:
        cohort = unsorted_cohort(structure, follow_up)
        order = np.argsort(cohort.rows_by_subject.last(cohort.exit))
        return cohort.take(order), order

    pending = mapper(lambda job: job(), [sorted_follow_up])
    reduced = [summed(rows, n) for summed, rows in markers]
    ((cohort, order),) = pending
    return replace(cohort, markers=tuple(marker.take(order, mapper) for marker in reduced))


def _once_each(function: Callable[[Any], HazardDesign], causes: Sequence[Any]) -> Any:
    """Map the causes' designs, so that causes that share one still do."""
    done = {key: function(design) for key, design in {id(each): each for each in causes}.items()}
    return tuple(done[id(design)] for design in causes)


def _working_design(rows: HazardRows) -> HazardDesign:
    """Centre within strata, which only moves each stratum's baseline, and then whiten."""
    covariates, centre = centre_within(rows.covariates, rows.stratum)
    coefficient_map: Floats = np.zeros((0, 0))
    if len(covariates):
        covariates, coefficient_map = whiten(covariates)
    offset, offset_centre = None, np.zeros(centre.shape[1])
    if rows.offset is not None:
        (offset,), (offset_centre,) = centre_within(rows.offset[None], rows.stratum)
    return HazardDesign(covariates, offset, rows.stratum, coefficient_map, centre, offset_centre)
