"""The checked options of a simulation, and the formulas of the model that they describe."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

from jmstats.cohort.structure import Columns, MarkerStructure, Structure
from jmstats.common import limits
from jmstats.errors import JointModelError
from jmstats.submodels.model import Submodels
from jmstats.tables.causes import MAX_CAUSES

POWERS_OF_TIME = ("Intercept", "t", "I(t^2)")


@dataclass(frozen=True)
class Design:
    """The arguments of `simulate` that are not parameter values."""

    causes: int
    markers: int
    random_effects: int
    associations: tuple[str, ...]
    variance_model: bool
    strata: int
    time_varying: bool
    max_entry: float
    normal_among: str
    visit_spacing: float
    follow_up: float
    censor_mean: float
    error_df: float

    def __post_init__(self) -> None:
        for limit, count in (
            (limits.Limit(MAX_CAUSES, "causes"), self.causes),
            (limits.MARKERS, self.markers),
            (limits.SIMULATED_STRATA, self.strata),
        ):
            limit.check(count, "The simulation has", f"Lower `{limit.unit}`.")
        if self.random_effects > len(POWERS_OF_TIME):
            raise JointModelError("random_effects must be 1, 2 or 3: those of 1, t and t^2.")
        for name in ("variance_model", "time_varying"):
            if getattr(self, name) not in (True, False):
                raise JointModelError(f"{name} must be True or False.")
        if self.variance_model and self.markers > 1:
            raise JointModelError("variance_model=True needs a single marker. Use markers=1.")
        if self.max_entry != 0:
            _check_above("max_entry", self.max_entry, 0)
        _check_above("visit_spacing", self.visit_spacing, 0)
        _check_above("follow_up", self.follow_up, 0)
        _check_above("censor_mean", self.censor_mean, 0, finite=False)
        _check_above("error_df", self.error_df, 2, finite=False)

    @property
    def responses(self) -> list[str]:
        return ["y"] if self.markers == 1 else [f"y{m + 1}" for m in range(self.markers)]

    @property
    def fixed_powers(self) -> int:
        """How many of 1, t and t² have a fixed effect."""
        return max(2, self.random_effects)

    @property
    def has_entry(self) -> bool:
        return self.max_entry > 0 or self.time_varying

    @property
    def selects_entrants(self) -> bool:
        """Whether those with an event before their entry time are drawn, and then left out."""
        return self.normal_among == "population" and self.max_entry > 0

    @cached_property
    def model(self) -> Submodels:
        """Describe the model as the fitter does, so that both use the same units and names."""
        fixed = _columns(*POWERS_OF_TIME[: self.fixed_powers], "x2")
        random = _columns(*POWERS_OF_TIME[: self.random_effects])
        log_variance = _columns("Intercept", "t", "x2") if self.variance_model else None
        hazard = _columns("x1", "x2", "x3") if self.time_varying else _columns("x1", "x2")
        markers = tuple(
            MarkerStructure(y, fixed, random, False, log_variance) for y in self.responses
        )
        hazards = (hazard,) * self.causes
        return Submodels(Structure(markers, self.markers > 1, hazards, self.associations))

    def formulas(self) -> dict[str, Any]:
        """Give the keyword arguments of `JointModel.from_formula`, other than the data."""
        structure = self.model.structure
        marker = structure.markers[0]
        long = [f"{y} ~ {' + '.join(marker.fixed.labels[1:])}" for y in self.responses]
        outcome = "Surv(entry, time, status)" if self.has_entry else "Surv(time, status)"
        hazard = structure.hazards[0].labels + (("strata(stratum)",) if self.strata > 1 else ())
        several = list(self.associations) or None
        formulas: dict[str, Any] = {
            "long_formula": long if structure.marker_list else long[0],
            "surv_formula": f"{outcome} ~ {' + '.join(hazard)}",
            "random": f"~ {' + '.join(marker.random.labels[1:]) or 1} | id",
            "time": "t",
            "association": self.associations[0] if len(self.associations) == 1 else several,
        }
        if marker.family_design is not None:
            formulas["variance_formula"] = f"~ {' + '.join(marker.family_design.labels[1:])}"
        return formulas


def _check_above(name: str, value: object, limit: float, *, finite: bool = True) -> None:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not number > limit or (finite and math.isinf(number)):
        kind = "a finite number" if finite else "a number"
        raise JointModelError(f"{name} must be {kind} above {limit}, not {value!r}.")


def _columns(*labels: str) -> Columns:
    return Columns(labels, labels)
