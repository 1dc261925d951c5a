"""The checked options of a simulation, and the formulas of the model that they describe."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

from jmstats.cohort.structure import (
    BaselineStructure,
    Columns,
    MarkerStructure,
    Structure,
    TimeAxis,
)
from jmstats.common import limits
from jmstats.errors import JointModelError
from jmstats.simulation.markers import Measured
from jmstats.simulation.modifiers import Products
from jmstats.submodels.model import Submodels
from jmstats.tables.causes import MAX_CAUSES
from jmstats.tables.event_options import WITH_KNOTS, EventOptions
from jmstats.tables.knots import WITHOUT_KNOTS
from jmstats.tables.request import Request, parse_request
from jmstats.tables.sizes import check_baseline_size

POWERS_OF_TIME = ("Intercept", "t", "I(t^2)")
_KNOTS = 3
_FLAGS = (
    "variance_model",
    "uncorrelated",
    "independent_markers",
    "dose",
    "time_varying",
    "interval_censored",
)


@dataclass(frozen=True)
class Design:
    """The arguments of `simulate` that are not parameter values."""

    causes: int
    markers: int
    measured: Measured
    random_effects: int
    association: Any  # as in a fit
    tt: str | None  # what is inside it
    variance_model: bool
    uncorrelated: bool
    independent_markers: bool
    dose: bool
    strata: int
    time_varying: bool
    max_entry: float
    normal_among: str
    visit_spacing: float
    follow_up: float
    censor_mean: float
    error_df: float
    events: EventOptions  # as a fit's, but without `recurrent`
    interval_censored: bool
    recurrent: int | None  # the cause, from 1

    def __post_init__(self) -> None:
        for limit, count in (
            (limits.Limit(MAX_CAUSES, "causes"), self.causes),
            (limits.MARKERS, self.markers),
            (limits.SIMULATED_STRATA, self.strata),
        ):
            limit.check(count, "The simulation has", f"Lower `{limit.unit}`.")
        if self.random_effects > len(POWERS_OF_TIME):
            raise JointModelError("random_effects must be 1, 2 or 3: those of 1, t and t^2.")
        for name in _FLAGS:
            if getattr(self, name) not in (True, False):
                raise JointModelError(f"{name} must be True or False.")
        if not isinstance(self.tt, str | None):
            raise JointModelError("tt must be a product in quotes, such as 'x2:log1p(t)'.")
        if len(self.measured.families) not in (1, self.markers):
            raise JointModelError(
                f"family has {len(self.measured.families)} entries, but markers is {self.markers}. "
                "Give one for each marker, or one for all."
            )
        if not self.measured.is_plain and (self.variance_model or self.error_df != math.inf):
            raise JointModelError(
                "variance_model and error_df are for normal markers without limits. Leave them "
                "out; family='student' has heavy tails of its own."
            )
        if self.max_entry != 0:
            _check_above("max_entry", self.max_entry, 0)
        _check_above("visit_spacing", self.visit_spacing, 0)
        _check_above("follow_up", self.follow_up, 0)
        _check_above("censor_mean", self.censor_mean, 0, finite=False)
        _check_above("error_df", self.error_df, 2, finite=False)
        self._check_baselines()
        self._check_events()

    def _check_baselines(self) -> None:
        for name, given in (("baseline", self.events.baselines), ("knots", self.events.knots)):
            if len(given) not in (1, self.causes):
                raise JointModelError(
                    f"{name} has {len(given)} entries, but causes is {self.causes}. "
                    "Give one for each cause, or one for all."
                )
        if any(not 0 < knot < self.last for _, knots in self.baselines for knot in knots):
            raise JointModelError(
                f"knots must lie between 0 and {self.last:g}, where follow-up ends. "
                "Leave out the others, or raise follow_up."
            )
        sizes = (WITHOUT_KNOTS.get(kind, 0) + len(knots) for kind, knots in self.baselines)
        check_baseline_size(self.strata * sum(sizes))

    def _check_events(self) -> None:
        """Refuse what no fit could describe."""
        transformed, interval = self.events.transformation > 0, self.interval_censored
        population = self.events.truncation == "population"
        for is_refused, message in (
            (transformed and self.causes > 1, "A transformation is for one cause. Use causes=1."),
            (
                transformed and self.max_entry and not population,
                "A transformation acts on the hazard summed from time 0, so with max_entry it "
                'needs truncation="population".',
            ),
            (interval and self.causes > 1, "interval_censored is for one cause. Use causes=1."),
            (
                interval and "unspecified" in self.events.baselines,
                'interval_censored needs a parametric baseline. Add baseline="weibull".',
            ),
            (
                self.recurrent and (transformed or interval),
                "A recurrent cause has exact times and proportional hazards. "
                "Leave out transformation and interval_censored, or recurrent.",
            ),
            (
                interval and self.has_entry,
                "With interval_censored, each subject has one row, from time 0. "
                "Leave out max_entry and time_varying.",
            ),
            (
                population and not self.max_entry,
                'truncation="population" needs delayed entry. Give max_entry, such as 5.',
            ),
            (
                self.recurrent and self.recurrent > self.causes,
                f"recurrent is {self.recurrent}, but must be a cause from 1 to {self.causes}.",
            ),
        ):
            if is_refused:
                raise JointModelError(message)

    @property
    def last(self) -> float:
        """The latest time at which follow-up can end."""
        return float(self.max_entry + self.follow_up)

    @property
    def span(self) -> float:
        """The time within which most follow-up ends, and default baselines take their shape."""
        return float(self.max_entry + min(self.follow_up, self.censor_mean))

    @cached_property
    def baselines(self) -> list[tuple[str, tuple[float, ...]]]:
        """Each cause's kind of baseline, and its interior knots."""
        found = []
        for kind, knots in self.events.by_cause({k: k for k in range(1, self.causes + 1)}):
            if not isinstance(knots, tuple):
                pieces = 1 + (_KNOTS if knots is None else knots)
                knots = tuple(self.span * j / pieces for j in range(1, pieces))
            found.append((kind, knots if kind in WITH_KNOTS else ()))
        return found

    @property
    def responses(self) -> list[str]:
        return ["y"] if self.markers == 1 else [f"y{m + 1}" for m in range(self.markers)]

    @property
    def fixed_powers(self) -> int:
        """How many of 1, t and t² have a fixed effect."""
        return max(2, self.random_effects)

    @property
    def has_entry(self) -> bool:
        return self.max_entry > 0 or self.time_varying or self.recurrent is not None

    @property
    def selects_entrants(self) -> bool:
        """Whether those with an event before their entry time are drawn, and then left out."""
        return "population" in (self.normal_among, self.events.truncation) and self.max_entry > 0

    @property
    def covariates(self) -> tuple[str, ...]:
        return ("x1", "x2", "x3") if self.time_varying else ("x1", "x2")

    @cached_property
    def marker_structures(self) -> tuple[MarkerStructure, ...]:
        fixed = _columns(*POWERS_OF_TIME[: self.fixed_powers], "x2", *["locf(dose)"] * self.dose)
        random = _columns(*POWERS_OF_TIME[: self.random_effects])
        log_variance = _columns("Intercept", "t", "x2") if self.variance_model else None
        rest = fixed, random, self.uncorrelated, log_variance
        return tuple(
            self.measured.of_marker(m, MarkerStructure(y, *rest))
            for m, y in enumerate(self.responses)
        )

    @cached_property
    def request(self) -> Request:
        """Its `formulas`, parsed as a fit would."""
        return parse_request(**{"variance_formula": None, **self.formulas()})

    @cached_property
    def products(self) -> Products:
        return Products(self.request, self.covariates, self.last)

    @cached_property
    def model(self) -> Submodels:
        """Describe the model as the fitter does, so that both use the same units and names."""
        return self.model_until([self.last] * self.strata)

    def model_until(self, lasts: Sequence[float]) -> Submodels:
        """The model of data in which each stratum's follow-up ends at one of `lasts`."""
        structure = Structure(
            self.marker_structures,
            self.markers > 1,
            (_columns(*self.covariates),) * self.causes,
            self.request.associations,
            terms=self.products.terms(self.marker_structures),
            independent_markers=self.independent_markers,
            baselines=tuple(self._baseline(*own, lasts) for own in self.baselines),
            transformation=self.events.transformation,
            truncation=self.events.truncation,
            recurrent=self.recurrent,
            interval_censored=self.interval_censored,
        )
        return Submodels(structure)

    def _baseline(
        self, kind: str, knots: tuple[float, ...], lasts: Sequence[float]
    ) -> BaselineStructure:
        if kind == "unspecified":
            return BaselineStructure()
        axes = (
            TimeAxis(f"stratum={s}" if self.strata > 1 else None, 0.0, last, self.span / 2, knots)
            for s, last in enumerate(lasts, 1)
        )
        return BaselineStructure(kind, tuple(axes))

    def formulas(self) -> dict[str, Any]:
        """Give the keyword arguments of `JointModel.from_formula`, other than the data."""
        marker = self.marker_structures[0]
        right = " + ".join(
            [*POWERS_OF_TIME[1 : self.fixed_powers], "x2", *["locf(dose)"] * self.dose]
        )
        long = [f"{self.measured.left_side(own)} ~ {right}" for own in self.marker_structures]
        outcome = "Surv(entry, time, status)" if self.has_entry else "Surv(time, status)"
        if self.interval_censored:
            outcome = "Surv(left, right, type='interval2')"
        hazard = [*self.covariates, *["strata(stratum)"] * (self.strata > 1)]
        hazard += [] if self.tt is None else [f"tt({self.tt})"]
        association, bar = self.association, "||" if self.uncorrelated else "|"
        if isinstance(association, list | tuple):
            association = association[0] if len(association) == 1 else list(association)
        formulas: dict[str, Any] = {
            "long_formula": long if self.markers > 1 else long[0],
            "surv_formula": f"{outcome} ~ {' + '.join(hazard)}",
            "random": f"~ {' + '.join(marker.random.labels[1:]) or 1} {bar} id",
            "time": "t",
            "association": association,
        }
        if self.independent_markers:
            formulas["independent_markers"] = True
        if (families := list(map(str, self.measured.families))) != ["gaussian"]:
            formulas["family"] = families if len(families) > 1 else families[0]
        if marker.family_design is not None:
            formulas["variance_formula"] = f"~ {' + '.join(marker.family_design.labels[1:])}"
        # A fit's own knots would follow its events, and so miss the true ones.
        knots = [own if kind in WITH_KNOTS else None for kind, own in self.baselines]
        used = set(knots) - {None}
        events = replace(
            self.events,
            knots=tuple(knots if len(used) > 1 else used) or (None,),
            recurrent=self.recurrent,
        )
        chosen, defaults = events.arguments(), EventOptions().arguments()
        return formulas | {key: value for key, value in chosen.items() if value != defaults[key]}


def _check_above(name: str, value: object, limit: float, *, finite: bool = True) -> None:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not number > limit or (finite and math.isinf(number)):
        kind = "a finite number" if finite else "a number"
        raise JointModelError(f"{name} must be {kind} above {limit}, not {value!r}.")


def _columns(*labels: str) -> Columns:
    return Columns(labels, labels)
