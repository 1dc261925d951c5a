"""The markers' designs along a grid of times, for hazards that follow a trajectory."""

from __future__ import annotations

from dataclasses import dataclass, replace

from jmstats.cohort.time_grid import TimeGrid
from jmstats.common.arrays import Floats, Ints


@dataclass(frozen=True)
class AssociationDesign:
    """What one association coefficient multiplies: x(t)'β + z(t)'b, in the user's units.

    x is taken relative to one reference subject. That only moves the baseline, and leaves a
    flatter function to interpolate.
    """

    marker: int
    unit: float  # the size of a typical value, by which the working coefficient is scaled
    reference: int  # that subject's place in the whole cohort
    at_reference: Floats  # (p, J) its x
    constant_columns: Ints  # the columns of x that are constant in time
    time_constant: Floats  # (h, n)
    varying_columns: Ints  # those that differ both in time and between subjects
    time_varying: Floats  # (g, J, n)
    varying_at_exit: Floats  # (g, n)
    random: Floats  # (J, q)
    random_at_exit: Floats  # (q, n)

    def take(self, subjects: Ints) -> AssociationDesign:
        return replace(
            self,
            time_constant=self.time_constant.take(subjects, axis=1),
            time_varying=self.time_varying.take(subjects, axis=2),
            varying_at_exit=self.varying_at_exit.take(subjects, axis=1),
            random_at_exit=self.random_at_exit.take(subjects, axis=1),
        )


@dataclass(frozen=True)
class AssociationDesigns:
    """One path for each marker and link, in the order of the association coefficients."""

    grid: TimeGrid
    terms: tuple[AssociationDesign, ...]

    def take(self, subjects: Ints) -> AssociationDesigns:
        return AssociationDesigns(self.grid, tuple(term.take(subjects) for term in self.terms))
