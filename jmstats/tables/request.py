"""Parse the arguments that describe a model, and refuse combinations that are not built."""

from __future__ import annotations

from dataclasses import dataclass, field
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
from jmstats.formula.kinds import several_responses
from jmstats.submodels.families import FAMILIES, FamilyChoice, read_families
from jmstats.submodels.features import FEATURES, read_associations
from jmstats.tables.event_options import EventOptions


@dataclass(frozen=True)
class Request:
    """The parsed formulas, before they meet any data."""

    markers: tuple[MarkerFormula, ...]
    randoms: tuple[RandomFormula, ...]  # one for each marker
    survivals: tuple[SurvivalFormula, ...]  # one for all causes, or one for each
    variance: str | None  # the right-hand side
    associations: tuple[str, ...]
    families: tuple[FamilyChoice, ...]  # one for each marker
    events: EventOptions = field(default_factory=EventOptions)

    @property
    def id_name(self) -> str:
        """The column that identifies subjects."""
        return self.randoms[0].group

    @property
    def follows_trajectory(self) -> bool:
        """Whether a hazard needs the marker between its visits."""
        return any(name in FEATURES for name in self.associations)

    def long_texts(self, responses: bool = True) -> list[str]:
        """List what is evaluated on the table of visits."""
        texts = [text for marker in self.markers for text in marker.left_texts if responses]
        return texts + self.design_texts() + [t for marker in self.markers for t in marker.offsets]

    def design_texts(self) -> list[str]:
        """List those of them that give matrices."""
        texts = [marker.rhs for marker in self.markers]
        texts += [random.rhs for random in self.randoms]
        return texts if self.variance is None else [*texts, self.variance]

    def hazard_texts(self) -> list[str]:
        """List the survival covariates, strata and offsets."""
        return [text for s in self.survivals for text in (s.rhs, *s.strata, *s.offsets)]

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
        return self.long_texts() + self.survivals[0].times + hazards

    def surv_texts(self) -> list[str]:
        """List what is evaluated on the survival table."""
        return self.outcome_texts() + self.hazard_texts()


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
    variance_formula = as_text(variance_formula)
    if variance_formula is not None and not isinstance(variance_formula, str):
        raise JointModelError(
            f"variance_formula must be one formula such as '~ age', not {brief(variance_formula)}."
        )
    variance = None if variance_formula is None else parse_variance(variance_formula)
    families = read_families(family, len(markers))
    options = read_associations(association), families, EventOptions.of(**events)
    request = Request(markers, randoms, survivals, variance, *options)
    _check_agreement(request)
    _check_families(request)
    _check_combination(request)
    request.events.check_formula(survivals[0])
    return request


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
    for marker, family in zip(request.markers, request.families, strict=True):
        if "trials" in marker.known and not family.unit.has_trials:
            raise several_responses(marker.text)
        if "lower" in marker.known and not family.unit.can_be_censored:
            able = " or ".join(repr(name) for name, f in FAMILIES.items() if f.can_be_censored)
            raise JointModelError(
                f"censored() cannot be combined with family={family.name!r}. Use {able}."
            )
        if request.variance is not None and (marker.known or not family.unit.is_quadratic):
            given = "censored()" if family.unit.is_quadratic else f"family={family.name!r}"
            raise JointModelError(
                f"variance_formula cannot be combined with {given}, since it models the residual "
                "variance of a normal marker. Leave one of them out."
            )


def _check_combination(request: Request) -> None:
    several = len(request.markers) > 1
    diagonal = any(random.diagonal for random in request.randoms)
    if request.variance is not None:
        refusal = "variance_formula cannot be combined with"
        if several:
            raise JointModelError(f"{refusal} several markers. Fit one marker at a time.")
        if request.follows_trajectory:
            given = f"association={request.associations[0]!r}"
            raise JointModelError(f"{refusal} {given}. Use association='shared' or None.")
        if diagonal:
            given = "uncorrelated random effects (||)"
            raise JointModelError(f"{refusal} {given}. Write a single | in random.")
    if several and diagonal:
        raise JointModelError(
            "Uncorrelated random effects (||) cannot be combined with several markers, "
            "which share one full covariance matrix. Write a single | in random."
        )
