"""What a model is made of, as plain labels: enough to name and lay out its parameters."""

from __future__ import annotations

from dataclasses import dataclass

TRAJECTORY_LINKS = ("value", "slope", "deviation")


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
    scale: Columns | None  # the log residual variance, if it has a formula


@dataclass(frozen=True)
class Structure:
    """A whole joint model."""

    markers: tuple[MarkerStructure, ...]
    marker_list: bool  # given as a list, so that names carry each response
    hazards: tuple[Columns, ...]  # one for each cause
    associations: tuple[str, ...]  # ("shared",), () for no association, or some of TRAJECTORY_LINKS
