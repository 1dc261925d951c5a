"""Where a fit is small or awkward, confirm its maximum by the true curvature, and seek a higher.

The driver's guess of the curvature holds in a large cohort under a fair model. Elsewhere it can
stop short on a ridge, or on a saddle, and the likelihood may have several maxima.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.fitting.curvature import observed_curvature
from jmstats.fitting.driver import Optimum, Step
from jmstats.fitting.identification import compared_events
from jmstats.fitting.limits import NO_INFORMATION, find_limits
from jmstats.fitting.score_information import ScoreInformation
from jmstats.fitting.start import neutral_parameters
from jmstats.likelihood.profile import ProfileInformation, posteriors_of
from jmstats.submodels.layout import Layout

SMALL = 200  # subjects
_FEW_EVENTS = 5  # for each coefficient of a cause
_USUAL_STEPS = 30
_DOMINANT = 0.7  # one subject's share of the information about σ², the mark of a gross outlier
_MOST_STARTS = 12
_PASSES_A_START = 25
_BUDGET = 3e8  # evaluations of a hazard at a node, for the starts and again for the curvature
_SAME = 0.5  # standard errors; a search that comes this close to a maximum will end in it


def is_doubtful(optimum: Optimum, steps: Sequence[Step]) -> bool:
    """Whether the data are thin or wild, the way up was hard, or it ended at a limit."""
    cohort, layout = optimum.likelihood.cohort, optimum.likelihood.layout
    if optimum.stopped == "maxiter" or not np.isfinite(optimum.state.llf):
        return False
    if affordable_passes(optimum) < _PASSES_A_START:
        return False
    limits = find_limits(optimum)
    if limits.inseparable or (optimum.stopped and (limits.infinite or limits.zero)):
        return False  # there is no one maximum to look for
    if cohort.n_subjects <= SMALL or len(steps) > _USUAL_STEPS or optimum.stopped:
        return True
    for cause in range(layout.n_causes):
        if compared_events(cohort, cause) < _FEW_EVENTS * len(layout.places.of_cause(cause)):
            return True
    squares = (
        posteriors_of(optimum.state).scores[[p.start for p in layout.places.family if p.stop]] ** 2
    )
    if np.any(squares.max(axis=1) > _DOMINANT * squares.sum(axis=1)):
        return True
    return bool(limits.zero or limits.dependent or limits.unidentified)


def affordable_passes(optimum: Optimum) -> float:
    """Count the work from the model's sizes, so that no result depends on a clock."""
    n_causes, n_times, _ = optimum.state.row_relative_hazard.shape
    likelihood, orders = optimum.likelihood, optimum.state.orders
    nodes = min(map(math.prod, orders), default=1) * (4 if len(orders) > 1 else 1)
    q = likelihood.layout.n_effects
    work = (nodes + 5 * q) * (n_causes * n_times + 2) + 2 * q**3 + 100
    return _BUDGET / (work * likelihood.n_subjects)


def other_starts(optimum: Optimum) -> Iterator[Floats]:
    """Working parameters that differ in the associations, and in how the variance is split.

    They are the same for any order of the rows and any units, as the working units are.
    """
    likelihood, layout = optimum.likelihood, optimum.likelihood.layout
    rng = np.random.default_rng(0)
    places, (rows, columns) = layout.places, layout.effects.pairs
    count = min(_MOST_STARTS, int(affordable_passes(optimum) // _PASSES_A_START))
    for number in range(count if places.association.size else min(count, 4)):
        if number % 2 == 0:  # in pairs of opposite signs
            association = rng.standard_normal(places.association.shape)
            below = rng.standard_normal(len(rows))
        association, below = -association, -below
        start = neutral_parameters(likelihood)
        if number % 4 < 2:
            start = _with_positive_diagonal(layout, optimum.state.point)[: layout.size]
            start[np.r_[places.hazard]] = 0.0
        sds = np.linalg.norm(layout.split(start).factor, axis=1)[layout.effects.free[0]]
        if number >= 2:
            sds *= np.exp(0.7 * rng.standard_normal(layout.n_effects))[rows]
            start[places.factor] = sds * np.where(rows == columns, 0.8, 0.6 * below)
            start[places.logged] += rng.standard_normal(len(places.logged))
        start[places.association] = association * (0.7 + 0.15 * number)
        yield start


def _with_positive_diagonal(layout: Layout, point: Floats) -> Floats:
    """The same model as `point`: each u and its loadings may change sign together."""
    working, point = layout.split(point), point.copy()
    signs = np.where(np.diag(working.factor[layout.effects.order]) < 0, -1.0, 1.0)
    point[layout.places.factor] = (working.factor * signs)[layout.effects.free]
    point[layout.places.loadings] *= signs
    return point


def near_to(optimum: Optimum) -> Callable[[Floats], bool]:
    """A test of whether a point has all but reached a known maximum."""
    layout = optimum.likelihood.layout
    known = _with_positive_diagonal(layout, optimum.state.point)
    return lambda point: (
        optimum.metric.length(_with_positive_diagonal(layout, point) - known) < _SAME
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
        return self.on_baselines.solve(gradient) + (self.directions @ gradient) @ self.directions


def measured(optimum: Optimum) -> ProfileInformation | None:
    """The observed curvature, if it is affordable and the fit has not run too far for it."""
    if affordable_passes(optimum) < 2 * optimum.likelihood.layout.size:
        return None
    try:
        with np.errstate(all="ignore"):
            curvature = observed_curvature(optimum)
    except np.linalg.LinAlgError:
        return None
    finite = np.isfinite(curvature.information).all() and np.isfinite(curvature.response).all()
    return curvature if finite else None


def off_the_saddle(optimum: Optimum, curvature: ProfileInformation) -> Floats | None:
    """A clearly higher point along a direction in which the likelihood is convex, if any."""
    values, vectors = np.linalg.eigh(curvature.information)
    if values[0] > -NO_INFORMATION:
        return None
    direction = np.concatenate([vectors[:, 0], vectors[:, 0] @ curvature.response])
    direction /= optimum.metric.length(direction)
    evaluate = partial(optimum.likelihood.evaluate, near=optimum.state, adapt=False)
    trials = [evaluate(optimum.state.point + step * direction) for step in (-0.3, -0.03, 0.03, 0.3)]
    best = max(trials, key=lambda trial: np.nan_to_num(trial.llf, nan=-np.inf))
    return best.point if best.llf > evaluate(optimum.state.point).llf + 1e-6 else None
