"""Weighted counts of ordered pairs in O(n log n). A tie counts as half."""

from __future__ import annotations

import numpy as np

from jmstats.common.arrays import Floats, Ints


def weight_below(rank: Ints, weight: Floats) -> Floats:
    """For each of (n,) items, sum the weights of lower ranks and half those of its own rank."""
    by_rank = np.bincount(rank, weight)
    below: Floats = np.cumsum(by_rank) - by_rank / 2
    return below[rank]


def prefix_weight_below(rank: Ints, weight: Floats, stop: Ints, query: Ints) -> Floats:
    """Do as `weight_below` for each of (m,) ranks `query`, among the first `stop` (m,) items.

    This descends a wavelet matrix. From the highest bit down, the items are stably split by that
    bit of their rank, so those that agree with a query so far stay in one slice [start, stop).
    """
    below = np.zeros(query.size)
    start = np.zeros_like(stop)
    for bit in reversed(range(int(max(rank.max(initial=0), query.max(initial=0))).bit_length())):
        low = (rank >> bit) & 1 == 0
        high_query = (query >> bit) & 1 == 1
        low_weight = np.r_[0.0, np.cumsum(weight * low)]
        below += high_query * (low_weight[stop] - low_weight[start])
        lows = np.r_[0, np.cumsum(low)]
        low_start, low_stop = lows[start], lows[stop]
        start = np.where(high_query, lows[-1] + start - low_start, low_start)
        stop = np.where(high_query, lows[-1] + stop - low_stop, low_stop)
        order = np.r_[np.flatnonzero(low), np.flatnonzero(~low)]
        rank, weight = rank[order], weight[order]
    total = np.r_[0.0, np.cumsum(weight)]
    below += (total[stop] - total[start]) / 2
    return below
