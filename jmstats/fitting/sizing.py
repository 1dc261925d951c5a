"""Choose the number of quasi-random points, by how far a second set would move the estimates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jmstats.fitting.climbing import Climber, Start
from jmstats.fitting.driver import Optimum, Step, in_standard_errors
from jmstats.integration.rules import FEWEST_POINTS, MOST_SOBOL_POINTS, QuasiRandomRule
from jmstats.submodels.model import Submodels

FIRST_TOL = 0.05  # standard errors; the first points are not much better
_FEW_DIMENSIONS = 6
_RATE = 0.7  # the power of the number of points by which the error falls
_MOST_GROWTH = 16


def first_rule(least: int | None) -> QuasiRandomRule:
    return QuasiRandomRule(max(FEWEST_POINTS, 2 ** int(np.ceil(np.log2(least or 1)))))


def _allowed_error(tol: float, model: Submodels) -> float:
    """In standard errors, of any one estimate. More is allowed where points gain slowly."""
    is_easy = model.n_effects <= _FEW_DIMENSIONS and not model.effects.n_of_families
    return tol * (5 if is_easy else 20)


def with_enough_points(climber: Climber, optimum: Optimum, tol: float) -> Optimum:
    """Go on from a maximum under the first points, with more until the error is within bounds."""
    allowed, rival = _allowed_error(tol, optimum.layout), optimum.rival
    while not optimum.stopped:
        rule, error = optimum.likelihood.rule, _error(climber, optimum)
        assert isinstance(rule, QuasiRandomRule)
        optimum = replace(optimum, point_error=error, rival=rival)
        start, is_enough = (
            Start.after(optimum),
            not error > allowed or rule.n_points >= MOST_SOBOL_POINTS,
        )
        if is_enough and optimum.distance < max(allowed, error) / 2:
            break
        if not is_enough:
            growth = min(2 ** int(np.ceil(np.log2(error / allowed) / _RATE)), _MOST_GROWTH)
            finer = replace(rule, n_points=min(rule.n_points * growth, MOST_SOBOL_POINTS))
            likelihood, error = start.likelihood.with_rule(finer), error / growth**_RATE
            state = likelihood.evaluate(optimum.point, optimum.state, posteriors=True)
            climber.log(Step("points", state.llf, np.nan), state.point)
            start = start._replace(likelihood=likelihood, state=state)
        optimum = replace(climber, tol=max(allowed, error) / 2).climb(start)
    return optimum


def _error(climber: Climber, optimum: Optimum) -> float:
    """The largest error of an estimate, in its standard errors."""
    likelihood, state, rule = optimum.likelihood, optimum.state, optimum.likelihood.rule
    assert isinstance(rule, QuasiRandomRule)
    other = likelihood.with_rule(replace(rule, series=1)).evaluate(state.point, state, adapt=False)
    climber.log(Step("check", other.llf, np.nan), None)
    # Both sets err, each on its own.
    shift = optimum.metric.solve(other.gradient - state.gradient) / np.sqrt(2)
    return float(in_standard_errors(optimum, shift).max())
