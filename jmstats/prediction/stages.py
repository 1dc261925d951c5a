"""Divide the subjects' follow-up where their histories end, and place its rows on an axis."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from jmstats.cohort.pieces import Stretches
from jmstats.cohort.rows import FollowUp, is_first
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.prediction.axes import Axis
from jmstats.prediction.periods import (
    Ahead,
    Past,
    first_entry,
    recurrence_times,
    row_owners,
    unbroken,
)


@dataclass(frozen=True)
class Stages:
    """n subjects' R rows."""

    rows: Stretches
    survived: Past  # free of the terminal causes
    seen: Past  # the same rows, as far as a recurrence would have been seen
    within: Past | None  # and as far as they hold an event whose time is
    inexact: Bools  # (n,)
    ahead: Ahead
    ending: Ints  # (R,) the cause of any known event on each row, or 0
    event_time: Floats  # (R,) or NaN

    @classmethod
    def of(
        cls,
        follow_up: FollowUp,
        axis: Axis,
        until: Floats,
        *,
        cuts: Any,
        outcomes: bool,
        from_zero: bool,
        recurrent: int | None,
    ) -> Stages:
        """With `outcomes`, the events took place at `until` (n,), or in intervals that end then.

        `cuts`, as in `cut_rows`, are where a trajectory changes. `recurrent` counts from 1.
        """
        event_time, given = recurrence_times(follow_up, until), follow_up
        if len(cuts):
            follow_up, source = unbroken(follow_up, cuts, from_zero)
            event_time = np.where(is_first(source), event_time[source], np.nan)
        seen, within = Past.of(follow_up, until, axis.place), None
        last_free = follow_up.last_free if outcomes and follow_up.last_free is not None else until
        if (inexact := last_free < until).any():
            seen, within = seen.split_at(axis.place(last_free))
        survived = seen.from_zero() if from_zero else seen
        if len(cuts) and from_zero and given.entry is not None:
            seen = seen.split_at(axis.place(first_entry(given)))[1]
        current, now = survived.runs.last(survived.rows), survived.runs.last(survived.stop)
        ahead = Ahead.of(follow_up, current, now, axis.place, all_differ=len(cuts) > 0)

        ending = np.where(np.isnan(event_time), 0, recurrent or 0)
        failed = np.flatnonzero(follow_up.cause * outcomes * ~inexact)
        ending[current[failed]], event_time[current[failed]] = (
            follow_up.cause[failed],
            until[failed],
        )
        times = follow_up.entry, follow_up.exit
        rows = Stretches.of(row_owners(follow_up), *times, follow_up.multipliers)
        return cls(rows, survived, seen, within, inexact, ahead, ending, event_time)
