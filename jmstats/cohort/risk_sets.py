"""Index each cause's event times, so that every risk-set sum is a linear scan."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jmstats.common.arrays import Floats, Ints


@dataclass(frozen=True)
class RiskSets:
    """One cause's E distinct event times, sorted by stratum and then by time.

    Row r of the follow-up is at risk at the event times numbered since[r] to upto[r] - 1.
    """

    time: Floats  # (E,)
    stratum: Ints  # (E,)
    events: Floats  # (E,) the number tied at each time
    since: Ints | None  # (R,); None when every row starts at the first
    upto: Ints  # (R,)
    failed: Ints  # (D,) the rows that end in this cause, ascending
    failed_at: Ints  # (D,) the number of each one's event time

    @property
    def n_events(self) -> int:
        return int(self.events.sum())


def index_risk_sets(
    entry: Floats | None, exit: Floats, stratum: Ints | None, failed: Ints
) -> RiskSets:
    """Index R intervals (entry, exit], in any order, of which those `failed` end in an event."""
    starts: Floats | None = entry
    ends = exit
    if stratum is not None:
        # One sort key for both: the stratum, then the rank of the time.
        ranks = np.unique(exit)
        base = stratum * (len(ranks) + 1.0)
        ends = base + np.searchsorted(ranks, exit, side="right")
        starts = base if entry is None else base + np.searchsorted(ranks, entry, side="right")
    keys, first, failed_at, events = np.unique(
        ends[failed], return_index=True, return_inverse=True, return_counts=True
    )
    examples = failed[first]
    return RiskSets(
        time=exit[examples],
        stratum=np.zeros(len(keys), np.intp) if stratum is None else stratum[examples],
        events=events.astype(float),
        since=None if starts is None else _count_up_to(keys, starts),
        upto=_count_up_to(keys, ends),
        failed=failed,
        failed_at=failed_at,
    )


def _count_up_to(keys: Floats, times: Floats) -> Ints:
    """How many of the ascending keys are at most each time. Those mostly ascend as well."""
    if (times[1:] < times[:-1]).any():
        return np.searchsorted(keys, times, side="right")
    firsts = np.searchsorted(times, keys)
    return np.repeat(np.arange(len(keys) + 1), np.diff(firsts, prepend=0, append=len(times)))
