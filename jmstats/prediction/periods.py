"""Arrange the rows that subjects are in, and those that begin later, as periods of a block."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jmstats.cohort.ragged import Ragged
from jmstats.cohort.rows import FollowUp
from jmstats.common.arrays import Floats, Ints
from jmstats.prediction.histories import Period


@dataclass(frozen=True)
class Ahead:
    """The R rows of follow-up that set the hazards after the histories, by subject and time."""

    follow_up: FollowUp
    rows: Ints  # (R,) in the follow-up
    runs: Ragged
    start: Ints  # (R,) places among the event times
    stop: Ints  # (R,)

    @classmethod
    def of(
        cls, follow_up: FollowUp, current: Ints, now: Ints, place: Callable[[Floats], Ints]
    ) -> Ahead:
        """Begin with each subject's `current` row (n,), at the place `now` (n,)."""
        n, (end,) = len(current), place(np.array([np.inf]))
        owner: Ints = np.arange(n)
        rows, start, stop = current, now, np.full(n, end)
        if follow_up.subject is not None and follow_up.entry is not None:
            changes = np.zeros(len(follow_up.subject), bool)
            for hazard in follow_up.hazards:
                for values in vars(hazard).values():
                    if values is not None:
                        changes[1:] |= np.atleast_2d(np.diff(values) != 0).any(axis=0)
            number = np.arange(len(changes)) - current[follow_up.subject]
            rows = np.flatnonzero((number == 0) | ((number > 0) & changes))
            owner = follow_up.subject[rows]
            later = np.maximum(place(follow_up.entry[rows]), now[owner])
            start = np.where(number[rows] == 0, now[owner], later)
            last = np.diff(owner, append=n) > 0
            stop = np.where(last, end, np.roll(start, -1))
            rows, owner, start, stop = (
                a[last | (stop > start)] for a in (rows, owner, start, stop)
            )
        return cls(follow_up, rows, Ragged.from_counts(np.bincount(owner)), start, stop)

    def periods(self, subjects: Ints) -> tuple[Period, ...]:
        """Group the first rows of `subjects` by their strata, then the second rows, and so on."""
        runs, own = self.runs.take(subjects)
        member = np.repeat(np.arange(len(subjects)), np.diff(runs.bounds))
        rows, hazards = self.rows[own], self.follow_up.hazards
        strata = [np.zeros_like(rows) if h.stratum is None else h.stratum[rows] for h in hazards]
        keys = np.array([*strata, np.arange(len(own)) - runs.bounds[member]])
        order = np.lexsort(tuple(keys))
        return tuple(
            Period(
                members=member[part],
                is_first=not keys[-1, part[0]],
                strata=tuple(keys[:-1, part[0]].tolist()),
                start=self.start[own[part]],
                stop=self.stop[own[part]],
                covariates=tuple(h.covariates.take(rows[part], axis=1) for h in hazards),
                offsets=tuple(0.0 if h.offset is None else h.offset[rows[part]] for h in hazards),
            )
            for part in np.split(order, np.flatnonzero(np.diff(keys[:, order]).any(axis=0)) + 1)
        )
