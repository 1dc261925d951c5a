"""The markers' designs along a grid of times, for hazards that follow a trajectory."""

from __future__ import annotations

from dataclasses import dataclass, replace

from jmstats.cohort.time_grid import TimeGrid
from jmstats.common.arrays import Floats, Ints


@dataclass(frozen=True)
class Path:
    """What one association coefficient multiplies: x(t)'β + z(t)'b, in the user's units.

    x is taken relative to one reference subject. That only moves the baseline, and leaves a
    flatter function to interpolate.
    """

    marker: int
    unit: float  # the size of a typical value, by which the working coefficient is scaled
    reference: int  # that subject's place in the whole cohort
    at_reference: Floats  # (p, J) its x
    steady_columns: Ints  # the columns of x that are constant in time
    steady: Floats  # (h, n)
    moving_columns: Ints  # those that differ both in time and between subjects
    moving: Floats  # (g, J, n)
    moving_at_exit: Floats  # (g, n)
    random: Floats  # (J, q)
    random_at_exit: Floats  # (q, n)

    def take(self, subjects: Ints) -> Path:
        return replace(
            self,
            steady=self.steady.take(subjects, axis=1),
            moving=self.moving.take(subjects, axis=2),
            moving_at_exit=self.moving_at_exit.take(subjects, axis=1),
            random_at_exit=self.random_at_exit.take(subjects, axis=1),
        )


@dataclass(frozen=True)
class Paths:
    """One path for each marker and link, in the order of the association coefficients."""

    grid: TimeGrid
    paths: tuple[Path, ...]

    def take(self, subjects: Ints) -> Paths:
        return Paths(self.grid, tuple(path.take(subjects) for path in self.paths))
