"""From a cohort to its maximum: the start, the rule of integration and the grid of times."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.common.arrays import Floats
from jmstats.errors import JointModelError
from jmstats.fitting.driver import Optimum, Step, maximize
from jmstats.fitting.em import breslow
from jmstats.fitting.grids import Refiner, regrid_by
from jmstats.fitting.limits import infinite_coefficients
from jmstats.fitting.pseudo_adaptive import pseudo_adaptive_rule
from jmstats.fitting.score_information import ScoreInformation
from jmstats.fitting.second_look import (
    SMALL,
    ObservedMetric,
    is_doubtful,
    measured,
    near_to,
    off_the_saddle,
    other_starts,
)
from jmstats.fitting.start import (
    carry_over,
    neutral_parameters,
    with_baselines,
    with_matching_baselines,
)
from jmstats.integration.rules import AdaptiveRule, StandardRule
from jmstats.likelihood.evaluation import Evaluation, Likelihood

_SUBSAMPLE_FROM = 6_000  # subjects; a larger fit starts from that of a subsample
_SUBSAMPLE_SHARE = 12
_SUBSAMPLE_EVENTS = 30  # of each cause, at least
_ROUGH_TOL = 1.0
_ROUGH_PASSES = 30
_MOST_GRID_REFINEMENTS = 5
_BRESLOW_STEPS = 4
_SCOUT_TOL, _SCOUT_PASSES = 0.03, 50  # of a search from another start
_FIRST_SCOUTS, _EASY_CLIMB = 4, 20  # starts, and passes
_FINALISTS, _FINALIST_PASSES = 2, 150  # of those that are followed to their end
_HIGHER = 0.005  # log-likelihood; maxima that differ by less are as good as equal
_MOST_CONFIRMATIONS, _NEWTON_PASSES = 4, 15


@dataclass(frozen=True)
class Options:
    method: str
    quadpoint: int | None
    tol: float
    maxiter: int


class _Start(NamedTuple):
    likelihood: Likelihood
    state: Evaluation
    near: bool  # to the maximum
    metric: ScoreInformation | None = None  # of a search that ended here
    given: bool = False  # by the user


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


def fit(
    likelihood: Likelihood,
    options: Options,
    log: Log,
    start: Floats | None = None,
    refine: Refiner | None = None,
) -> Optimum:
    """Maximise from the working parameters `start`, or else from a start of our own.

    `refine` gives the same cohort on a finer grid of times, or None if its grid is exact.
    """
    cohort = likelihood.cohort
    adaptive = options.method == "adaptive" or not cohort.structure.associations
    # With no integral to approximate, a few more cheap passes give the digits of a Cox fit.
    tol = (
        options.tol
        if cohort.structure.associations
        else max(options.tol * 1e-4, min(options.tol, 1e-7))
    )
    least = options.quadpoint if adaptive else None
    adaptive_rule = AdaptiveRule.within(tol, cohort.n_subjects, least)
    if start is not None and cohort.n_subjects <= SMALL and likelihood.layout.n_effects <= 3:
        # Estimates come from a checked rule. On a ridge a coarser one would lead away from them.
        adaptive_rule = replace(adaptive_rule, extra=1)
    likelihood = likelihood.with_rule(adaptive_rule)

    if start is None:
        first = _own_start(likelihood, refine)
    else:
        first = _at(likelihood, start, refine)._replace(given=True)
    if start is None and (not adaptive or refine is not None):
        optimum = _climb(first, log, refine, tol, rough=True)
        first = _Start(optimum.likelihood, optimum.state, True, optimum.metric)
    elif start is not None:
        first = _on_fine_grid(first, refine, tol)
    if not adaptive:
        assert options.quadpoint is not None
        rule = StandardRule(options.quadpoint)
        if options.method == "pseudo-adaptive":
            rule = pseudo_adaptive_rule(first.likelihood, first.state.point, options.quadpoint)
        likelihood = first.likelihood.with_rule(rule)
        state = _finite(likelihood, first.state.point)
        return _climb(_Start(likelihood, state, True, given=first.given), log, refine, tol)
    optimum = _climb(_resumed(first, log, refine, tol) if first.given else first, log, refine, tol)
    if is_doubtful(optimum, log.steps):
        optimum = _confirmed(_highest(optimum, log, refine, tol), log, refine, tol)
    return optimum


def _resumed(start: _Start, log: Log, refine: Refiner | None, tol: float) -> _Start:
    """Fit the baselines to given parameters. Close to an awkward maximum, measure its curvature,
    which the search would take many steps to learn."""
    optimum = maximize(
        start.likelihood,
        start.state,
        tol=tol,
        maxiter=log.passes_left,
        report=log,
        given=True,
        checked=True,
        regrid=regrid_by(refine),
        until=lambda _: True,
    )
    metric = optimum.metric
    awkward = optimum.distance < _SCOUT_TOL and is_doubtful(optimum, ())
    if awkward and (curvature := measured(optimum)) is not None:
        metric = ObservedMetric.of(metric, curvature)
    return _Start(optimum.likelihood, optimum.state, True, metric)


def _highest(optimum: Optimum, log: Log, refine: Refiner | None, tol: float) -> Optimum:
    """Climb from other starts. The passes of one that ends higher are added to `log`."""
    n_subjects, rule = optimum.likelihood.n_subjects, optimum.likelihood.rule
    rough = optimum.likelihood.with_rule(AdaptiveRule.within(_SCOUT_TOL / 3, n_subjects))
    height, arrived = rough.evaluate(optimum.state.point).llf, near_to(optimum)
    ends, n_back = [], 0
    for number, parameters in enumerate(other_starts(optimum)):
        if number == n_back == _FIRST_SCOUTS and len(log.steps) <= _EASY_CLIMB:
            break  # all came back, and nothing was hard
        passes = Log(_SCOUT_PASSES)
        with suppress(JointModelError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            first = _at(rough, parameters, refine)
            end = maximize(
                first.likelihood,
                first.state,
                tol=_SCOUT_TOL,
                maxiter=passes.maxiter,
                report=passes,
                rough=True,
                regrid=regrid_by(refine),
                until=arrived,
            )
            if arrived(end.state.point):
                n_back += 1
            elif end.state.llf > height - _SCOUT_TOL:
                ends.append((end, passes))

    best, runaway, steps = optimum, None, []
    for end, passes in sorted(ends, key=lambda pair: -pair[0].state.llf)[:_FINALISTS]:
        if near_to(best)(end.state.point) or (
            best is not optimum and end.state.llf < best.state.llf - 1
        ):
            continue
        passes.maxiter = min(log.passes_left, _FINALIST_PASSES)
        with suppress(JointModelError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            likelihood = end.likelihood.with_rule(rule.unrefined())
            first = _Start(likelihood, _finite(likelihood, end.state.point), True)
            end = _climb(first, passes, refine, tol)
            if end.state.llf < best.state.llf + (-_HIGHER if best.stopped else _HIGHER):
                continue
            if not end.stopped and set(infinite_coefficients(end)) <= set(
                infinite_coefficients(optimum)
            ):
                best, steps = end, passes.steps
            elif runaway is None and end.state.llf > optimum.state.llf + _HIGHER:
                runaway = end
    for number, step in enumerate(steps):
        log(step if number else replace(step, kind="other start"))
    if runaway and not best.stopped and runaway.state.llf > best.state.llf + _HIGHER:
        return replace(best, rival=runaway)
    return best if best is optimum or optimum.stopped else replace(best, rival=optimum)


def _confirmed(optimum: Optimum, log: Log, refine: Refiner | None, tol: float) -> Optimum:
    """Go on by Newton's steps, until the observed curvature too says that the maximum is near."""
    rival = optimum.rival
    for rounds in range(_MOST_CONFIRMATIONS + 1):
        if optimum.stopped not in (None, "stalled") or (curvature := measured(optimum)) is None:
            break
        newton = ObservedMetric.of(optimum.metric, curvature)
        step = newton.solve(optimum.state.gradient)
        rise = abs(float(step @ optimum.state.gradient))
        distance = max(newton.length(step, padded=False), math.sqrt(rise))
        higher = off_the_saddle(optimum, curvature)
        last = rounds == _MOST_CONFIRMATIONS or log.passes_left <= 0
        if last or (higher is None and distance < tol / 2):
            stopped = None if distance < tol else "stalled" if log.passes_left > 0 else "maxiter"
            optimum = replace(optimum, curvature=curvature, distance=distance, stopped=stopped)
            break
        if higher is not None:
            first = _Start(optimum.likelihood, _finite(optimum.likelihood, higher), True)
            optimum = _climb(first, log, refine, tol)
            continue
        optimum = maximize(
            optimum.likelihood,
            optimum.state,
            tol=tol / 4,
            maxiter=min(log.passes_left, _NEWTON_PASSES),
            report=log,
            near=True,
            checked=True,
            metric=newton,
        )
        optimum = replace(optimum, stopped=None)  # the next round judges it
    return replace(optimum, rival=rival)


def _climb(
    first: _Start, log: Log, refine: Refiner | None, tol: float, rough: bool = False
) -> Optimum:
    """Maximise, on finer grids of times for as long as those move the estimates by `tol`."""
    for _ in range(_MOST_GRID_REFINEMENTS):
        optimum = maximize(
            first.likelihood,
            first.state,
            tol=_ROUGH_TOL if rough else tol,
            maxiter=min(log.passes_left, _ROUGH_PASSES) if rough else log.passes_left,
            report=log,
            near=first.near,
            given=first.given,
            rough=rough,
            metric=first.metric,
            regrid=regrid_by(refine),
        )
        if optimum.stopped == "maxiter" and log.passes_left <= 0:
            return optimum
        here = _Start(optimum.likelihood, optimum.state, True, optimum.metric)
        first, shift = _halved(here, refine, optimum.metric)
        if shift < tol:
            return optimum
        if not np.isfinite(shift):
            break
        unchecked = first.likelihood.with_rule(first.likelihood.rule.unrefined())
        first = first._replace(likelihood=unchecked)
    return replace(optimum, stopped="grid", distance=shift)


def _halved(
    start: _Start, refine: Refiner | None, metric: ScoreInformation
) -> tuple[_Start, float]:
    """The same start with every panel of times halved, and how far that moves the maximum."""
    finer = refine(start.likelihood.cohort) if refine else None
    if finer is None:
        return start, 0.0
    likelihood = replace(start.likelihood, cohort=finer)
    state = likelihood.evaluate(start.state.point, start.state, adapt=False)
    shift = metric.length(metric.solve(state.gradient - start.state.gradient))
    return start._replace(likelihood=likelihood, state=state), shift


def _on_fine_grid(start: _Start, refine: Refiner | None, tol: float) -> _Start:
    """Settle the grid before a start that may be the maximum is moved by a coarse one."""
    if refine is None:
        return start
    metric = ScoreInformation.at(start.likelihood, start.state)
    for _ in range(_MOST_GRID_REFINEMENTS):
        finer, shift = _halved(start, refine, metric)
        if not tol <= shift < np.inf:
            break
        start = finer
    return start


def refit(source: Optimum, cohort: Cohort, tol: float, maxiter: int) -> Optimum | None:
    """Fit other subjects of the same study, from the maximum `source`; None if that fails."""
    if not all(len(sets.time) for sets in cohort.risk_sets):
        return None
    subjects = np.argsort(source.likelihood.cohort.origin)[cohort.origin]
    rule = source.likelihood.rule.for_sample(subjects, tol)
    likelihood = Likelihood(cohort, source.likelihood.layout, rule)
    point = carry_over(source.state.point, source.likelihood.cohort, likelihood)
    state = likelihood.evaluate(point, posteriors=True)
    if not np.isfinite(state.llf):
        return None
    optimum = maximize(likelihood, state, tol=tol, maxiter=maxiter, report=Log(maxiter), near=True)
    return None if optimum.stopped else optimum


def with_adaptive_nodes(optimum: Optimum) -> Optimum:
    """The same estimates under the adaptive rule, to judge another or take a second derivative.

    Nodes that stay in place resist any move of β. That false curvature can halve a standard error
    even where the estimates are close to the maximum.
    """
    rule = optimum.likelihood.rule.converged(optimum.likelihood.n_subjects)
    if rule is optimum.likelihood.rule:
        return optimum
    likelihood = optimum.likelihood.with_rule(rule)
    state = likelihood.evaluate(optimum.state.point, posteriors=True)
    return replace(optimum, likelihood=likelihood, state=state, curvature=None)


def adaptive_maximum(optimum: Optimum) -> Optimum:
    """Go on from a fit by one of the paper's rules to about the true maximum."""
    start = with_adaptive_nodes(optimum)
    return maximize(start.likelihood, start.state, tol=0.01, maxiter=100, report=Log(0), rough=True)


def _own_start(likelihood: Likelihood, refine: Refiner | None) -> _Start:
    """Make the first pass: at a subsample's estimate if the cohort is large."""
    cohort = likelihood.cohort
    if cohort.n_subjects >= _SUBSAMPLE_FROM:
        # Subjects are sorted by time, so every so many of them cover the follow-up evenly.
        chosen = np.arange(cohort.n_subjects - 1, -1, -_SUBSAMPLE_SHARE)[::-1]
        sample, grids = cohort.take(chosen), [cohort]

        def refine_both(_: Cohort, panels: tuple[int, ...] | None = None) -> Cohort | None:
            if refine is None or (finer := refine(grids[0], panels=panels)) is None:
                return None
            grids[0] = finer
            return finer.take(chosen)

        if all(len(sets.failed) >= _SUBSAMPLE_EVENTS for sets in sample.risk_sets):
            small = replace(
                likelihood, cohort=sample, rule=AdaptiveRule.within(0.03, sample.n_subjects)
            )
            first = _own_start(small, refine and refine_both)
            optimum = maximize(
                first.likelihood,
                first.state,
                tol=_ROUGH_TOL,
                maxiter=_ROUGH_PASSES,
                report=Log(0),
                near=first.near,
                rough=True,
                regrid=regrid_by(refine and refine_both),
            )
            if not optimum.stopped:
                whole = replace(likelihood, cohort=grids[0]) if refine else likelihood
                state = whole.evaluate(
                    carry_over(optimum.state.point, sample, whole), posteriors=True
                )
                if np.isfinite(state.llf):
                    return _Start(*_steady(whole, state, refine), True)
    neutral = with_baselines(likelihood, neutral_parameters(likelihood))
    return _Start(likelihood, _finite(likelihood, neutral), False)


def _at(likelihood: Likelihood, parameters: Floats, refine: Refiner | None) -> _Start:
    """Make the first pass at given parameters, with baselines and a grid that suit them."""
    point = with_matching_baselines(likelihood, parameters)
    for _ in range(_BRESLOW_STEPS):
        likelihood, state = _steady(likelihood, likelihood.evaluate(point, posteriors=True), refine)
        if not np.isfinite(state.llf):
            raise unusable_start()
        point = breslow(likelihood, state)
    return _Start(likelihood, state, False)


def _steady(
    likelihood: Likelihood, state: Evaluation, refine: Refiner | None
) -> tuple[Likelihood, Evaluation]:
    """The same pass, on a grid of times that can follow its hazards."""
    regrid = regrid_by(refine)
    return (regrid and regrid(likelihood, state)) or (likelihood, state)


def _finite(likelihood: Likelihood, point: Floats) -> Evaluation:
    state = likelihood.evaluate(point, posteriors=True)
    if not np.isfinite(state.llf):
        raise unusable_start()
    return state


def unusable_start() -> JointModelError:
    return JointModelError(
        "The likelihood cannot be computed at the starting values. Leave out start_params if "
        "you gave them, and look for extreme values in the covariates and offsets."
    )
