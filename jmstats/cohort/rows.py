"""The checked numbers of a study, in the user's units. Rows are on the last axis.

Subjects are numbered 0..n-1. Every value is finite.
"""

from __future__ import annotations

from dataclasses import dataclass

from jmstats.common.arrays import Floats, Ints


@dataclass(frozen=True)
class MarkerRows:
    """One marker's N usable measurements, in the order of the user's table."""

    response: Floats  # (N,)
    fixed: Floats  # (p, N)
    random: Floats  # (q, N)
    scale: Floats | None  # (s, N), the design of the log residual variance
    time: Floats | None  # (N,), if the model knows its time column
    subject: Ints  # (N,); a subject may have no rows
    position: Ints  # (N,) row numbers in the user's table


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
    cause: Ints  # (n,) how each subject's last interval ends: 0 censored, else 1..K
    hazards: tuple[HazardRows, ...]  # one for each cause
    position: Ints  # (R,) row numbers in the user's survival table
    rounding: float = 0.0  # the least relative error that the times may carry
