"""What to do about a fit's warning, in a form that the model at hand accepts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.cohort.structure import Structure
from jmstats.submodels.families import FAMILIES
from jmstats.submodels.families.base import Family
from jmstats.submodels.layout import Layout
from jmstats.submodels.parameters import Parameter

_USABLE_DISTANCE = 0.1  # standard errors
_NO_ASSOCIATION = "fit the submodels apart with association=None"
_NO_VARIANCE_MODEL = "leave out variance_formula"


def _either(*choices: str | bool) -> str:
    """Join the choices that apply into a sentence."""
    text = ", or ".join(dict.fromkeys(choice for choice in choices if isinstance(choice, str)))
    return f"{text[0].upper()}{text[1:]}."


def for_no_progress(distance: float) -> str:
    if not distance < _USABLE_DISTANCE:
        return "Use fewer random effects or covariates"
    return f"Accept that with tol={10 ** np.ceil(np.log10(2 * distance)):g}, or simplify the model"


def for_few_events(cohort: Cohort, cause: int) -> str:
    hazard, associations = cohort.hazards[cause], cohort.structure.associations
    return _either(
        len(hazard.covariates) > 0 and "give it fewer covariates",
        hazard.stratum is not None and "use fewer strata",
        _has_knots(cohort.structure, cause) and "use fewer knots",
        len(cohort.hazards) > 1 and "merge it with another cause",
        len(associations) > 1 and "keep one association",
        bool(associations) and not len(hazard.covariates) and _NO_ASSOCIATION,
    )


def _has_knots(structure: Structure, cause: int) -> bool:
    return any(axis.knots for axis in structure.baseline_of(cause).axes)


def why_infinite(parameters: Sequence[Parameter]) -> str:
    if all(parameter.kind == "baseline" for parameter in parameters):
        return "The baseline hazard has a stretch of time with no events, or too few."
    if any(p.kind == "association" and p.name.endswith(".frailty") for p in parameters):
        return "The likelihood rises until the random effects alone fix the time of that event."
    return (
        "A level may have no events of that cause (separation, or monotone likelihood), or the "
        "cause too few events for its coefficients."
    )


def for_infinite(cohort: Cohort, parameters: Sequence[Parameter]) -> str:
    kinds = {parameter.kind for parameter in parameters}
    if kinds == {"baseline"}:
        return _either(
            any(_has_knots(cohort.structure, (p.cause or 1) - 1) for p in parameters)
            and "use fewer knots, or move them to where the events are",
            "use another baseline",
        )
    if "association" not in kinds:
        return "Merge levels or drop the term."
    structure = cohort.structure
    by_markers = any(
        p.kind == "association" and not p.name.endswith(".frailty") for p in parameters
    )
    is_parametric = any(structure.baseline_of((p.cause or 1) - 1).axes for p in parameters)
    return _either(
        "hazard" in kinds and "drop the term",
        # A parametric hazard can steepen until the random effects alone fix the time of the event.
        is_parametric and not structure.interval_censored and 'use baseline="unspecified"',
        is_parametric and structure.associations == ("shared",) and 'use association="value"',
        len(cohort.hazards) > 1 + bool(structure.recurrent) and "merge causes",
        by_markers and _can_simplify(structure) and _fewer_effects(structure),
        by_markers and _NO_ASSOCIATION,
        not by_markers and "fit the recurrences alone, with the other causes as censored",
    )


def for_infinite_in_marker(family: Family, is_shape: bool) -> tuple[str, str]:
    """The reason and the remedy."""
    if is_shape and family.limiting:
        name = next(name for name, unit in FAMILIES.items() if unit is family.limiting)
        return family.at_infinity, f"Use family={name!r}, which is the same fit."
    if is_shape:
        return "The measurements hardly vary about their means.", "Use a simpler `random`."
    return (
        f"This is separation: in some level or range of the covariates, {family.marker.response} "
        "never takes a low value, or never a high one.",
        "Merge levels or drop the term.",
    )


def for_uncompared(cohort: Cohort, parameters: Sequence[Parameter]) -> str:
    stratified = any(cohort.hazards[(p.cause or 1) - 1].stratum is not None for p in parameters)
    if all(parameter.kind != "association" for parameter in parameters):
        return _either(
            "drop the term, as the baseline hazard already holds any effect of time",
            stratified and "use fewer strata",
        )
    if stratified:
        return "Each event is alone in its stratum: leave out strata(), or use larger strata."
    return "Each event is alone in its risk set: check the entry times."


def for_one_visit(structure: Structure) -> str:
    if len(structure.markers) > 1:
        return "Move that marker from long_formula to the covariates of surv_formula."
    if structure.associations:
        return "Use the single value as a covariate in surv_formula, with association=None."
    return "Only their sum has a meaning."


def for_inseparable(cohort: Cohort) -> str:
    structure = cohort.structure
    return _either(
        _can_simplify(structure) and _fewer_effects(structure),
        len(structure.markers) > 1 and "fit apart any markers that no subject has both of",
        "use more visits",
    )


def for_zero(structure: Structure, layout: Layout, positions: Sequence[int]) -> str:
    owners, choices = _owners(structure), []
    for position in positions:
        if position < layout.places.factor.start:  # a residual variance
            simpler = _can_simplify(structure) and _fewer_effects(structure)
            choices.append(simpler or "check that the marker varies within subjects")
        elif position in layout.places.frailty:
            choices.append("keep the fit, as the recurrences show no frailty")
        else:
            choices.append(
                _without(structure, owners[position - layout.places.factor.start], "that")
            )
    return _either(*choices)


def for_dependent(structure: Structure, layout: Layout, positions: Sequence[int]) -> str:
    entries = np.subtract(positions, layout.places.factor.start)
    owners = _owners(structure)
    involved = [owners[effect] for ends in layout.effects.pairs for effect in ends[entries]]
    spare = [m for m in involved if m is None or len(structure.markers[m].random.labels) > 1]
    return _either(
        *(_without(structure, marker, "one") for marker in spare or involved),
        len(structure.markers) == 1
        and not layout.effects.n_of_families
        and "write || for uncorrelated effects",
    )


def _owners(structure: Structure) -> list[int | None]:
    """Each random effect's marker in the user's order, or None for the residual variance's."""
    owners = [m for m, own in enumerate(structure.markers) for _ in own.random.labels]
    return [*owners, *[None] * len(structure.markers)]


def _without(structure: Structure, marker: int | None, which: str) -> str:
    """How to do without one of a marker's random effects. A marker must keep one."""
    if marker is None:
        return _NO_VARIANCE_MODEL
    if len(structure.markers[marker].random.labels) > 1:
        return f"drop {which} random effect{_consequences(structure)}"
    if len(structure.markers) > 1:
        return f"leave {which} marker out"
    if structure.associations:
        return f"{_NO_ASSOCIATION}, as the subjects do not differ in this marker"
    return "read the marker's model as an ordinary regression"


def _can_simplify(structure: Structure) -> bool:
    return any(len(marker.random.labels) > 1 for marker in structure.markers)


def _fewer_effects(structure: Structure) -> str:
    return f"use fewer random effects{_consequences(structure)}"


def _consequences(structure: Structure) -> str:
    """What else must change if `random` is left with an intercept alone."""
    if not structure.features:
        return ""
    simpler = (
        "" if structure.associations in (("value",), ("deviation",)) else ' and association="value"'
    )
    return f" (with a random intercept alone, give time={simpler})"
