"""How a simulation's markers are measured: their families, trials, grades and limits."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from jmstats.cohort.structure import MarkerStructure
from jmstats.common import limits
from jmstats.common.arguments import whole_number
from jmstats.common.arrays import Floats
from jmstats.common.wording import brief
from jmstats.errors import JointModelError
from jmstats.submodels.families import FamilyChoice, read_families
from jmstats.submodels.families.base import Family

_USUAL_GRADES = 4
_TRIALS = limits.Limit(10**9, "trials")


@dataclass(frozen=True)
class Measured:
    families: tuple[FamilyChoice, ...]  # one for all the markers, or one for each
    trials: int
    grades: int
    lower: float
    upper: float

    @classmethod
    def of(cls, family: Any, trials: Any, grades: Any, detection_limits: Any) -> Measured:
        """Check the arguments of `simulate`, of which each must bear on some marker."""
        families = read_families(family, len(family) if isinstance(family, list | tuple) else 1)
        counts = whole_number("trials", trials, 1), whole_number("grades", grades, 2)
        _TRIALS.check(counts[0], "The simulation has", "Lower `trials`.")
        limits.GRADES.check(counts[1], "The simulation has", "Lower `grades`.")
        own = cls(families, *counts, *_read_limits(detection_limits))
        for name, is_set, flag, example in (
            ("trials", own.trials > 1, "has_trials", "binomial"),
            ("grades", own.grades != _USUAL_GRADES, "has_grades", "ordinal"),
            ("detection_limits", own.has_limits, "can_be_censored", "gaussian"),
        ):
            if is_set and not any(getattr(choice.unit, flag) for choice in families):
                raise JointModelError(
                    f"{name} bears on none of these markers. Leave it out, or use a family such as "
                    f"{example!r}."
                )
        return own

    @property
    def has_limits(self) -> bool:
        return math.isfinite(self.lower) or math.isfinite(self.upper)

    @property
    def is_plain(self) -> bool:
        """Whether all the markers are normal, and recorded as they are."""
        return all(choice.unit.is_quadratic for choice in self.families) and not self.has_limits

    def of_marker(self, m: int, plain: MarkerStructure) -> MarkerStructure:
        """Give a normal marker's structure the family that it is to have."""
        choice = self.families[m % len(self.families)]
        marker, unit = replace(plain, family=choice.name, link=choice.link), choice.unit
        if unit.has_grades:
            fixed = type(plain.fixed)(plain.fixed.labels[1:], plain.fixed.terms[1:])
            return replace(marker, fixed=fixed, levels=tuple(range(1, self.grades + 1)))
        if unit.has_trials and self.trials > 1:
            return replace(marker, known=("trials",))
        if unit.can_be_censored and self.has_limits:
            return replace(marker, known=("lower", "upper"))
        return marker

    def known(self, marker: MarkerStructure) -> Floats | None:
        """The trials or the limits (g, 1) of all its measurements."""
        rows = [[getattr(self, name)] for name in marker.known]
        return np.array(rows, float) if rows else None

    def recorded(self, family: Family, drawn: Floats) -> Any:
        """The column of a table that holds these responses."""
        if not family.support.is_discrete:
            return drawn
        return np.rint(drawn * (self.trials if family.has_trials else 1)).astype(np.int64)

    def left_side(self, marker: MarkerStructure) -> str:
        """Of the formula that fits it."""
        y = marker.response
        if "trials" in marker.known:
            return f"cbind({y}, trials - {y})"
        sides = (side for side in marker.known if math.isfinite(getattr(self, side)))
        arguments = ", ".join(f"{side}={getattr(self, side)!r}" for side in sides)
        return f"censored({y}, {arguments})" if arguments else y


def _read_limits(given: Any) -> tuple[float, float]:
    if isinstance(given, list | tuple) and len(given) == 2:
        ends = zip(given, (-math.inf, math.inf), strict=True)
        lower, upper = (none if end is None else end for end, none in ends)
        is_real = all(isinstance(end, Real) and not isinstance(end, bool) for end in (lower, upper))
        if is_real and lower < upper:
            return float(lower), float(upper)
    raise JointModelError(
        "detection_limits must be a lower limit and a higher upper one, either of which may be "
        f"None, as in (9.5, None); not {brief(given)}."
    )
