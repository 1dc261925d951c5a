"""Put into words how a fit ended."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jmstats import pooling
from jmstats.arrays import Floats
from jmstats.core.driver import Maximum, Step
from jmstats.core.estep import FixedRule
from jmstats.core.fitting import Options, adaptive_maximum
from jmstats.core.limits import find_limits
from jmstats.core.names import Parameter
from jmstats.data.wording import counted
from jmstats.errors import JointModelError
from jmstats.inference.record import Convergence

_FEW_EVENTS = 3  # for each coefficient of a cause
_COARSE_RULE = 0.1  # standard errors
_COLLAPSED = -25.0  # the log of a residual variance, as a share of the marker's
_REMEDIES = {
    "maxiter": "it reached maxiter={maxiter}. Raise maxiter, or pass these params as start_params",
    "stalled": "no step raises the likelihood any more. Simplify the model, or raise tol",
    "quadrature": "more nodes of integration still move the estimates. Simplify the association",
    "grid": "a finer grid of times still moves the estimates. Use smoother functions of time",
}


def diagnose(
    found: Maximum, parameters: Sequence[Parameter], options: Options, steps: Sequence[Step]
) -> Convergence:
    def named(positions: Sequence[int]) -> str:
        return ", ".join(parameters[j].name for j in positions)

    if not np.isfinite(found.state.llf):
        raise JointModelError(
            "The fit ran to a point where the likelihood cannot be computed, as when a residual "
            "variance goes to zero. Check that the marker varies within subjects, and use a "
            "simpler `random` or variance_formula."
        )
    with np.errstate(all="ignore"):  # a hazard may overflow at such a limit
        limits = find_limits(found)
    notes = []
    usable = "" if found.stopped else " The other estimates can be used."
    if found.stopped:
        errors = _in_standard_errors(found, found.metric.solve(found.state.gradient))
        remedy = _REMEDIES[found.stopped].format(maxiter=options.maxiter)
        notes.append(
            f"The fit did not converge: {remedy}. It is about {found.distance:.2g} standard errors "
            f"from a maximum, most of all in {named([int(np.argmax(errors))])}."
        )
    elif isinstance(found.likelihood.rule, FixedRule):
        exact = adaptive_maximum(found)
        errors = _in_standard_errors(exact, found.state.point - exact.state.point)
        worst = int(np.argmax(errors))
        if errors[worst] > _COARSE_RULE:
            here, there = (
                f.likelihood.layout.to_user(f.state.point)[worst] for f in (found, exact)
            )
            notes.append(
                f'method="{options.method}" with {options.quadpoint} points is too coarse for '
                f"these data: {named([worst])} is {here:.4g}, against {there:.4g} at the true "
                'maximum. Raise quadpoint, or use method="adaptive".'
            )
    if collapsed := _collapsed_variances(found):
        notes.append(
            f"The residual variance ran to zero: {named(collapsed)}. The random effects reproduce "
            "every measurement, so the likelihood has no maximum and no estimate can be used. A "
            "marker that does not change within subjects belongs in the survival formula; "
            "otherwise use a simpler `random`."
        )
    elif limits.infinite:
        notes.append(
            f"Running to infinity: {named(limits.infinite)}. A level may have no events of that "
            "cause, or the cause too few events for its coefficients. Merge levels or drop the "
            f"term; ignore its standard error.{usable}"
        )
    if limits.zero:
        notes.append(
            f"A variance cannot be told from zero: {named(limits.zero)}. Its standard error, and "
            "any association with it, mean little. Drop that random effect, or for sigma2 use a "
            f"simpler `random`.{usable}"
        )
    if limits.dependent:
        notes.append(
            f"A correlation cannot be told from ±1: {named(limits.dependent)}. The data do not "
            "separate these random effects, so their separate associations mean little. Drop one, "
            f"or write || for uncorrelated effects.{usable}"
        )
    notes += _thin_data(found, parameters)

    method = options.method if isinstance(found.likelihood.rule, FixedRule) else "adaptive"
    return Convergence(
        method=method,
        nodes=_node_range(found),
        tol=options.tol,
        converged=found.stopped is None,
        n_iter=len(steps),
        distance=float(found.distance),
        history={
            "iteration": list(range(1, len(steps) + 1)),
            "step": [step.kind for step in steps],
            "llf": [step.llf for step in steps],
            "distance": [float(step.distance) for step in steps],
        },
        boundary=tuple(
            parameters[j].name for j in (*limits.infinite, *limits.zero, *limits.dependent)
        ),
        notes=tuple(notes),
    )


def _collapsed_variances(found: Maximum) -> list[int]:
    """The residual variances along which the likelihood rose without bound."""
    layout = found.likelihood.layout
    if not found.stopped or layout.has_scale:
        return []
    scales = zip(layout.scale, layout.split(found.state.point).scale, strict=True)
    return [part.start for part, (log_variance,) in scales if log_variance < _COLLAPSED]


def _in_standard_errors(found: Maximum, step: Floats) -> Floats:
    """How far a step from `found` would move each of the user's parameters."""
    layout, point = found.likelihood.layout, found.state.point
    # Where a fit has run away, rounding can leave the metric indefinite and the step huge.
    with np.errstate(all="ignore"):
        jacobian = layout.jacobian(point)
        spread = jacobian @ found.metric.inverse[: layout.size, : layout.size]
        moved = layout.to_user(point + step) - layout.to_user(point)
        errors = np.abs(moved) / np.sqrt((spread * jacobian).sum(axis=1))
    return np.where(np.isnan(errors), 0.0, errors)


def _thin_data(found: Maximum, parameters: Sequence[Parameter]) -> list[str]:
    """Warn of designs that can converge quietly to numbers that mean little."""
    cohort, layout = found.likelihood.cohort, found.likelihood.layout
    notes = []
    for m, marker in enumerate(cohort.markers):
        if pooling.greatest(marker.products[0, 0].max()) <= 1:
            variance = layout.factor.start + layout.effects[m].start - layout.has_scale
            notes.append(
                f"No subject has two measurements of {cohort.structure.markers[m].response}, so "
                f"they cannot tell {parameters[layout.scale[m].start].name} from "
                f"{parameters[variance].name}, and the association depends on that split. Use the "
                "single value as a survival covariate instead."
            )
    for k, sets in enumerate(cohort.risk_sets, 1):
        own = [parameter.name for parameter in parameters if parameter.cause == k]
        if (n_events := pooling.total(len(sets.failed))) < _FEW_EVENTS * len(own):
            events, coefficients = counted(n_events, "event"), counted(len(own), "coefficient")
            notes.append(
                f"Cause {k} has {events} for {coefficients} "
                f"({', '.join(own)}), too few for their estimates and standard errors to be "
                "trusted. Give it fewer covariates, or merge it with another cause."
            )
    return notes


def _node_range(found: Maximum) -> tuple[int, int]:
    rule = found.likelihood.rule
    if isinstance(rule, FixedRule):
        return rule.order, rule.order
    orders = pooling.union(sorted({n for orders in found.state.orders for n in orders}))
    return (min(orders), max(orders)) if orders else (0, 0)
