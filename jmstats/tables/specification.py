"""Everything needed to turn new tables into a fitted model's arrays. It holds no patient rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

from jmstats.cohort.extent import Extent
from jmstats.cohort.structure import (
    BaselineStructure,
    Columns,
    MarkerStructure,
    Structure,
    TimeAxis,
)
from jmstats.errors import JointModelError
from jmstats.formula import Design, Expression, Scope, parse_survival
from jmstats.submodels.families import FamilyChoice
from jmstats.submodels.model import Submodels
from jmstats.tables.event_options import EventOptions
from jmstats.tables.recurrences import recurrent_cause
from jmstats.tables.request import Request, as_texts, parse_request

# The fields that are saved as lists, and those that are saved as they are.
_LISTS = "long_formulas", "random_formulas", "surv_formulas", "durations"
_PLAIN = "variance_formula", "time_name", "censor", "missing", "late_entries"
# What the keys that format 2 added would hold for any model of format 1.
FORMAT_1: dict[str, Any] = {
    "events": EventOptions().arguments(),
    "baselines": [],
    "late_entries": None,
}
FORMAT_2: dict[str, Any] = {"families": "gaussian"}  # likewise for format 3
_UNLESS_SAVED: dict[str, Any] = {"modifiers": [], "clock": None, "independent_markers": False}


@dataclass(frozen=True)
class MarkerDesigns:
    """One marker's fitted formulas."""

    response: Expression
    fixed: Design
    random: Design
    family_design: Design | None = None
    offsets: tuple[Expression, ...] = ()
    beside: Mapping[str, Expression] = field(default_factory=dict)  # as in `MarkerFormula`
    levels: tuple[Any, ...] = ()  # of the response

    @property
    def parts(self) -> list[Design | Expression]:
        return [self.response, *self.beside.values(), *self.designs, *self.offsets]

    @property
    def designs(self) -> list[Design]:
        return [part for part in (self.fixed, self.random, self.family_design) if part]


@dataclass(frozen=True)
class HazardDesigns:
    """One cause's fitted formula."""

    covariates: Design
    offsets: tuple[Expression, ...]
    strata: tuple[Expression, ...]
    stratum_levels: tuple[tuple[Any, ...], ...]  # each stratum's value of each of `strata`
    strata_labels: tuple[str, ...] | None


@dataclass(frozen=True)
class Outcome:
    """The fitted arguments of Surv()."""

    entry: Expression | None
    exit: Expression  # of an interval, its left end
    status: Expression | None  # None under type='interval2'
    upper: Expression | None = None  # an interval's right end

    @property
    def endings(self) -> list[Expression]:
        """Those that say when and how follow-up ends."""
        return [part for part in (self.exit, self.upper, self.status) if part]


@dataclass(frozen=True)
class Specification:
    """A model's formulas, with the levels, knots and causes that its data gave them."""

    structure: Structure
    long_formulas: tuple[str, ...]
    random_formulas: tuple[str, ...]  # one for each marker
    surv_formulas: tuple[str, ...]  # as given: one for all causes, or one for each
    variance_formula: str | list[str | None] | None
    id_name: str
    time_name: str | None
    causes: dict[int, Any]  # 1..K to the user's code or label
    censor: Any
    missing: str
    durations: tuple[str, ...]  # the columns that were timedeltas
    scope: Scope
    markers: tuple[MarkerDesigns, ...]
    hazards: tuple[HazardDesigns, ...]  # one for each cause
    outcome: Outcome
    extent: Extent = field(default_factory=Extent)
    events: EventOptions = field(default_factory=EventOptions)  # as given
    late_entries: int | None = None  # the subjects who enter after time 0; unknown in format 1
    association: Any = None  # as `Associations.given`
    modifiers: tuple[Design, ...] = ()  # of its `modifiers`
    clock: str | None = None  # `time` as given, where a modifier may have to be told by it

    @property
    def response_variables(self) -> list[str]:
        return [name for marker in self.markers for name in marker.response.variables]

    @property
    def offset_variables(self) -> list[str]:
        """The columns of the markers' offsets, which no hazard needs."""
        return columns_read(offset for marker in self.markers for offset in marker.offsets)

    @property
    def families(self) -> list[str]:
        """Each marker's, as `family=` takes it."""
        return [str(FamilyChoice(m.family, m.link)) for m in self.structure.markers]

    @property
    def marker_variables(self) -> list[str]:
        """The columns that the right sides of the markers' formulas read."""
        return columns_read(d for m in self.markers for d in m.designs)

    @property
    def hazard_variables(self) -> list[str]:
        """The columns of the survival covariates, offsets and strata, and of any multipliers."""
        parts = [part for h in self.hazards for part in (h.covariates, *h.offsets, *h.strata)]
        return columns_read([*parts, *self.modifiers_of(timed=False)])

    def modifiers_of(self, timed: bool) -> list[Design]:
        """The designs of the functions of time, or those of the multipliers."""
        pairs = zip(self.request().association.modifiers, self.modifiers, strict=False)
        return [design for modifier, design in pairs if modifier.is_timed == timed]

    @cached_property
    def submodels(self) -> Submodels:
        return Submodels(self.structure)

    @property
    def strata_labels(self) -> tuple[tuple[str, ...] | None, ...]:
        """Each cause's strata, such as "sex=f", or None if it has a single baseline."""
        return tuple(hazard.strata_labels for hazard in self.hazards)

    @property
    def delayed_entry(self) -> bool:
        """Whether Surv() has an entry time."""
        return self.outcome.entry is not None

    def require_time(self, purpose: str) -> str:
        """Give the name of the visit-time column, which `purpose` cannot do without."""
        if self.time_name is None:
            raise missing_time(purpose)
        return self.time_name

    def request(self) -> Request:
        return self._request

    @cached_property
    def _request(self) -> Request:
        return parse_request(
            self.long_formulas,
            self.surv_formulas,
            self.random_formulas,
            self.variance_formula,
            _as_argument(self.association),
            self.families,
            time=self.clock,
            independent_markers=self.structure.independent_markers,
            **self.events.arguments(),
        )

    def to_dict(self) -> dict[str, Any]:
        """Describe the specification in JSON types."""
        return {
            **{key: list(getattr(self, key)) for key in _LISTS},
            **{key: getattr(self, key) for key in _PLAIN},
            "marker_list": self.structure.marker_list,
            "links": self.association,
            "modifiers": [design.to_dict() for design in self.modifiers],
            "clock": self.clock,
            "independent_markers": self.structure.independent_markers,
            "causes": list(self.causes.values()),
            "scope": self.scope.to_dict(),
            "markers": [_marker_to_dict(marker) for marker in self.markers],
            "families": self.families,
            "hazards": [_hazard_to_dict(h) for h in self.hazards[: len(self.surv_formulas)]],
            "outcome": {name: part and part.to_dict() for name, part in vars(self.outcome).items()},
            "extent": self.extent.to_dict(),
            "events": self.events.arguments(),
            "baselines": [_baseline_to_dict(baseline) for baseline in self.structure.baselines],
        }

    @classmethod
    def from_dict(
        cls, saved: Mapping[str, Any], context: Mapping[str, Any] | None = None
    ) -> Specification:
        """Rebuild what `to_dict` wrote. Its formulas are not trusted to run arbitrary code."""
        saved = _UNLESS_SAVED | dict(saved)
        kinds: dict[str, Any] = dict.fromkeys([*_LISTS, "causes", "baselines", "modifiers"], list)
        kinds |= {"marker_list": bool, "independent_markers": bool, "links": list | dict}
        for key, kind in kinds.items():
            if not isinstance(saved[key], kind):
                raise TypeError(f"specification.{key} has the wrong type")
        formulas = "long_formulas", "surv_formulas", "random_formulas", "variance_formula"
        long, surv, random, variance = (saved[key] for key in formulas)
        events = {key: saved["events"][key] for key in EventOptions().arguments()}
        causes = dict(enumerate(saved["causes"], 1))
        recurrent = _check_events(events, surv, causes, saved["censor"])
        options = _as_argument(saved["links"]), saved["families"]
        events |= {"time": saved["clock"], "independent_markers": saved["independent_markers"]}
        request = parse_request(long, surv, random, variance, *options, **events)
        modifiers = tuple(map(Design.from_dict, saved["modifiers"]))
        markers = tuple(_marker_from_dict(marker) for marker in saved["markers"])
        hazards = tuple(_hazard_from_dict(hazard) for hazard in saved["hazards"])
        if len(hazards) == 1:
            hazards *= len(saved["causes"])
        counts = len(request.markers), len(saved["causes"]), len(request.survivals)
        is_whole = [d.rhs for d in modifiers] == [m.rhs for m in request.association.modifiers]
        if not is_whole or (len(markers), len(hazards), len(saved["hazards"])) != counts:
            raise JointModelError("The saved model's designs do not match its formulas.")
        parts = saved["outcome"]["entry"], saved["outcome"]["status"], saved["outcome"].get("upper")
        entry, status, upper = (None if p is None else Expression.from_dict(p) for p in parts)
        baselines = tuple(map(_baseline_from_dict, saved["baselines"]))
        fields = {key: saved[key] for key in _PLAIN}
        fields.update((key, tuple(saved[key])) for key in _LISTS)
        return cls(
            **fields,
            structure=describe(
                request, markers, hazards, modifiers, saved["marker_list"], baselines, recurrent
            ),
            id_name=request.id_name,
            causes=causes,
            scope=Scope.from_dict(saved["scope"], context or {}),
            markers=markers,
            hazards=hazards,
            outcome=Outcome(entry, Expression.from_dict(saved["outcome"]["exit"]), status, upper),
            events=request.events,
            extent=Extent.from_dict(saved.get("extent")),
            association=request.association.given,
            modifiers=modifiers,
            clock=saved["clock"],
        )


def _as_argument(association: Any) -> Any:
    """Undo `Associations.given`, in which None is an empty list."""
    if isinstance(association, dict):
        return {key: texts or None for key, texts in association.items()}
    return association or None


def _check_events(
    events: Mapping[str, Any], surv: Any, causes: Mapping[int, Any], censor: Any
) -> int | None:
    """Give the recurrent cause of a saved model, if its event options are sound."""
    formula = parse_survival(as_texts(surv, "surv_formula")[0])
    try:
        options = EventOptions.of(**events)
        options.check_formula(formula)
        options.by_cause(causes)
        return recurrent_cause(options.recurrent, causes, censor)
    except JointModelError as error:  # whose remedy is for a caller of from_formula
        raise ValueError("its event options do not match its model") from error


def missing_time(purpose: str) -> JointModelError:
    """Build the error that asks for time=."""
    return JointModelError(
        f"The time of each visit is needed for {purpose}, and the formulas do not say which "
        "column holds it. Name that column with time=."
    )


def describe(
    request: Request,
    markers: tuple[MarkerDesigns, ...],
    hazards: tuple[HazardDesigns, ...],
    modifiers: tuple[Design, ...],
    marker_list: bool,
    baselines: tuple[BaselineStructure, ...],
    recurrent: int | None,
) -> Structure:
    """Reduce fitted designs to their labels."""
    given = request.markers, request.randoms, request.families
    described = tuple(
        MarkerStructure(
            response=formula.response,
            fixed=_columns(designs.fixed),
            random=_columns(designs.random),
            diagonal=random.diagonal,
            family_design=_columns(designs.family_design) if designs.family_design else None,
            family=family.name,
            link=family.link,
            known=formula.known,
            levels=designs.levels,
        )
        for formula, random, family, designs in zip(*given, markers, strict=True)
    )
    columns = tuple(_columns(hazard.covariates) for hazard in hazards)
    return Structure(
        described,
        marker_list,
        columns,
        request.associations,
        baselines=baselines,
        transformation=request.events.transformation,
        truncation=request.events.truncation,
        recurrent=recurrent,
        interval_censored=request.survivals[0].is_inexact,
        terms=request.association.terms(described, marker_list, list(map(_columns, modifiers))),
        independent_markers=request.independent_markers,
    )


def columns_read(parts: Iterable[Any]) -> list[str]:
    """List the columns that these designs and expressions read."""
    return list(dict.fromkeys(name for p in parts for name in (*p.variables, *p.memory.vectors)))


def _columns(design: Design) -> Columns:
    return Columns(tuple(design.labels), tuple(design.terms))


def _marker_to_dict(marker: MarkerDesigns) -> dict[str, Any]:
    return {
        "response": marker.response.to_dict(),
        "fixed": marker.fixed.to_dict(),
        "random": marker.random.to_dict(),
        "scale": marker.family_design and marker.family_design.to_dict(),
        "offsets": [offset.to_dict() for offset in marker.offsets],
        "beside": {role: part.to_dict() for role, part in marker.beside.items()},
        "levels": list(marker.levels),
    }


def _marker_from_dict(saved: Mapping[str, Any]) -> MarkerDesigns:
    levels = saved.get("levels", [])  # the last three keys came with format 3
    if not isinstance(levels, list) or not all(isinstance(x, str | int | float) for x in levels):
        raise TypeError("its levels have the wrong type")
    return MarkerDesigns(
        Expression.from_dict(saved["response"]),
        Design.from_dict(saved["fixed"]),
        Design.from_dict(saved["random"]),
        None if saved["scale"] is None else Design.from_dict(saved["scale"]),
        tuple(map(Expression.from_dict, saved.get("offsets", ()))),
        {role: Expression.from_dict(part) for role, part in saved.get("beside", {}).items()},
        tuple(levels),
    )


def _baseline_to_dict(baseline: BaselineStructure) -> dict[str, Any]:
    axes = [asdict(axis) | {"knots": list(axis.knots)} for axis in baseline.axes]
    return {"kind": baseline.kind, "axes": axes}


def _baseline_from_dict(saved: Mapping[str, Any]) -> BaselineStructure:
    axes = []
    for axis in saved["axes"]:
        times = [axis["first"], axis["last"], axis["typical"], *axis["knots"]]
        if not all(type(time) in (int, float) for time in times):
            raise TypeError("its baselines have the wrong type")
        first, last, typical, *knots = map(float, times)
        axes.append(TimeAxis(axis["stratum"], first, last, typical, tuple(knots)))
    return BaselineStructure(saved["kind"], tuple(axes))


def _hazard_to_dict(hazard: HazardDesigns) -> dict[str, Any]:
    return {
        "covariates": hazard.covariates.to_dict(),
        "offsets": [offset.to_dict() for offset in hazard.offsets],
        "strata": [stratum.to_dict() for stratum in hazard.strata],
        "stratum_levels": [list(levels) for levels in hazard.stratum_levels],
        "strata_labels": None if hazard.strata_labels is None else list(hazard.strata_labels),
    }


def _hazard_from_dict(saved: Mapping[str, Any]) -> HazardDesigns:
    lists = [saved["stratum_levels"], *saved["stratum_levels"], saved["strata_labels"] or []]
    if not all(isinstance(each, list) for each in lists):
        raise TypeError("its strata have the wrong type")
    return HazardDesigns(
        Design.from_dict(saved["covariates"]),
        tuple(map(Expression.from_dict, saved["offsets"])),
        tuple(map(Expression.from_dict, saved["strata"])),
        tuple(map(tuple, saved["stratum_levels"])),
        None if saved["strata_labels"] is None else tuple(saved["strata_labels"]),
    )
