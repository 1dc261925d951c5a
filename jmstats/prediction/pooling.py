"""Summarise arrays that come one draw at a time, without keeping them all."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from jmstats.common.arrays import Floats

_SPARE = 32  # draws that are held between two sorts


def mean_and_limits(draws: Iterable[Floats], count: int, tail: float | None) -> Floats:
    """Stack the mean of `count` draws, and then any quantiles with `tail` of them beyond."""
    if tail is None:
        return np.asarray(sum(draws))[None] / count
    # The j-th of N draws has on average j / (N + 1) of its law below it.
    rank = min(max(tail * (count + 1) - 1, 0.0), (count - 1) / 2)
    (share, whole), total, held = math.modf(rank), np.zeros(()), []
    needed = int(whole) + 2
    for draw in draws:
        total = total + draw
        held.append(draw)
        if len(held) > 2 * needed + _SPARE:
            ordered = np.sort(held, axis=0)
            held = [*ordered[:needed], *ordered[-needed:]]
    ordered, mean = np.sort(held, axis=0), total / count
    ends = (
        own[needed - 2] * (1 - share) + own[needed - 1] * share for own in (ordered, ordered[::-1])
    )
    return np.array([mean, *(np.where(np.isnan(mean), np.nan, end) for end in ends)])
