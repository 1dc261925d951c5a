"""Parse the arguments that describe a model, and refuse combinations that are not built."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from jmstats.common import limits
from jmstats.common.wording import brief
from jmstats.errors import JointModelError
from jmstats.formula import (
    MarkerFormula,
    RandomFormula,
    SurvivalFormula,
    as_text,
    names_used,
    parse_marker,
    parse_random,
    parse_survival,
    parse_variance,
)
from jmstats.formula.kinds import carried_names, several_responses
from jmstats.formula.syntax import parse
from jmstats.submodels.families import FAMILIES, FamilyChoice, read_families
from jmstats.tables.association import Associations, Product, read_associations
from jmstats.tables.event_options import EventOptions


@dataclass(frozen=True)
class Request:
    """The parsed formulas, before they meet any data."""

    markers: tuple[MarkerFormula, ...]
    randoms: tuple[RandomFormula, ...]  # one for each marker
    survivals: tuple[SurvivalFormula, ...]  # one for all causes, or one for each
    variances: tuple[str | None, ...]  # each marker's right-hand side
    association: Associations
    families: tuple[FamilyChoice, ...]  # one for each marker
    events: EventOptions = field(default_factory=EventOptions)
    independent_markers: bool = False

    @property
    def associations(self) -> tuple[str, ...]:
        return self.association.names

    @property
    def id_name(self) -> str:
        """The column that identifies subjects."""
        return self.randoms[0].group

    @property
    def follows_trajectory(self) -> bool:
        """Whether a hazard needs the marker between its visits."""
        return bool(self.association.features)

    @property
    def carried(self) -> tuple[str, ...]:
        """The markers' covariates that keep their values from one visit to the next."""
        return carried_names(marker.rhs for marker in self.markers)

    def long_texts(self, responses: bool = True) -> list[str]:
        """List what is evaluated on the table of visits."""
        texts = [text for marker in self.markers for text in marker.left_texts if responses]
        return texts + self.design_texts() + [t for marker in self.markers for t in marker.offsets]

    def design_texts(self) -> list[str]:
        """List those of them that give matrices."""
        texts = [marker.rhs for marker in self.markers]
        texts += [random.rhs for random in self.randoms]
        return texts + list(dict.fromkeys(filter(None, self.variances)))

    def hazard_texts(self) -> list[str]:
        """List the survival covariates, strata and offsets, and the covariates in products."""
        texts = [text for s in self.survivals for text in (s.rhs, *s.strata, *s.offsets)]
        return texts + self.association.texts(timed=False)

    def outcome_texts(self) -> list[str]:
        """List the arguments of Surv()."""
        first = self.survivals[0]
        return first.times if first.status is None else [*first.times, first.status]

    def history_texts(self) -> list[str]:
        """List those of them that tell what is known of a subject before their outcome."""
        if self.survivals[0].entry is None:
            return []
        return self.survivals[0].times if self.events.recurrent is None else self.outcome_texts()

    def numeric_texts(self) -> list[str]:
        """List what may read numbers. The codes of the status and of strata are labels."""
        hazards = [text for s in self.survivals for text in (s.rhs, *s.offsets)]
        return self.long_texts() + self.survivals[0].times + hazards + self.association.texts(False)

    def surv_texts(self) -> list[str]:
        """List what is evaluated on the survival table."""
        return self.outcome_texts() + self.hazard_texts()

    def all_texts(self) -> list[str]:
        return self.long_texts() + self.surv_texts() + self.association.texts(timed=True)


def check_time(time: Any) -> None:
    if time is not None and not isinstance(time, str):
        raise JointModelError(
            f"time must be the name of the visit-time column, not a {type(time).__name__}."
        )


def names_in(texts: list[str]) -> list[str]:
    """List the variables that some formulas mention, each once."""
    return list(dict.fromkeys(name for text in texts for name in names_used(text)))


def as_texts(value: Any, argument: str) -> tuple[str, ...]:
    """Accept one formula or a list of them."""
    given = value if isinstance(value, (list, tuple)) else (value,)
    if len(given) > limits.MARKERS.most:
        raise JointModelError(
            f"{argument} has {len(given):,} formulas, and the limit is {limits.MARKERS.most}. "
            "Give one for each marker, or for each cause, and use fewer of them."
        )
    texts = tuple(map(as_text, given))
    if not texts or not all(isinstance(text, str) for text in texts):
        raise JointModelError(
            f"{argument} must be a formula in quotes, or a list of them, not {brief(value)}."
        )
    return texts


def parse_request(
    long_formula: Any,
    surv_formula: Any,
    random: Any,
    variance_formula: Any,
    association: Any,
    family: Any = "gaussian",
    *,
    time: Any = None,
    independent_markers: Any = False,
    **events: Any,
) -> Request:
    """Parse every formula and check that they fit together. `events` are `EventOptions`."""
    markers = tuple(map(parse_marker, as_texts(long_formula, "long_formula")))
    survivals = tuple(map(parse_survival, as_texts(surv_formula, "surv_formula")))
    randoms = tuple(map(parse_random, as_texts(random, "random")))
    if len(randoms) == 1:
        randoms *= len(markers)
    if len(randoms) != len(markers):
        raise JointModelError(
            f"random has {len(randoms)} formulas but long_formula has {len(markers)}. "
            "Give one for each marker, or one for all."
        )
    if independent_markers not in (True, False):
        raise JointModelError(
            f"independent_markers must be True or False, not {brief(independent_markers)}."
        )
    check_time(time)
    families = read_families(family, len(markers))
    variances = _variances(variance_formula, markers, families)
    responses, clocks = [marker.response for marker in markers], _clocks(time, randoms, survivals)
    associations = read_associations(association, responses, survivals, clocks)
    options = families, EventOptions.of(**events), bool(independent_markers)
    request = Request(markers, randoms, survivals, variances, associations, *options)
    _check_agreement(request)
    _check_families(request)
    request.events.check_formula(survivals[0])
    products = tuple(_on_its_scale(request, product) for product in associations.products)
    if len(set(products)) < len(products):
        raise JointModelError(
            "association has a marker's value on both scales, which are the same under the "
            "identity link. Give that marker its own terms, in a dict."
        )
    return replace(request, association=replace(associations, products=products))


def _clocks(
    time: str | None, randoms: Sequence[RandomFormula], survivals: Sequence[SurvivalFormula]
) -> tuple[str, ...]:
    """The names that mean the time itself in a hazard: that of the visits, and that of the exit."""
    names = [time] if time else names_in([random.rhs for random in randoms])[:1]
    exit_ = parse(survivals[0].time)
    return tuple(dict.fromkeys([*names, exit_.value] if exit_.kind == "name" else names))


def variance_texts(given: Any) -> str | list[str | None] | None:
    """Check `variance_formula`: one formula, or a list with one or None for each marker."""
    texts = list(map(as_text, given)) if isinstance(given, list | tuple) else as_text(given)
    if not all(isinstance(x, str | None) for x in (texts if isinstance(texts, list) else [texts])):
        raise JointModelError(
            "variance_formula must be one formula such as '~ age', or a list with one or None for "
            f"each marker, not {brief(given)}."
        )
    return texts


def _variances(
    given: Any, markers: Sequence[MarkerFormula], families: Sequence[FamilyChoice]
) -> tuple[str | None, ...]:
    """One formula is for every marker that can have it."""
    texts = variance_texts(given)
    if not isinstance(texts, list):
        able = [f.unit.is_quadratic and not m.known for m, f in zip(markers, families, strict=True)]
        texts = [texts if own or not any(able) else None for own in able]
    if len(texts) != len(markers):
        raise JointModelError(
            f"variance_formula has {len(texts)} entries but long_formula has {len(markers)}. "
            "Give a formula or None for each marker, or one formula for all."
        )
    return tuple(None if text is None else parse_variance(text) for text in texts)


def _squeezed(text: str | None) -> str:
    return "".join((text or "").split())


def _check_agreement(request: Request) -> None:
    groups = list(dict.fromkeys(random.group for random in request.randoms))
    if len(groups) > 1:
        raise JointModelError(
            f"The formulas in random name different id columns, {groups[0]!r} and {groups[1]!r}. "
            "All markers must be grouped by the same subjects."
        )
    responses = [_squeezed(marker.response) for marker in request.markers]
    for marker, response in zip(request.markers, responses, strict=True):
        if responses.count(response) > 1:
            raise JointModelError(
                f"long_formula has the response {marker.response!r} twice. List each marker once."
            )
    outcomes = [
        [_squeezed(t) for t in (*s.times, s.status, s.censoring)] for s in request.survivals
    ]
    for survival, outcome in zip(request.survivals, outcomes, strict=True):
        if outcome != outcomes[0]:
            raise JointModelError(
                "Every formula in surv_formula must have the same Surv(...), but "
                f"{request.survivals[0].text!r} and {survival.text!r} differ. "
                "Use one status with a code for each cause, and vary only the right-hand sides."
            )


def _check_families(request: Request) -> None:
    parts = request.markers, request.families, request.variances
    for marker, family, variance in zip(*parts, strict=True):
        if "trials" in marker.known and not family.unit.has_trials:
            raise several_responses(marker.text)
        if "lower" in marker.known and not family.unit.can_be_censored:
            able = " or ".join(repr(name) for name, f in FAMILIES.items() if f.can_be_censored)
            raise JointModelError(
                f"censored() cannot be combined with family={family.name!r}. Use {able}."
            )
        if variance is not None and (marker.known or not family.unit.is_quadratic):
            given = "censored()" if family.unit.is_quadratic else f"family={family.name!r}"
            raise JointModelError(
                f"variance_formula cannot be combined with {given}, since it models the residual "
                "variance of a normal marker. Leave one of them out."
            )


def _on_its_scale(request: Request, product: Product) -> Product:
    """Check a term on the response scale. Under the identity link it is the plain one."""
    if product.marker is None or not (product.feature and product.feature.on_response):
        return product
    marker, unit = request.markers[product.marker], request.families[product.marker].unit
    if unit.links[0] == "identity":
        return product._replace(feature=replace(product.feature, on_response=False))
    for is_refused, reason in (
        (unit.has_grades, "grades, which have no one probability or rate"),
        (set(request.carried) & set(names_in([marker.rhs])), "locf() in its formula"),
        (request.events.recurrent is not None, "recurrent="),
    ):
        if is_refused:
            raise JointModelError(
                f"value(scale='response') of {marker.response} cannot be combined with {reason}. "
                "Use 'value', which is on the scale of the link."
            )
    return product
