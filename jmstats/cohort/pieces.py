"""Cut rows of follow-up where a marker's covariate changes, so that each has one trajectory."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jmstats.cohort.ragged import Ragged
from jmstats.cohort.rows import is_first, is_last
from jmstats.cohort.times import SINGLE, TIGHTEST
from jmstats.common.arrays import Floats, Ints


class Stretches(NamedTuple):
    """R rows of follow-up, as a hazard that changes with time reads them."""

    subject: Ints  # (R,) in the table of the markers' covariates
    moment: Floats  # (R,) a time within each, which tells what was carried forward to it
    multipliers: Floats | None  # (F, R)

    @classmethod
    def of(
        cls, subject: Ints, entry: Floats | None, exit: Floats, multipliers: Floats | None
    ) -> Stretches:
        start = 0.0 if entry is None else np.maximum(entry, 0.0)
        return cls(subject, (start + np.minimum(exit, 2 * start + 1)) / 2, multipliers)

    def take(self, rows: Ints | slice) -> Stretches:
        own = None if self.multipliers is None else self.multipliers[:, rows]
        return Stretches(self.subject[rows], self.moment[rows], own)


def by_subject_and_time(subject: Ints, time: Any) -> Any:
    """Keys that sort in that order: NumPy compares complex numbers by their real parts first."""
    keys = subject.astype(complex)
    keys.imag = time
    return keys


def taking_effect(times: Any) -> Floats:
    """When changes at these times, from 0, begin to hold: after any event that is tied with them.

    Either table may have passed through single precision.
    """
    return np.asarray(np.multiply(times, 1 + SINGLE) + TIGHTEST)


def just_after(times: Any) -> Floats:
    """A moment by which whatever changed at these times, but for rounding, has come to hold."""
    return taking_effect(taking_effect(taking_effect(times)))


def cut_rows(subject: Ints, entry: Floats, exit: Floats, cuts: Any) -> tuple[Ints, Floats, Floats]:
    """Cut R rows at the `cuts` within them, which are ascending `by_subject_and_time`.

    Give each new row's source among the old, its entry and its exit.
    """
    # A cut that is the row's start but for rounding would leave only a sliver.
    first = np.searchsorted(cuts, by_subject_and_time(subject, just_after(entry)), "right")
    counts = 1 + np.maximum(np.searchsorted(cuts, by_subject_and_time(subject, exit)) - first, 0)
    runs = Ragged.from_counts(counts)
    source = runs.repeat(np.arange(len(counts)))
    ends = np.append(cuts.imag, 0.0)[np.arange(len(source)) + (first - runs.bounds[:-1])[source]]
    ends = np.where(is_last(source), exit[source], ends)
    return source, np.where(is_first(source), entry[source], np.roll(ends, 1)), ends
