"""The markers' designs along a grid of times, for hazards that follow a trajectory."""

from __future__ import annotations

from dataclasses import dataclass, replace

from jmstats.cohort.span_grid import SpanGrid
from jmstats.cohort.structure import HazardTerm
from jmstats.cohort.time_grid import TimeGrid
from jmstats.common.arrays import Floats, Ints

_BY_ROW = (
    "time_constant",
    "time_varying",
    "varying_at_events",
    "random_at_events",
    "multiplier",
    "outside_at_events",
)


@dataclass(frozen=True)
class AssociationDesign:
    """What the coefficient of one `HazardTerm` multiplies: x(t)'β + z(t)'b, in the user's units.

    x is taken relative to one reference subject. That only moves the baseline, and leaves a
    flatter function to interpolate. A parametric baseline can take up only a constant, so under one
    the reference is that subject at one time.

    x is on the R rows of follow-up, and is right for the times within each. It includes the term's
    covariates and function of time, and z the latter. On the response scale both stay `outside`,
    and there is no reference. A term of tt() has one column of x, whose β is 1, and no z.
    """

    term: HazardTerm
    unit: float  # the size of a typical value, by which the working coefficient is scaled
    reference: tuple[int, int]  # that subject's part of the cohort, and row there
    at_reference: Floats  # (p, J) its x
    constant_columns: Ints  # the columns of x that are constant in time
    time_constant: Floats  # (h, R)
    varying_columns: Ints  # those that differ both in time and between rows
    time_varying: Floats  # (g, J, R)
    varying_at_events: Floats  # (g, R) where a row ends in one
    random: Floats  # (J, q)
    random_at_events: Floats  # (q, R)
    multiplier: Floats | None = None  # (R,) of z'b; the same on all of a subject's rows
    outside: Floats | None = None  # (J,)
    outside_at_events: Floats | None = None  # (R,)

    def take(self, rows: Ints) -> AssociationDesign:
        by_row = {name: getattr(self, name) for name in _BY_ROW}
        return replace(self, **{k: v.take(rows, -1) for k, v in by_row.items() if v is not None})


@dataclass(frozen=True)
class AssociationDesigns:
    """One design for each of the structure's `terms`."""

    grid: TimeGrid | SpanGrid
    terms: tuple[AssociationDesign, ...]
    mixing: tuple[Floats, ...] = ()  # by cause, as `mixing_matrices` gives them

    def take(self, rows: Ints) -> AssociationDesigns:
        return replace(self, terms=tuple(term.take(rows) for term in self.terms))
