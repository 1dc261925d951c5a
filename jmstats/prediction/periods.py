"""Arrange the rows of follow-up: those that a history has been through, and those ahead of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jmstats.cohort.pieces import cut_rows
from jmstats.cohort.ragged import Ragged
from jmstats.cohort.rows import FollowUp, is_first, is_last
from jmstats.cohort.times import is_after
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.prediction.baselines import Timeline
from jmstats.prediction.histories import Exposure, Period
from jmstats.prediction.places import Places


def row_owners(follow_up: FollowUp) -> Ints:
    """Each row's subject (R,)."""
    return np.arange(len(follow_up.exit)) if follow_up.subject is None else follow_up.subject


def row_entries(follow_up: FollowUp) -> Floats:
    """Each row's start (R,)."""
    return np.zeros(len(follow_up.exit)) if follow_up.entry is None else follow_up.entry


def row_strata(follow_up: FollowUp) -> Ints:
    """Each row's stratum for each cause (K, R)."""
    single = np.zeros(len(follow_up.exit), np.intp)
    return np.array([single if h.stratum is None else h.stratum for h in follow_up.hazards])


def first_entry(follow_up: FollowUp) -> Floats:
    """The start (n,) of each subject's follow-up."""
    return row_entries(follow_up)[is_first(row_owners(follow_up))]


def has_begun(follow_up: FollowUp, until: Floats | float) -> Bools:
    """Mark the rows (R,) that have begun by `until` (R,), and each subject's first."""
    return is_first(row_owners(follow_up)) | ~is_after(
        row_entries(follow_up), until, follow_up.rounding
    )


def recurrence_times(follow_up: FollowUp, until: Floats) -> Floats:
    """That of each row (R,), if it has one up to and including `until` (n,), and otherwise NaN."""
    if follow_up.recurs is None:
        return np.full(len(follow_up.exit), np.nan)
    later = is_after(follow_up.exit, until[row_owners(follow_up)], follow_up.rounding)
    return np.where(follow_up.recurs & ~later, follow_up.exit, np.nan)


def unbroken(follow_up: FollowUp, cuts: Any, from_zero: bool) -> tuple[FollowUp, Ints]:
    """Let each row last until the next begins, or for ever, and then cut it as `cut_rows` does.

    Also give each new row's source. With `from_zero`, time before entry is cut too.
    """
    owner = row_owners(follow_up)
    entry = np.full(len(owner), -1.0) if follow_up.entry is None else follow_up.entry
    exit = np.where(is_last(owner), np.inf, np.roll(entry, -1))
    source, entry, exit = cut_rows(
        owner, np.where(is_first(owner) & from_zero, -1.0, entry), exit, cuts
    )
    return follow_up.take(source, owner[source], entry, exit), source


def grouped(keys: Ints) -> list[Ints]:
    """Number the equal columns of `keys` (c, N), group by group, sorted by the last key first."""
    if not keys.any():
        return [np.arange(keys.shape[1])]
    order = np.lexsort(tuple(keys))
    return np.split(order, np.flatnonzero(np.diff(keys[:, order]).any(axis=0)) + 1)


@dataclass(frozen=True)
class _Rows:
    """R rows of a follow-up, by subject and time."""

    follow_up: FollowUp
    rows: Ints  # (R,) in the follow-up
    runs: Ragged
    start: Places  # (R,)
    stop: Places  # (R,)

    @cached_property
    def strata(self) -> Ints:
        """(K, R)."""
        return row_strata(self.follow_up).take(self.rows, axis=1)

    def _hazards(self, own: Ints) -> tuple[tuple[Floats, ...], tuple[Floats | float, ...]]:
        """By cause, the covariates (r, m) and the offsets (m,) of m of the rows."""
        rows, hazards = self.rows[own], self.follow_up.hazards
        offsets = tuple(0.0 if h.offset is None else h.offset[rows] for h in hazards)
        return tuple(h.covariates.take(rows, axis=1) for h in hazards), offsets


class Past(_Rows):
    """The rows that have begun when the histories end."""

    @classmethod
    def of(cls, follow_up: FollowUp, until: Floats, place: Callable[[Floats], Places]) -> Past:
        owner = row_owners(follow_up)
        rows = np.flatnonzero(has_begun(follow_up, until[owner]))
        runs = Ragged.from_counts(np.bincount(owner[rows]))
        now, entry = place(until), follow_up.entry
        start = np.zeros(len(rows), now.dtype) if entry is None else place(entry[rows])
        stop = np.roll(start, -1)
        stop[runs.bounds[1:] - 1] = now
        return cls(follow_up, rows, runs, np.minimum(start, stop), stop)

    def from_zero(self) -> Past:
        """Let each subject's first row begin at time 0."""
        start = self.start.copy()
        start[self.runs.bounds[:-1]] = 0
        return replace(self, start=start)

    def split_at(self, place: Places) -> tuple[Past, Past]:
        """What lies before a place (n,) of each subject, and what lies after it."""
        own = self.runs.repeat(place)
        before, after = (
            replace(self, start=side(self.start, own), stop=side(self.stop, own))
            for side in (np.minimum, np.maximum)
        )
        return before, after

    def exposures(self, timeline: Timeline, own: Ints) -> tuple[Exposure, ...]:
        """By cause, what some of the rows have survived."""
        bounds, found = timeline.segments.bounds[:, None], []
        ends = [np.clip(place[own], bounds[:-1], bounds[1:]) for place in (self.start, self.stop)]
        for k, (covariates, offset) in enumerate(zip(*self._hazards(own), strict=True)):
            stratum = self.strata[k][own]
            start, stop = (timeline.rows(k, stratum, place) for place in ends)
            found.append(Exposure(covariates, offset, stratum, start, stop))
        return tuple(found)


class Ahead(_Rows):
    """The rows that set the hazards after the histories."""

    @classmethod
    def of(
        cls,
        follow_up: FollowUp,
        current: Ints,
        now: Places,
        place: Callable[[Floats], Places],
        all_differ: bool = False,
    ) -> Ahead:
        """Begin with each subject's `current` row (n,), at the place `now` (n,).

        Unless `all_differ`, one that has the covariates of the row before is joined to it.
        """
        n, (end,) = len(current), place(np.array([np.inf]))
        owner: Ints = np.arange(n)
        rows, start, stop = current, now, np.full(n, end)
        if follow_up.subject is not None and follow_up.entry is not None:
            changes = np.full(len(follow_up.subject), all_differ)
            columns = [
                follow_up.multipliers,
                *(v for h in follow_up.hazards for v in vars(h).values()),
            ]
            for values in (own for own in columns if own is not None):
                changes[1:] |= np.atleast_2d(np.diff(values) != 0).any(axis=0)
            number = np.arange(len(changes)) - current[follow_up.subject]
            rows = np.flatnonzero((number == 0) | ((number > 0) & changes))
            owner = follow_up.subject[rows]
            later = np.maximum(place(follow_up.entry[rows]), now[owner])
            start = np.where(number[rows] == 0, now[owner], later)
            last = np.diff(owner, append=n) > 0
            stop = np.where(last, end, np.roll(start, -1))
            kept = last | (stop > start)
            rows, owner, start, stop = rows[kept], owner[kept], start[kept], stop[kept]
        return cls(follow_up, rows, Ragged.from_counts(np.bincount(owner)), start, stop)

    def periods(self, subjects: Ints) -> tuple[Period, ...]:
        """Group the first rows of `subjects` by their strata, then the second rows, and so on."""
        runs, own = self.runs.take(subjects)
        member = np.repeat(np.arange(len(subjects)), np.diff(runs.bounds))
        keys = np.vstack([self.strata.take(own, axis=1), np.arange(len(own)) - runs.bounds[member]])
        periods = []
        for part in grouped(keys):
            (*strata, number), rows = keys[:, part[0]].tolist(), own[part]
            span = self.start[rows], self.stop[rows]
            whose = member[part], self.rows[rows]
            periods.append(Period(*whose, not number, tuple(strata), *span, *self._hazards(rows)))
        return tuple(periods)
