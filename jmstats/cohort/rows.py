"""The checked numbers of a study, in the user's units. Rows are on the last axis.

Subjects are numbered 0..n-1. Every value is finite, but for a limit of detection that is none.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jmstats.cohort.ragged import Ragged
from jmstats.common.arrays import Bools, Floats, Ints


def is_first(subject: Ints) -> Bools:
    """Mark each subject's first row, among rows (R,) that are sorted by subject."""
    return np.diff(subject, prepend=-1) != 0


def is_last(subject: Ints) -> Bools:
    """Mark each subject's last row, among rows (R,) that are sorted by subject."""
    return np.append(subject[1:] != subject[:-1], True)


class Occasions(NamedTuple):
    """What the law of N measurements depends on, besides the parameters and random effects."""

    fixed: Floats  # (p, N)
    random: Floats  # (q, N)
    for_family: Floats | None = None  # (s, N)
    offset: Floats | None = None  # (N,)

    def take(self, rows: Ints) -> Occasions:
        return Occasions(*(taken(part, rows) for part in self))


@dataclass(frozen=True)
class MarkerRows:
    """One marker's N usable measurements, in the order of the user's table."""

    response: Floats  # (N,)
    fixed: Floats  # (p, N)
    random: Floats  # (q, N)
    family_design: Floats | None  # (s, N), if the family's parameter has a formula
    time: Floats | None  # (N,), if the model knows its time column
    subject: Ints  # (N,); a subject may have no rows
    position: Ints  # (N,) row numbers in the user's table
    offset: Floats | None = None  # (N,)
    known: Floats | None = None  # (g, N) as the marker's structure lists them

    @property
    def for_family(self) -> Floats | None:
        """What the density reads of each row, besides the response and η."""
        return self.known if self.family_design is None else self.family_design

    @property
    def occasions(self) -> Occasions:
        return Occasions(self.fixed, self.random, self.for_family, self.offset)

    @property
    def designs(self) -> list[Floats]:
        return [part for part in (self.fixed, self.random, self.family_design) if part is not None]


@dataclass(frozen=True)
class VisitRows:
    """Those of a marker's rows that a likelihood reads, sorted by subject."""

    rows_by_subject: Ragged
    response: Floats
    fixed: Floats
    random: Floats
    family_design: Floats | None = None
    offset: Floats | None = None
    known: Floats | None = None

    @property
    def for_family(self) -> Floats | None:
        return self.known if self.family_design is None else self.family_design

    @classmethod
    def of(cls, rows: MarkerRows, n_subjects: int, chosen: Ints | None = None) -> VisitRows:
        chosen = np.arange(len(rows.subject)) if chosen is None else chosen
        subject = rows.subject[chosen]
        order = chosen[np.argsort(subject, kind="stable")]
        runs = Ragged.from_counts(np.bincount(subject, minlength=n_subjects))
        parts = rows.response, rows.fixed, rows.random, rows.family_design, rows.offset, rows.known
        return cls(runs, *(taken(part, order) for part in parts))

    def take(self, subjects: Ints | slice) -> VisitRows:
        runs, *parts = vars(self).values()
        runs, rows = runs.block(subjects) if isinstance(subjects, slice) else runs.take(subjects)
        own: list[Any] = [p if p is None else np.ascontiguousarray(p[..., rows]) for p in parts]
        return VisitRows(runs, *own)


@dataclass(frozen=True)
class HazardRows:
    """One cause's covariates on the R rows of a `FollowUp`."""

    covariates: Floats  # (r, R), no intercept; r may be 0
    offset: Floats | None  # (R,)
    stratum: Ints | None  # (R,) numbers of the specification's strata


@dataclass(frozen=True)
class FollowUp:
    """R intervals (entry, exit] under observation, sorted by subject and then by time.

    Times that differed only by rounding error are exactly equal here.
    """

    subject: Ints | None  # (R,); None when row i is subject i
    entry: Floats | None  # (R,); None when all are at risk from the start, time 0 included
    exit: Floats  # (R,)
    cause: Ints  # (n,) what ended each subject's follow-up: 0 censored, else 1..K; no recurrence
    hazards: tuple[HazardRows, ...]  # one for each cause
    position: Ints  # (R,) row numbers in the user's survival table
    rounding: float = 0.0  # the least relative error that the times may carry
    # (n,) under interval censoring, where each subject has one row and no entry. The event lies in
    # (last_free, exit]. The two are equal for an exact time and for a right-censored one.
    last_free: Floats | None = None
    recurs: Bools | None = None  # (R,) the rows that end in a recurrence, if a cause may recur
    multipliers: Floats | None = None  # (F, R) the covariates in tt() and in the association

    def take(
        self, rows: Ints, subject: Ints | None, entry: Floats | None, exit: Floats
    ) -> FollowUp:
        """Let some rows, with repeats if any, serve these subjects and times."""
        hazards = (HazardRows(*(taken(v, rows) for v in vars(h).values())) for h in self.hazards)
        return replace(
            self,
            subject=subject,
            entry=entry,
            exit=exit,
            hazards=tuple(hazards),
            position=self.position[rows],
            recurs=taken(self.recurs, rows),
            multipliers=taken(self.multipliers, rows),
        )


def taken(values: Any, rows: Ints) -> Any:
    """Some rows of an array (..., R) that may be None."""
    return None if values is None else values.take(rows, axis=-1)
