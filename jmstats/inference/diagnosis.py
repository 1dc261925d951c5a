"""Put into words how a fit ended."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from jmstats import compiled
from jmstats.common.wording import counted
from jmstats.errors import JointModelError
from jmstats.fitting.driver import Optimum, Step, in_standard_errors
from jmstats.fitting.identification import compared_events
from jmstats.fitting.limits import Limits, find_limits
from jmstats.fitting.search import Options, adaptive_maximum
from jmstats.inference import remedies
from jmstats.inference.record import FEW_COVARIANCES, Convergence
from jmstats.likelihood.evaluation import Evaluation
from jmstats.submodels.families.base import Family
from jmstats.submodels.layout import Layout

RIVALS = "The likelihood has more than one maximum.", "This maximum is only a local one."
_FEW_EVENTS = 3  # for each coefficient of a cause
_FEW_EFFECTS = 6  # which a note can name
_COARSE_RULE = 0.1  # standard errors
_COLLAPSED = -25.0  # the log of a residual variance, as a share of the marker's
_REMEDIES = {
    "maxiter": "it reached maxiter={maxiter}. Raise maxiter, or pass these params as start_params",
    "stalled": "no step raises the likelihood any more. {otherwise}",
    "quadrature": "more nodes of integration still move the estimates. {otherwise}",
    "grid": "a finer grid of times still moves the estimates. Use smoother functions of time",
}


def diagnose(optimum: Optimum, options: Options, steps: Sequence[Step]) -> Convergence:
    layout = optimum.layout
    named = partial(_named, layout)
    if not np.isfinite(optimum.state.llf):
        raise JointModelError(
            "The fit ran to a point where the likelihood cannot be computed, as when a residual "
            "variance goes to zero. Check that the marker varies within subjects, and use a "
            "simpler `random` or variance_formula."
        )
    limits, rule = find_limits(optimum), optimum.likelihood.rule
    notes = _design_notes(optimum, limits)
    if optimum.stopped == "runaway":
        notes.append("The fit did not converge, as the likelihood has no maximum within reach.")
    elif optimum.stopped:
        errors = in_standard_errors(optimum, optimum.metric.solve(optimum.state.gradient))
        otherwise = remedies.for_no_progress(optimum.distance)
        remedy = _REMEDIES[optimum.stopped].format(maxiter=options.maxiter, otherwise=otherwise)
        notes.append(
            f"The fit did not converge: {remedy}. It is about {optimum.distance:.2g} standard "
            f"errors from a maximum, most of all in {named([int(np.argmax(errors))])}."
        )
        if optimum.stopped == "quadrature":
            notes += (_why_run_away(own) for own in layout.families if not own.has_one_mode)
    elif rule.converged(optimum.likelihood.n_subjects) is not rule:
        exact = adaptive_maximum(optimum)
        errors = in_standard_errors(exact, optimum.point - exact.point)
        worst = int(np.argmax(errors))
        if errors[worst] > _COARSE_RULE:
            here, there = (f.layout.to_user(f.point)[worst] for f in (optimum, exact))
            notes.append(
                f'method="{options.method}" with {options.quadpoint} points is too coarse for '
                f"these data: {named([worst])} is {here:.4g}, against {there:.4g} at the true "
                'maximum. Leave out method and quadpoint, to use method="adaptive".'
            )
    if (optimum.point_error or 0.0) > _COARSE_RULE:
        notes.append(
            f"The integration may be off by {optimum.point_error:.2g} standard errors, even with "
            f"{node_range(optimum.state)[1]:,} points a subject. Use fewer random effects."
        )
    if collapsed := _collapsed_variances(optimum):
        lost = limits.infinite + limits.unsupported + limits.flat
        notes.append(
            f"The residual variance ran to zero: {named(collapsed)}. The random effects reproduce "
            "every measurement, so the likelihood has no maximum and no estimate can be used. A "
            "marker that does not change within subjects belongs in the survival formula; "
            f"otherwise use a simpler `random`.{_without_errors(layout, lost)}"
        )
    elif runaways := layout.runaway_markers(optimum.point):
        notes += (_why_run_away(layout.families[m]) for m in runaways)
        notes[-1] += _without_errors(layout, limits.unidentified)
    else:
        notes += _limit_notes(optimum, limits)
    if optimum.rival is not None:
        notes.append(_rival_note(optimum, optimum.rival))
    notes += _few_events(optimum)

    return Convergence(
        method=rule.name,
        nodes=node_range(optimum.state),
        tol=options.tol,
        converged=optimum.stopped is None,
        n_iter=len(steps),
        distance=float(optimum.distance),
        history={
            "iteration": list(range(1, len(steps) + 1)),
            "step": [step.kind for step in steps],
            "llf": [step.llf for step in steps],
            "distance": [float(step.distance) for step in steps],
        },
        boundary=tuple(layout.names[j] for j in limits.infinite + limits.zero + limits.dependent),
        notes=tuple(notes),
        point_error=optimum.point_error,
        engine=compiled.engine(),
    )


def _named(layout: Layout, positions: Sequence[int]) -> str:
    return ", ".join(layout.names[j] for j in positions)


def _why_run_away(family: Family) -> str:
    return family.if_run_away.format(name=family.marker.response)


def _without_errors(layout: Layout, positions: Sequence[int]) -> str:
    if not positions:
        return ""
    return f" Not identified, and so without a standard error: {_named(layout, positions)}."


def _design_notes(optimum: Optimum, limits: Limits) -> list[str]:
    """Name what no measurements could determine. It comes first, as the cause of what follows."""
    cohort, layout, notes = optimum.cohort, optimum.layout, []
    if limits.uncompared and all(
        layout.parameters[j].kind == "baseline" for j in limits.uncompared
    ):
        notes.append(
            "The times of the events and visits cannot tell some parts of the baseline hazard "
            f"apart.{_without_errors(layout, limits.uncompared)} Use fewer knots, with a visit or "
            "an event between any two."
        )
    elif limits.uncompared:
        notes.append(
            "A hazard's coefficient is estimated by comparing those at risk at each event, and "
            f"some terms never differ among them.{_without_errors(layout, limits.uncompared)} "
            f"{remedies.for_uncompared(cohort, [layout.parameters[j] for j in limits.uncompared])}"
        )
    if limits.inseparable:
        most = np.max(cohort.each(lambda part: [m.counts.max() for m in part.markers]), axis=0)
        reason = "The times of the visits cannot tell some variances apart"
        remedy = remedies.for_inseparable(cohort)
        for m in np.flatnonzero(most <= 1):
            variance = layout.places.factor.start + layout.effects.of_marker[m].start
            if variance not in limits.inseparable or not layout.families[m].has_own_noise:
                continue
            noise = "chance"
            if not layout.families[m].has_latent_scale:
                noise = layout.names[layout.places.family[m].start]
            reason = (
                f"No subject has two measurements of {cohort.structure.markers[m].response}, so "
                f"they cannot tell {noise} from {layout.names[variance]}"
            )
            remedy = remedies.for_one_visit(cohort.structure)
            break
        notes.append(
            f"{reason}{', and the association depends on that split' * bool(limits.unsplit)}."
            f"{_without_errors(layout, limits.inseparable + limits.unsplit)} {remedy}"
        )
    return notes


def _limit_notes(optimum: Optimum, limits: Limits) -> list[str]:
    cohort, layout, notes = optimum.cohort, optimum.layout, []
    groups: dict[tuple[int | None, bool], list[int]] = {}  # the hazards' have no marker
    for j in limits.infinite:
        parameter = layout.parameters[j]
        groups.setdefault((parameter.marker, parameter.kind == "shape"), []).append(j)
    for (m, is_shape), positions in groups.items():
        parameters = [layout.parameters[j] for j in positions]
        if m is None:
            reason = remedies.why_infinite(parameters)
            remedy = remedies.for_infinite(cohort, parameters)
        else:
            reason, remedy = remedies.for_infinite_in_marker(layout.families[m], is_shape)
        notes.append(
            f"The estimate is infinite: {_named(layout, positions)}. {reason} The value shown "
            f"has no standard error. {remedy}"
        )
    resting = _without_errors(layout, limits.unsupported)
    if limits.zero:
        notes.append(
            f"A variance cannot be told from zero: {_named(layout, limits.zero)}. Its standard "
            f"error means little.{'' if limits.dependent else resting} "
            + remedies.for_zero(cohort.structure, layout, limits.zero)
        )
    if len(limits.dependent) > FEW_COVARIANCES:
        q, entries = layout.n_effects, np.subtract(limits.dependent, layout.places.factor.start)
        involved = np.unique(np.array(layout.effects.pairs)[:, entries])
        which = ", ".join(layout.effects.labels[j] for j in involved)
        notes.append(
            "The covariance of the random effects is singular, as is common with many: its rank "
            f"cannot be told from {q - limits.n_still} of {q}, so "
            f"{which if len(involved) <= _FEW_EFFECTS else 'they'} partly determine each other."
            f"{resting} For a simpler model, use fewer random effects"
            + (", || or independent_markers=True." if len(layout.families) > 1 else " or ||.")
        )
    elif limits.dependent:
        notes.append(
            f"A correlation cannot be told from ±1: {_named(layout, limits.dependent)}. The "
            f"data do not separate these random effects.{resting} "
            + remedies.for_dependent(cohort.structure, layout, limits.dependent)
        )
    others = limits.flat + (() if limits.zero or limits.dependent else limits.unsupported)
    if others:
        notes.append(
            f"The likelihood is flat at the estimates.{_without_errors(layout, others)} "
            "Simplify the model there."
        )
    if notes and not (optimum.stopped or optimum.rival or limits.inseparable or limits.uncompared):
        notes[-1] += " The other estimates can be used."
    if limits.infinite or limits.zero or limits.dependent:
        notes[-1] += (
            ' To keep the model as it is, fit(priors="default") stays clear of such limits.'
        )
    return notes


def _rival_note(optimum: Optimum, rival: Optimum) -> str:
    """Say where another start ended, in the parameter that differs most."""
    layout, gain = optimum.layout, optimum.state.llf - rival.state.llf
    with np.errstate(all="ignore"):
        here, there = (layout.to_user(each.point) for each in (optimum, rival))
    errors = in_standard_errors(optimum, rival.point - optimum.point)
    worst = int(np.argmax(errors))
    where = f"{layout.names[worst]} is {there[worst]:.4g}, against {here[worst]:.4g} here"
    if gain > 0:
        return (
            f"{RIVALS[0]} These estimates are at the highest that "
            f"several starts found. The first start ended {gain:.3g} lower, where {where}. The "
            "standard errors do not allow for that: look for outliers, or simplify the model."
        )
    return (
        f"{RIVALS[1]} From another start the log-likelihood rose {-gain:.3g} "
        f"higher without reaching a finite maximum; there {where}. The data say too little for "
        "this model: look for outliers, or simplify it."
    )


def _collapsed_variances(optimum: Optimum) -> list[int]:
    """The residual variances along which the likelihood rose without bound."""
    layout, collapsed = optimum.layout, []
    for j in layout.places.logged if optimum.stopped else ():
        parameter = layout.parameters[j]
        # A shape without a limiting family is a precision.
        inverse = parameter.kind == "shape" and not layout.families[parameter.marker or 0].limiting
        if optimum.point[j] * (-1 if inverse else 1) < _COLLAPSED:
            collapsed.append(j)
    return collapsed


def _few_events(optimum: Optimum) -> list[str]:
    """Warn of causes whose coefficients can converge quietly to numbers that mean little."""
    cohort, notes = optimum.cohort, []
    for k, sets in enumerate(cohort.risk_sets):
        own = [optimum.layout.names[j] for j in optimum.layout.places.of_cause(k)]
        if 0 < (n_events := compared_events(cohort, k)) < _FEW_EVENTS * len(own):
            events, coefficients = counted(n_events, "event"), counted(len(own), "coefficient")
            lonely = sets.since is not None and n_events < sets.n_events
            notes.append(
                f"Cause {k + 1} has {events}{' with anyone else at risk' * lonely} for "
                f"{coefficients} ({', '.join(own)}), too few for their estimates and standard "
                f"errors to be trusted. {remedies.for_few_events(cohort, k)}"
            )
    return notes


def node_range(state: Evaluation) -> tuple[int, int]:
    orders = {n for orders in state.orders for n in orders}
    return (min(orders), max(orders)) if orders else (0, 0)
