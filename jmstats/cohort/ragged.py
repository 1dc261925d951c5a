"""Rows grouped by subject."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from jmstats.common.arrays import Floats, Ints


@dataclass(frozen=True)
class Ragged:
    """Subject i of n owns rows bounds[i] to bounds[i + 1], which may be none."""

    bounds: Ints  # (n + 1,)

    @classmethod
    def from_counts(cls, counts: Ints) -> Ragged:
        return cls(np.concatenate([[0], np.cumsum(counts)]))

    def block(self, subjects: slice) -> tuple[Ragged, slice]:
        """Return the runs of consecutive subjects, counted from their first row, and the rows."""
        bounds = self.bounds[subjects.start : subjects.stop + 1]
        return Ragged(bounds - bounds[0]), slice(bounds[0], bounds[-1])

    def take(self, subjects: Ints) -> tuple[Ragged, Ints]:
        """Return the runs of any subjects, and the numbers of their rows."""
        counts = np.diff(self.bounds)[subjects]
        runs = Ragged.from_counts(counts)
        shift = np.repeat(self.bounds[subjects] - runs.bounds[:-1], counts)
        return runs, np.arange(len(shift)) + shift

    def total(self, values: Floats) -> Floats:
        """Sum (..., rows) to (..., n)."""
        occupied = np.flatnonzero(np.diff(self.bounds))
        if len(occupied) == len(self.bounds) - 1:
            return np.add.reduceat(values, self.bounds[:-1], axis=-1)
        sums = np.zeros((*values.shape[:-1], len(self.bounds) - 1))
        if len(occupied):
            sums[..., occupied] = np.add.reduceat(values, self.bounds[occupied], axis=-1)
        return sums

    def repeat(self, values: Any) -> Any:
        """Copy (..., n) to (..., rows)."""
        return np.repeat(values, np.diff(self.bounds), axis=-1)

    def last(self, values: Any) -> Any:
        """Pick each subject's last row of (..., rows). Every subject must have one."""
        return values.take(self.bounds[1:] - 1, axis=-1)


class OneEach:
    """The common case of `Ragged`, a row for each subject, at no cost."""

    def block(self, subjects: slice) -> tuple[OneEach, slice]:
        return self, subjects

    def take(self, subjects: Ints) -> tuple[OneEach, Ints]:
        return self, subjects

    def total(self, values: Any) -> Any:
        return values

    repeat = last = total
