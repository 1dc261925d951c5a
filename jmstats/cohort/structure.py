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
class Structure:
    """A whole joint model."""

    markers: tuple[MarkerStructure, ...]
    marker_list: bool  # given as a list, so that names carry each response
    hazards: tuple[Columns, ...]  # one for each cause
    associations: tuple[str, ...]  # ("shared",), () for no association, or features
    baselines: tuple[BaselineStructure, ...] = ()  # by cause; () if all are unspecified
    transformation: float = 0.0  # ρ
    truncation: str = "entrants"  # or "population": among whom the random effects are normal
    recurrent: int | None = None  # the cause that may recur, from 1
    interval_censored: bool = False  # whether Surv() lets an event's time be inexact

    def baseline_of(self, cause: int) -> BaselineStructure:
        """That of a cause, numbered from 0."""
        return self.baselines[cause] if self.baselines else BaselineStructure()

    @property
    def features(self) -> tuple[str, ...]:
        """Those of each marker's trajectory that the hazards follow."""
        return tuple(name for name in self.associations if name != "shared")

    @property
    def terms(self) -> list[tuple[int, str]]:
        """The marker and the feature behind each of a cause's coefficients of a trajectory."""
        return [(m, name) for m in range(len(self.markers)) for name in self.features]

    def qualified(self, marker: MarkerStructure, labels: Sequence[str]) -> Sequence[str]:
        """Say whose labels these are, if there is a list of markers."""
        return [f"{marker.response}.{label}" for label in labels] if self.marker_list else labels
