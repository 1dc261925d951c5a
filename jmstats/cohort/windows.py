"""Rows of follow-up that are not simply time at risk, and the sums over each kind."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jmstats.cohort.ragged import OneEach, Ragged
from jmstats.cohort.rows import FollowUp, is_first
from jmstats.common.arrays import Bools, Floats, Ints


class Role(IntEnum):
    SEEN = 0  # under observation, and free of a terminal event until its end
    UNSEEN = 1  # before entry, when the population's hazard already ran
    DIVISOR = 2  # the same stretch, in the chance of living to enter
    WITHIN = 3  # an interval that holds the event


class Rows(NamedTuple):
    """R rows with their roles. Each subject's last still ends when the follow-up does."""

    source: Ints  # the row of the follow-up that lends its covariates
    entry: Floats
    exit: Floats
    role: Ints


def with_intervals(follow_up: FollowUp) -> Rows:
    """Follow each subject's one row by the interval that holds the event, if that is inexact."""
    last_free, exit_ = np.asarray(follow_up.last_free), follow_up.exit
    source = np.repeat(np.arange(len(exit_)), 1 + (last_free < exit_))
    within = ~is_first(source)
    ends = (
        np.where(within, last_free[source], 0.0),
        np.where(within, exit_[source], last_free[source]),
    )
    return Rows(source, *ends, np.where(within, Role.WITHIN, Role.SEEN).astype(np.int8))


def with_time_before_entry(follow_up: FollowUp) -> Rows:
    """Put two copies of a late entrant's first row before it, which both run from 0 to entry."""
    entry, owner = np.asarray(follow_up.entry), follow_up.subject
    is_late = (entry > 0) & (True if owner is None else is_first(owner))
    copies = 1 + 2 * is_late
    source = np.repeat(np.arange(len(entry)), copies)
    role = (np.cumsum(copies)[source] - 1 - np.arange(len(source))).astype(np.int8)
    seen, entry = role == Role.SEEN, entry[source]
    return Rows(source, entry * seen, np.where(seen, follow_up.exit[source], entry), role)


@dataclass(frozen=True)
class Windows:
    """Each subject's rows in W groups: those survived, and then any divisor or interval."""

    by_subject: Ragged | OneEach
    second: Bools | None  # (R,)

    @classmethod
    def of(cls, by_subject: Ragged | OneEach, role: Ints | None) -> Windows:
        return cls(by_subject, None if role is None else role >= Role.DIVISOR)

    def total(self, values: Floats) -> Floats:
        """Sum (..., R) to (W, ..., n)."""
        if self.second is None:
            return np.asarray(self.by_subject.total(values))[None]
        return np.array(
            [self.by_subject.total(values * own) for own in (~self.second, self.second)]
        )

    def repeat(self, values: Floats) -> Floats:
        """Copy (W, ..., n) to (..., R)."""
        first = self.by_subject.repeat(values[0])
        if self.second is None:
            return np.asarray(first)
        return np.where(self.second, self.by_subject.repeat(values[1]), first)
