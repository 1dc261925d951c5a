"""The markers' designs along a grid of times, for hazards that follow a trajectory."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jmstats.cohort.span_grid import SpanGrid
from jmstats.cohort.time_grid import TimeGrid
from jmstats.common.arrays import Floats, Ints


@dataclass(frozen=True)
class AssociationDesign:
    """What one association coefficient multiplies: x(t)'β + z(t)'b, in the user's units.

    x is taken relative to one reference subject. That only moves the baseline, and leaves a
    flatter function to interpolate. A parametric baseline can take up only a constant, so under one
    the reference is that subject at one time.

    The events are in V groups: the one that ends follow-up, and then any recurrences.
    """

    marker: int
    unit: float  # the size of a typical value, by which the working coefficient is scaled
    reference: tuple[int, int]  # that subject's part of the cohort, and place there
    at_reference: Floats  # (p, J) its x
    constant_columns: Ints  # the columns of x that are constant in time
    time_constant: Floats  # (h, n)
    varying_columns: Ints  # those that differ both in time and between subjects
    time_varying: Floats  # (g, J, n)
    varying_at_events: Floats  # (V, g, n) the means over each subject's events of a group
    random: Floats  # (J, q)
    random_at_events: Floats  # (V, q, n)

    @classmethod
    def plain(
        cls, marker: int, fixed: Floats, random: Floats, random_at_events: Floats | None = None
    ) -> AssociationDesign:
        """From x (p, J, n) and z (J, q) as they are. x is left out at the events."""
        (p, _, n), none = fixed.shape, np.empty(0, np.intp)
        if random_at_events is None:
            random_at_events = np.zeros((1, random.shape[1], n))
        at_events = np.zeros((len(random_at_events), p, n))
        columns = none, np.empty((0, n)), np.arange(p), fixed, at_events
        return cls(
            marker, 1.0, (0, 0), np.zeros(fixed.shape[:2]), *columns, random, random_at_events
        )

    def take(self, subjects: Ints) -> AssociationDesign:
        return replace(
            self,
            time_constant=self.time_constant.take(subjects, axis=1),
            time_varying=self.time_varying.take(subjects, axis=2),
            varying_at_events=self.varying_at_events.take(subjects, axis=2),
            random_at_events=self.random_at_events.take(subjects, axis=2),
        )


@dataclass(frozen=True)
class AssociationDesigns:
    """One design for each marker and feature, in the order of the association coefficients."""

    grid: TimeGrid | SpanGrid
    terms: tuple[AssociationDesign, ...]

    def take(self, subjects: Ints) -> AssociationDesigns:
        return AssociationDesigns(self.grid, tuple(term.take(subjects) for term in self.terms))
