"""From a cohort to its maximum: choose the start and the rule of integration."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.common.arrays import Floats
from jmstats.fitting.climbing import Climber, Log, Start
from jmstats.fitting.driver import Optimum, maximize
from jmstats.fitting.grids import Refiner
from jmstats.fitting.pseudo_adaptive import pseudo_adaptive_rule
from jmstats.fitting.second_look import SMALL, resumed, second_look
from jmstats.fitting.sizing import FIRST_TOL, first_rule, with_enough_points
from jmstats.fitting.start import carry_over
from jmstats.integration.rules import AdaptiveRule, Rule, StandardRule
from jmstats.likelihood.evaluation import Likelihood

_SETTLE_GRID_FROM = 1000  # subjects


@dataclass(frozen=True)
class Options:
    method: str
    quadpoint: int | None
    tol: float
    maxiter: int
    by_points: bool = False  # whether a product rule would be too large


def fit(
    likelihood: Likelihood,
    options: Options,
    log: Log,
    start: Floats | None = None,
    refine: Refiner | None = None,
) -> Optimum:
    """Maximise from the working parameters `start`, or else from a start of our own.

    A `start` with its log jumps is a point at which an earlier fit stopped. `refine` gives the same
    cohort on a finer grid of times, or None if its grid is exact.
    """
    n_subjects, tol = likelihood.cohort.n_subjects, options.tol
    layout = likelihood.layout
    in_hazards = layout.association_labels or layout.effects.has_frailty
    has_nodes = in_hazards or layout.markers_with_nodes or layout.has_no_short_cut
    if not has_nodes:  # with no integral to approximate, more cheap passes give a Cox fit's digits
        tol = max(tol * 1e-4, min(tol, 1e-7))
    adaptive = options.method == "adaptive" or not has_nodes
    rule: Rule = AdaptiveRule.within(tol, n_subjects, options.quadpoint if adaptive else None)
    if options.by_points:
        rule, tol = first_rule(options.quadpoint), max(tol, FIRST_TOL)
    climber = Climber(log, refine, tol)
    if start is None:
        first = climber.own_start(likelihood.with_rule(rule))
        # Settling the grid first saves passes on a coarse one, unless that costs as many itself.
        if not adaptive or (refine is not None and n_subjects > _SETTLE_GRID_FROM):
            first = Start.after(climber.climb(first, rough=True))
    elif len(start) > likelihood.layout.size:
        first = climber.on_fine_grid(Start.at(likelihood.with_rule(rule), start, near=False))
    else:
        # Estimates come from a checked rule. On a ridge a coarser one would lead away from them.
        rule = rule.careful() if n_subjects <= SMALL and layout.n_effects <= 3 else rule
        first = climber.start_at(likelihood.with_rule(rule), start)._replace(given=True)
        first = climber.on_fine_grid(first)
    if adaptive:
        end = climber.climb(resumed(climber, first) if first.given else first)
        end = second_look(climber, end)
        return with_enough_points(climber, end, options.tol) if options.by_points else end
    assert options.quadpoint is not None
    likelihood, point, fixed = first.likelihood, first.state.point, StandardRule(options.quadpoint)
    if options.method == "pseudo-adaptive":
        fixed = pseudo_adaptive_rule(likelihood, point, options.quadpoint)
    return climber.climb(Start.at(likelihood.with_rule(fixed), point)._replace(given=first.given))


def refit(source: Optimum, cohort: Cohort, tol: float, maxiter: int) -> Optimum | None:
    """Fit other subjects of the same study, from the maximum `source`; None if that fails."""
    if not all(len(sets.time) for sets in cohort.risk_sets):
        return None
    rule = source.likelihood.rule.for_sample(source.cohort, cohort, tol)
    likelihood = Likelihood(cohort, source.layout, rule, prior=source.likelihood.prior)
    point = carry_over(source.point, source.cohort, likelihood)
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
    state = likelihood.evaluate(optimum.point, posteriors=True)
    return replace(optimum, likelihood=likelihood, state=state, curvature=None)


def adaptive_maximum(optimum: Optimum) -> Optimum:
    """Go on from a fit by one of the paper's rules to about the true maximum."""
    start = with_adaptive_nodes(optimum)
    return maximize(start.likelihood, start.state, tol=0.01, maxiter=100, report=Log(0), rough=True)
