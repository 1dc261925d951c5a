"""What a model is made of, as plain labels: enough to name and lay out its parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jmstats.common.arrays import Floats


def grade_scores(levels: Sequence[Any]) -> Floats:
    """Grades that are rising numbers stand for themselves, and others have their ranks from 1."""
    if (
        any(isinstance(level, str) for level in levels)
        or (np.diff(np.array(levels, float)) <= 0).any()
    ):
        return np.arange(1.0, len(levels) + 1)
    return np.array(levels, float)


@dataclass(frozen=True)
class Columns:
    """The columns of a design matrix, and the formula term that each comes from."""

    labels: tuple[str, ...]
    terms: tuple[str, ...]


@dataclass(frozen=True)
class MarkerStructure:
    """One marker's submodel."""

    response: str  # as typed
    fixed: Columns
    random: Columns
    diagonal: bool  # `||`: uncorrelated random effects
    family_design: Columns | None  # of the family's parameter, such as the log residual variance
    family: str = "gaussian"
    link: str | None = None  # unless it is the family's default
    known: tuple[str, ...] = ()  # of each measurement: its "trials", or "lower" and "upper" limits
    levels: tuple[Any, ...] = ()  # in order: its grades, or the labels of failure and success

    @property
    def scores(self) -> Floats:
        """The numbers that stand for its grades: their values, or else their ranks from 1."""
        return grade_scores(self.levels)

    @property
    def designs(self) -> list[Columns]:
        return [part for part in (self.fixed, self.random, self.family_design) if part]


@dataclass(frozen=True)
class TimeAxis:
    """The times over which one stratum's parametric baseline is fitted."""

    stratum: str | None  # its label, if there are strata
    first: float  # the earliest entry, or 0
    last: float  # the end of follow-up
    typical: float  # an event time above 0, which only conditions the arithmetic
    knots: tuple[float, ...] = ()  # ascending, between `first` and `last`


@dataclass(frozen=True)
class BaselineStructure:
    """One cause's baseline hazard."""

    kind: str = "unspecified"
    axes: tuple[TimeAxis, ...] = ()  # of a parametric one, by stratum


@dataclass(frozen=True)
class FeatureChoice:
    """A feature of a marker's trajectory, with its options."""

    name: str
    lag: float = 0.0
    window: float | None = None
    on_response: bool = False
    effect: int | None = None  # of "shared", the one of the marker's random effects that it is

    @property
    def label(self) -> str:
        options = [f"lag={self.lag:.12g}"] if self.lag else []
        options += [f"window={self.window:.12g}"] if self.window else []
        options += ["scale=response"] * self.on_response
        return f"{self.name}[{','.join(options)}]" if options else self.name

    @property
    def delays(self) -> tuple[float, ...]:
        """How long before the present it reads the trajectory, or the ends of a stretch of it."""
        return (self.lag, self.lag + self.window) if self.window else (self.lag,)


@dataclass(frozen=True)
class HazardTerm:
    """What one coefficient multiplies in a hazard that changes with time.

    It is the product of any feature of a marker, some covariates and some functions of time.
    """

    label: str
    marker: int | None  # None for a covariate's own effect, from tt()
    feature: FeatureChoice | None
    multipliers: tuple[int, ...] = ()  # rows of `FollowUp.multipliers`
    time_functions: tuple[int, ...] = ()  # among the columns of the designs in time alone
    causes: tuple[int, ...] | None = None  # from 0, unless all have it
    group: str = ""  # the term of the formula, which is tested as a whole

    def is_in(self, cause: int) -> bool:
        return self.causes is None or cause in self.causes

    @property
    def on_response(self) -> bool:
        return self.feature is not None and self.feature.on_response


@dataclass(frozen=True)
class Structure:
    """A whole joint model."""

    markers: tuple[MarkerStructure, ...]
    marker_list: bool  # given as a list, so that names carry each response
    hazards: tuple[Columns, ...]  # one for each cause
    associations: tuple[str, ...]  # ("shared",), () for no association, or the formulas' terms
    baselines: tuple[BaselineStructure, ...] = ()  # by cause; () if all are unspecified
    transformation: float = 0.0  # ρ
    truncation: str = "entrants"  # or "population": among whom the random effects are normal
    recurrent: int | None = None  # the cause that may recur, from 1
    interval_censored: bool = False  # whether Surv() lets an event's time be inexact
    terms: tuple[HazardTerm, ...] = ()  # those of tt(), and then the markers' in turn
    independent_markers: bool = False

    def baseline_of(self, cause: int) -> BaselineStructure:
        """That of a cause, numbered from 0."""
        return self.baselines[cause] if self.baselines else BaselineStructure()

    @property
    def features(self) -> tuple[FeatureChoice, ...]:
        """The one in each term that follows a marker's trajectory."""
        return tuple(term.feature for term in self.terms if term.feature)

    def timed_columns(self, cause: int) -> Columns:
        """Those of a cause's tt() terms."""
        own = [term for term in self.terms if term.marker is None and term.is_in(cause)]
        return Columns(tuple(term.label for term in own), tuple(term.group for term in own))

    def qualified(self, marker: MarkerStructure, labels: Sequence[str]) -> Sequence[str]:
        """Say whose labels these are, if there is a list of markers."""
        return [f"{marker.response}.{label}" for label in labels] if self.marker_list else labels
