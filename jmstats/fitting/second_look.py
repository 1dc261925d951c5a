"""Where a fit is small or awkward, confirm its maximum by the true curvature, and seek a higher.

The driver's guess of the curvature holds in a large cohort under a fair model. Elsewhere it can
stop short on a ridge, or on a saddle, and the likelihood may have several maxima.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.common.arrays import Floats
from jmstats.errors import JointModelError
from jmstats.fitting.climbing import Climber, Log, Start
from jmstats.fitting.curvature import observed_curvature
from jmstats.fitting.driver import Optimum, Step
from jmstats.fitting.identification import compared_events
from jmstats.fitting.limits import NO_INFORMATION, find_limits, infinite_coefficients
from jmstats.fitting.score_information import ScoreInformation
from jmstats.fitting.start import neutral_parameters
from jmstats.integration.visit_terms import VISIT_COST
from jmstats.likelihood.part import Part
from jmstats.likelihood.profile import ProfileInformation
from jmstats.submodels.layout import Layout

SMALL = 200  # subjects
_FEW_EVENTS = 5  # for each coefficient of a cause, and each further stratum
_USUAL_STEPS = 30
_DOMINANT = 0.7  # one subject's share of the information about σ², the mark of a gross outlier
_MOST_STARTS = 12
_PASSES_A_START = 25
_BUDGET = 3e8  # evaluations of a hazard at a node, for the starts and again for the curvature
_SAME = 0.5  # standard errors; a search that comes this close to a maximum will end in it
_SCOUT_TOL, _SCOUT_PASSES = 0.03, 50  # of a search from another start
_FIRST_SCOUTS, _EASY_CLIMB = 4, 20  # starts, and passes
_FINALISTS, _FINALIST_PASSES = 2, 150  # of those that are followed to their end
_HIGHER = 0.005  # log-likelihood; maxima that differ by less are as good as equal
_HIGHER_IF_NOISY = 0.1
_MOST_CONFIRMATIONS, _NEWTON_PASSES = 4, 15


def second_look(climber: Climber, optimum: Optimum) -> Optimum:
    if not _is_doubtful(optimum, climber.log.steps):
        return optimum
    highest = _highest(climber, optimum)
    return replace(_confirmed(climber, highest), rival=highest.rival)


def resumed(climber: Climber, start: Start) -> Start:
    """Fit the baselines to given parameters.

    Close to an awkward maximum, measure its curvature, which a search takes many steps to learn.
    """
    optimum = climber.search(start, checked=True, until=lambda _: True)
    awkward = optimum.distance < _SCOUT_TOL and _is_doubtful(optimum, ())
    if awkward and (curvature := _measured(optimum)) is not None:
        optimum = replace(optimum, metric=ObservedMetric.of(optimum.metric, curvature))
    return Start.after(optimum)


def _highest(climber: Climber, optimum: Optimum) -> Optimum:
    """Climb from other starts. The passes of one that ends higher are added to the log."""
    log, likelihood = climber.log, optimum.likelihood
    rough = likelihood.with_rule(likelihood.rule.rough(_SCOUT_TOL / 3, likelihood.n_subjects))
    height, arrived = rough.evaluate(optimum.point).llf, _near_to(optimum)
    ends, n_back = [], 0
    for number, parameters in enumerate(_other_starts(optimum)):
        if number == n_back == _FIRST_SCOUTS and len(log.steps) <= _EASY_CLIMB:
            break  # all came back, and nothing was hard
        scout = replace(climber, log=Log(_SCOUT_PASSES))
        with suppress(JointModelError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            first = scout.start_at(rough, parameters)
            end = scout.search(first, tol=_SCOUT_TOL, rough=True, until=arrived)
            if arrived(end.point):
                n_back += 1
            elif end.state.llf > height - _SCOUT_TOL:
                ends.append((end, scout))

    best, runaway, steps = optimum, None, []
    higher = _HIGHER_IF_NOISY if likelihood.rule.is_noisy else _HIGHER
    for end, scout in sorted(ends, key=lambda pair: -pair[0].state.llf)[:_FINALISTS]:
        is_beaten = best is not optimum and end.state.llf < best.state.llf - 1
        if is_beaten or _near_to(best)(end.point):
            continue
        scout.log.maxiter = min(log.passes_left, _FINALIST_PASSES)
        with suppress(JointModelError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            fine = end.likelihood.with_rule(likelihood.rule.unrefined())
            end = scout.climb(Start.at(fine, end.point))
            if end.state.llf < best.state.llf + (-higher if best.stopped else higher):
                continue
            known = set(infinite_coefficients(optimum))
            if not end.stopped and known.issuperset(infinite_coefficients(end)):
                best, steps = end, scout.log.steps
            elif runaway is None and end.state.llf > optimum.state.llf + higher:
                runaway = end
    for number, step in enumerate(steps):
        log(step if number else replace(step, kind="other start"))
    if runaway and not best.stopped and runaway.state.llf > best.state.llf + higher:
        return replace(best, rival=runaway)
    return best if best is optimum or optimum.stopped else replace(best, rival=optimum)


def _confirmed(climber: Climber, optimum: Optimum) -> Optimum:
    """Go on by Newton's steps, until the observed curvature too says that the maximum is near."""
    log, tol = climber.log, climber.tol
    for rounds in range(_MOST_CONFIRMATIONS + 1):
        if optimum.stopped not in (None, "stalled") or (curvature := _measured(optimum)) is None:
            break
        newton = ObservedMetric.of(optimum.metric, curvature)
        step = newton.solve(optimum.state.gradient)
        rise = abs(float(step @ optimum.state.gradient))
        distance = max(newton.length(step, padded=False), math.sqrt(rise))
        higher = _off_the_saddle(optimum, curvature)
        last = rounds == _MOST_CONFIRMATIONS or log.passes_left <= 0
        if last or (higher is None and distance < tol / 2):
            stopped = None if distance < tol else "stalled" if log.passes_left > 0 else "maxiter"
            return replace(optimum, curvature=curvature, distance=distance, stopped=stopped)
        if higher is not None:
            optimum = climber.climb(Start.at(optimum.likelihood, higher))
        else:
            here = Start.after(optimum)._replace(metric=newton, secants=None)
            optimum = climber.search(here, _NEWTON_PASSES, tol=tol / 4, checked=True, regrid=None)
            optimum = replace(optimum, stopped=None)  # the next round judges it
    return optimum


def _is_doubtful(optimum: Optimum, steps: Sequence[Step]) -> bool:
    """Whether the data are thin or wild, the way up was hard, or it ended at a limit."""
    cohort, layout = optimum.cohort, optimum.layout
    if optimum.stopped == "maxiter" or not np.isfinite(optimum.state.llf):
        return False
    if _affordable_passes(optimum) < _PASSES_A_START:
        return False
    limits = find_limits(optimum)
    if limits.inseparable or (optimum.stopped and (limits.infinite or limits.zero)):
        return False  # there is no one maximum to look for
    if cohort.n_subjects <= SMALL or len(steps) > _USUAL_STEPS or optimum.stopped:
        return True
    for cause, hazard in enumerate(cohort.hazards):
        of_baseline = max(len(hazard.offset_centre), len(np.r_[layout.places.baseline[cause]]))
        unknowns = len(layout.places.of_cause(cause)) + of_baseline - 1
        if compared_events(cohort, cause) < _FEW_EVENTS * unknowns:
            return True
    by_part = cohort.gather(optimum.likelihood.map(_squared_variance_scores, optimum.state))
    largest, sums = np.swapaxes(by_part, 0, 1)
    if np.any(largest.max(axis=0) > _DOMINANT * sums.sum(axis=0)):
        return True
    return bool(limits.zero or limits.dependent or limits.unidentified)


def _squared_variance_scores(part: Part) -> tuple[Floats, Floats]:
    """The greatest and the sum, for each residual variance or what takes its place."""
    pairs = zip(part.layout.places.family, part.layout.families, strict=True)
    own = [place.start for place, family in pairs if place.stop and not family.has_grades]
    squares = part.posteriors.scores[own] ** 2
    return squares.max(axis=1), squares.sum(axis=1)


def _affordable_passes(optimum: Optimum) -> float:
    """Count the work from the model's sizes, so that no result depends on a clock."""
    likelihood, orders = optimum.likelihood, optimum.state.orders
    n_causes, designs = optimum.layout.n_causes, optimum.cohort.association_designs
    n_times = len(designs.grid.nodes) if designs else 1
    nodes = min(map(math.prod, orders), default=1) * (4 if len(orders) > 1 else 1)
    if optimum.layout.markers_with_nodes:  # whose subjects differ far more in their nodes
        nodes = max(nodes, int(np.median(list(map(math.prod, orders)))))
    q = likelihood.layout.n_effects
    work = (nodes + 5 * q) * (n_causes * n_times + 2) + 2 * q**3 + 100
    of_visits = optimum.cohort.total(_visits_at_nodes, optimum.layout.markers_with_nodes)
    return float(_BUDGET / (work * likelihood.n_subjects + VISIT_COST * nodes * of_visits))


def _visits_at_nodes(part: Cohort, markers: list[int]) -> float:
    return float(sum(part.markers[m].counts.sum() for m in markers))


def _other_starts(optimum: Optimum) -> Iterator[Floats]:
    """Working parameters that differ in the associations, and in how the variance is split.

    They are the same for any order of the rows and any units, as the working units are.
    """
    likelihood, layout = optimum.likelihood, optimum.layout
    rng = np.random.default_rng(0)
    places, (rows, columns) = layout.places, layout.effects.pairs
    count = min(_MOST_STARTS, int(_affordable_passes(optimum) // _PASSES_A_START))
    for number in range(count if places.association.size else min(count, 4)):
        if number % 2 == 0:  # in pairs of opposite signs
            association = rng.standard_normal(places.association.shape)
            below = rng.standard_normal(len(rows))
        association, below = -association, -below
        start = neutral_parameters(likelihood)
        if number % 4 < 2:
            start = with_positive_diagonal(layout, optimum.point)[: layout.size]
            start[np.r_[places.hazard]] = 0.0
        sds = np.linalg.norm(layout.split(start).factor, axis=1)[layout.effects.free[0]]
        if number >= 2:
            sds *= np.exp(0.7 * rng.standard_normal(layout.n_effects))[rows]
            start[places.factor] = sds * np.where(rows == columns, 0.8, 0.6 * below)
            start[places.logged] += rng.standard_normal(len(places.logged))
        start[places.association] = association * (0.7 + 0.15 * number)
        yield start


def with_positive_diagonal(layout: Layout, point: Floats) -> Floats:
    """The same model as `point`: each u and its loadings may change sign together."""
    working, point = layout.split(point), point.copy()
    signs = np.where(np.diag(working.factor[layout.effects.order]) < 0, -1.0, 1.0)
    point[layout.places.factor] = (working.factor * signs)[layout.effects.free]
    point[layout.places.loadings] *= signs[layout.effects.shared]
    point[layout.frailty_coefficients] *= signs[-1]
    return point


def _near_to(optimum: Optimum) -> Callable[[Floats], bool]:
    """A test of whether a point has all but reached a known maximum."""
    layout = optimum.layout
    known = with_positive_diagonal(layout, optimum.point)
    return lambda point: (
        optimum.metric.length(with_positive_diagonal(layout, point) - known) < _SAME
    )


@dataclass(frozen=True)
class ObservedMetric(ScoreInformation):
    """A metric whose `solve` gives Newton's step, but for directions in which all is flat."""

    directions: Floats  # (D, P + event times) of unit curvature, the baselines at their maximum
    on_baselines: ScoreInformation

    @classmethod
    def of(cls, metric: ScoreInformation, curvature: ProfileInformation) -> ObservedMetric:
        values, vectors = np.linalg.eigh(curvature.information)
        kept = np.abs(values) > NO_INFORMATION
        unit = (vectors[:, kept] / np.sqrt(np.abs(values[kept]))).T
        directions = np.hstack([unit, unit @ curvature.response])
        plain = metric.shapes, metric.information, metric.inverse, metric.padding
        return cls(*plain, directions, metric.given_parameters())

    def given_parameters(self) -> ScoreInformation:
        return self.on_baselines

    def solve(self, gradient: Floats) -> Floats:
        return self.on_baselines.solve(gradient) + (gradient @ self.directions.T) @ self.directions


def _measured(optimum: Optimum) -> ProfileInformation | None:
    """The observed curvature, if it is affordable and the fit has not run too far for it."""
    if _affordable_passes(optimum) < 2 * optimum.layout.size:
        return None
    try:
        with np.errstate(all="ignore"):
            curvature = observed_curvature(optimum)
    except np.linalg.LinAlgError:
        return None
    finite = np.isfinite(curvature.information).all() and np.isfinite(curvature.response).all()
    return curvature if finite else None


def _off_the_saddle(optimum: Optimum, curvature: ProfileInformation) -> Floats | None:
    """A clearly higher point along a direction in which the likelihood is convex, if any."""
    values, vectors = np.linalg.eigh(curvature.information)
    if values[0] > -NO_INFORMATION:
        return None
    direction = np.concatenate([vectors[:, 0], vectors[:, 0] @ curvature.response])
    direction /= optimum.metric.length(direction)
    evaluate = partial(optimum.likelihood.evaluate, near=optimum.state, adapt=False)
    trials = [evaluate(optimum.point + step * direction) for step in (-0.3, -0.03, 0.03, 0.3)]
    best = max(trials, key=lambda trial: np.nan_to_num(trial.llf, nan=-np.inf))
    return best.point if best.llf > evaluate(optimum.point).llf + 1e-6 else None
