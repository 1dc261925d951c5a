"""From a cohort to its maximum: the start, the rule of integration and the grid of times."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jmstats.arrays import Floats
from jmstats.core.driver import Maximum, Step, maximize
from jmstats.core.estep import FixedRule, Likelihood, Pass
from jmstats.core.metric import Metric
from jmstats.core.mstep import breslow
from jmstats.core.pseudo_adaptive import pseudo_adaptive_rule
from jmstats.core.quadrature import LADDER, Accuracy
from jmstats.core.start import carry_over, neutral_parameters, with_baselines
from jmstats.data.cohort import Cohort
from jmstats.errors import JointModelError

_SUBSAMPLE_FROM = 6_000  # subjects; a larger fit starts from that of a subsample
_SUBSAMPLE_SHARE = 12
_SUBSAMPLE_EVENTS = 30  # of each cause, at least
_ROUGH_TOL = 1.0
_ROUGH_PASSES = 30
_MOST_GRID_REFINEMENTS = 5
_GRID_TRUST = 3.0  # standard errors; a fit that a finer grid moves further is started afresh

Refiner = Callable[[Cohort], Cohort | None]


@dataclass(frozen=True)
class Options:
    method: str
    quadpoint: int | None
    tol: float
    maxiter: int


class _Start(NamedTuple):
    state: Pass
    near: bool  # to the maximum
    metric: Metric | None = None  # of a search that ended here


class Log:
    """The passes made over the whole cohort, which count against `maxiter`."""

    def __init__(self, maxiter: int, listener: Callable[[Step], None] | None = None) -> None:
        self.maxiter, self.listener = maxiter, listener
        self.steps: list[Step] = []

    def __call__(self, step: Step) -> None:
        self.steps.append(step)
        if self.listener is not None:
            self.listener(step)

    @property
    def passes_left(self) -> int:
        return self.maxiter - len(self.steps)


def accuracy_for(n_subjects: int, tol: float, least: int | None = None) -> Accuracy:
    """Errors of one sign add up over n subjects, while a standard error shrinks only as √n."""
    error = np.clip(8 * tol / np.sqrt(n_subjects), 1e-11, 1e-2)
    return Accuracy(float(2.0 ** np.round(np.log2(error))), least or LADDER[0])


def fit(
    likelihood: Likelihood,
    options: Options,
    log: Log,
    start: Floats | None = None,
    refine: Refiner | None = None,
) -> Maximum:
    """Maximise from the working parameters `start`, or else from a start of our own.

    `refine` gives the same cohort on a finer grid of times, or None if its grid is exact.
    """
    cohort = likelihood.cohort
    adaptive = options.method == "adaptive" or not cohort.structure.links
    # With no integral to approximate, a few more cheap passes give the digits of a Cox fit.
    tol = options.tol if cohort.structure.links else max(options.tol * 1e-4, min(options.tol, 1e-7))
    least = options.quadpoint if adaptive else None
    likelihood = likelihood.with_rule(accuracy_for(cohort.n_subjects, tol, least))

    first = _own_start(likelihood) if start is None else _Start(_at(likelihood, start), False)
    if not adaptive or refine is not None:
        found = _climb(likelihood, first, log, refine, tol, rough=True)
        likelihood, first = found.likelihood, _Start(found.state, True, found.metric)
    if not adaptive:
        assert options.quadpoint is not None
        rule = FixedRule(options.quadpoint)
        if options.method == "pseudo-adaptive":
            rule = pseudo_adaptive_rule(likelihood, first.state.point, options.quadpoint)
        likelihood = likelihood.with_rule(rule)
        first = _Start(_finite(likelihood, first.state.point), True)
    return _climb(likelihood, first, log, refine, tol)


def _climb(
    likelihood: Likelihood,
    first: _Start,
    log: Log,
    refine: Refiner | None,
    tol: float,
    rough: bool = False,
) -> Maximum:
    """Maximise, on finer grids of times for as long as those move the estimates by `tol`."""
    for _ in range(_MOST_GRID_REFINEMENTS):
        found = maximize(
            likelihood,
            first.state,
            tol=_ROUGH_TOL if rough else tol,
            maxiter=min(log.passes_left, _ROUGH_PASSES) if rough else log.passes_left,
            report=log,
            near=first.near,
            rough=rough,
            metric=first.metric,
        )
        finer = refine(likelihood.cohort) if refine else None
        if finer is None:
            return found
        on_finer = replace(found.likelihood, cohort=finer)
        state = on_finer.evaluate(found.state.point, found.state, adapt=False)
        shift = found.metric.length(found.metric.solve(state.gradient - found.state.gradient))
        if shift < tol or (found.stopped == "maxiter" and log.passes_left <= 0):
            return found
        likelihood = replace(likelihood, cohort=finer)
        first = _Start(state, True, found.metric) if shift < _GRID_TRUST else _own_start(likelihood)
    return replace(found, stopped="grid", distance=shift)


def refit(source: Maximum, cohort: Cohort, tol: float, maxiter: int) -> Maximum | None:
    """Fit other subjects of the same study, from the maximum `source`; None if that fails."""
    if not all(len(sets.time) for sets in cohort.risk_sets):
        return None
    rule = source.likelihood.rule
    if isinstance(rule, Accuracy):
        rule = replace(accuracy_for(cohort.n_subjects, tol), least=rule.least)
    elif rule.centre is not None and rule.root is not None:
        rows = np.argsort(source.likelihood.cohort.origin)[cohort.origin]
        rule = FixedRule(rule.order, rule.centre[:, rows], rule.root[..., rows])
    likelihood = Likelihood(cohort, source.likelihood.layout, rule)
    point = carry_over(source.state.point, source.likelihood.cohort, likelihood)
    state = likelihood.evaluate(point, detail=True)
    if not np.isfinite(state.llf):
        return None
    found = maximize(likelihood, state, tol=tol, maxiter=maxiter, report=Log(maxiter), near=True)
    return None if found.stopped else found


def with_adaptive_nodes(found: Maximum) -> Maximum:
    """The same estimates under the adaptive rule, to judge another or take a second derivative.

    Nodes that stay in place resist any move of β. That false curvature can halve a standard error
    even where the estimates are close to the maximum.
    """
    if not isinstance(found.likelihood.rule, FixedRule):
        return found
    likelihood = found.likelihood.with_rule(accuracy_for(found.likelihood.cohort.n_subjects, 1e-3))
    state = likelihood.evaluate(found.state.point, detail=True)
    return replace(found, likelihood=likelihood, state=state, curvature=None)


def adaptive_maximum(found: Maximum) -> Maximum:
    """Go on from a fit by one of the paper's rules to about the true maximum."""
    start = with_adaptive_nodes(found)
    return maximize(start.likelihood, start.state, tol=0.01, maxiter=100, report=Log(0), rough=True)


def _own_start(likelihood: Likelihood) -> _Start:
    """Make the first pass: at a subsample's estimate if the cohort is large."""
    cohort = likelihood.cohort
    if cohort.n_subjects >= _SUBSAMPLE_FROM:
        # Subjects are sorted by time, so every so many of them cover the follow-up evenly.
        sample = cohort.take(np.arange(cohort.n_subjects - 1, -1, -_SUBSAMPLE_SHARE)[::-1])
        if all(len(sets.failed) >= _SUBSAMPLE_EVENTS for sets in sample.risk_sets):
            small = replace(likelihood, cohort=sample, rule=accuracy_for(sample.n_subjects, 0.03))
            state, near, _ = _own_start(small)
            found = maximize(
                small,
                state,
                tol=_ROUGH_TOL,
                maxiter=_ROUGH_PASSES,
                report=Log(0),
                near=near,
                rough=True,
            )
            if not found.stopped:
                point = carry_over(found.state.point, sample, likelihood)
                state = likelihood.evaluate(point, detail=True)
                if np.isfinite(state.llf):
                    return _Start(state, True)
    neutral = with_baselines(likelihood, neutral_parameters(likelihood))
    return _Start(_finite(likelihood, neutral), False)


def _at(likelihood: Likelihood, parameters: Floats) -> Pass:
    """Make the first pass at given parameters, with baselines that suit them."""
    state = _finite(likelihood, with_baselines(likelihood, parameters))
    for _ in range(3):
        state = _finite(likelihood, breslow(likelihood, state))
    return state


def _finite(likelihood: Likelihood, point: Floats) -> Pass:
    state = likelihood.evaluate(point, detail=True)
    if not np.isfinite(state.llf):
        raise unusable_start()
    return state


def unusable_start() -> JointModelError:
    return JointModelError(
        "The likelihood cannot be computed at the starting values. Leave out start_params if "
        "you gave them, and look for extreme values in the covariates and offsets."
    )
