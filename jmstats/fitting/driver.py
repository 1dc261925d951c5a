"""The one driver: EM steps while they gain much, then quasi-Newton steps guarded by them.

No step may lower the likelihood, which keeps the fit away from saddle points. It stops when the
step to the maximum is shorter than `tol` standard errors under a finer rule of integration than
the one that led there.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.common.arrays import Floats
from jmstats.fitting.em import em_step
from jmstats.fitting.score_information import ScoreInformation
from jmstats.integration.rules import Rule
from jmstats.likelihood.evaluation import Evaluation, Likelihood
from jmstats.likelihood.profile import ProfileInformation
from jmstats.parallel.workers import Mapper
from jmstats.submodels.layout import Layout

_EM_GAIN = 0.2  # log-likelihood a subject; EM goes on while a step gains more
_MOST_EM_STEPS = 10  # in a row
_MEMORY_NUMBERS = 60_000_000  # in the remembered steps
_LONGEST_STEP = 0.3  # in standard errors of one subject's data
_METRIC_RANGE = 3.0  # standard errors; further from where it was made, the metric is renewed
_SHORT_STEP = 0.02  # likewise; over it the likelihood is as good as quadratic
_VOUCHING = 4.0  # times `tol`
_MOST_REFINEMENTS = 5
_RUNAWAY = 16.0  # log hazard ratio per standard deviation of a random effect
_MOST_FAILURES = 8
_MOST_UNRESOLVED = 10
_MOST_BASELINE_STEPS = 8
_GRID_RANGE = 0.5  # standard errors; after moving this far, the grid of times is looked at again

Regrid = Callable[[Likelihood, Evaluation], tuple[Likelihood, Evaluation] | None]


@dataclass(frozen=True)
class Step:
    """One pass over the subjects."""

    kind: str  # "start", "baseline", "EM", "quasi-Newton", "rejected", "grid" or "check"
    llf: float
    distance: float  # to the maximum in standard errors; NaN where it was not estimated

    def __str__(self) -> str:
        away = f", {self.distance:.2g} SE from the maximum" if np.isfinite(self.distance) else ""
        return f"log-likelihood {self.llf:.3f}{away}"


Report = Callable[[Step, Floats | None], None]  # with the point that a step reached, if accepted


@dataclass(frozen=True)
class Optimum:
    """Where the driver stopped."""

    likelihood: Likelihood  # with the rule that `state` was made by
    state: Evaluation  # with posteriors, unless the search was `rough`
    metric: ScoreInformation
    distance: float
    stopped: str | None  # why, if it failed: "maxiter", "stalled", "quadrature" or "runaway"
    curvature: ProfileInformation | None = None  # the observed one, if the fit measured it
    rival: Optimum | None = None  # where another start ended: the lower, unless that failed
    secants: Secants | None = None  # what a search under a noisy rule has learnt of the curvature
    point_error: float | None = None  # in standard errors, if quasi-random points were used
    memo: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def cohort(self) -> Cohort:
        return self.likelihood.cohort

    @property
    def layout(self) -> Layout:
        return self.likelihood.layout

    @property
    def point(self) -> Floats:
        return self.state.point

    def run_by(self, mapper: Mapper) -> Optimum:
        """The same maximum alone, with further passes mapped over the blocks by `mapper`."""
        return replace(self, likelihood=replace(self.likelihood, mapper=mapper), rival=None)


def in_standard_errors(optimum: Optimum, step: Floats) -> Floats:
    """How far a step from `optimum` would move each of the user's parameters."""
    layout, point = optimum.layout, optimum.point
    # Where a fit has run away, rounding can leave the metric indefinite and the step huge.
    with np.errstate(all="ignore"):
        jacobian = layout.jacobian(point)
        spread = jacobian @ optimum.metric.inverse[: layout.size, : layout.size]
        moved = layout.to_user(point + step) - layout.to_user(point)
        errors = np.abs(moved) / np.sqrt((spread * jacobian).sum(axis=1))
    return np.where(np.isnan(errors), 0.0, errors)


class Secants:
    """Recent steps and the changes of the gradient over them (limited-memory BFGS)."""

    def __init__(self, size: int) -> None:
        memory = int(np.clip(_MEMORY_NUMBERS // (2 * size), 4, 40))
        self.pairs: deque[tuple[Floats, Floats, float]] = deque(maxlen=memory)

    def add(self, step: Floats, fall: Floats) -> bool:
        """Remember a step, if the likelihood was concave along it."""
        curvature = float(step @ fall)
        if curvature > 0:
            self.pairs.append((step, fall, curvature))
        return curvature > 0

    def direction(self, gradient: Floats, metric: ScoreInformation) -> Floats:
        shares = []
        for step, fall, curvature in reversed(self.pairs):
            shares.append(step @ gradient / curvature)
            gradient = gradient - shares[-1] * fall
        direction = metric.solve(gradient)
        for step, fall, curvature in self.pairs:
            direction += (shares.pop() - fall @ direction / curvature) * step
        return direction


class _Search:
    def __init__(
        self,
        likelihood: Likelihood,
        state: Evaluation,
        maxiter: int,
        report: Report,
        regrid: Regrid | None,
    ) -> None:
        self.regrid, self.on_grid = regrid, 0.0  # and the way gone since the grid was looked at
        self.likelihood, self.state = likelihood, state
        self.passes_left, self.report = maxiter, report
        self.secants = Secants(len(state.point))
        self.metric: ScoreInformation | None = None
        self.travelled = np.inf  # since the metric was made
        self.stretch = 1.0  # of the next step, where the likelihood is not concave
        self.reach = 1.0  # times the longest step; it grows while longer ones would have served
        self.unreported = "start"
        self.earlier: Evaluation | None = None  # the last state, which a caller may still hold
        self.unresolved = 0  # steps that were rejected while some subject lacked nodes
        # Each repeats a pass exactly, with posteriors: the last trial's, and that of `state`.
        self.repeat_trial = self.repeat = partial(likelihood.evaluate, state.point, posteriors=True)

    def record(self, distance: float = np.nan) -> None:
        if self.unreported:
            self.report(Step(self.unreported, self.state.llf, distance), self.state.point)
            self.unreported = ""

    def evaluate(self, point: Floats, *, adapt: bool, posteriors: bool) -> Evaluation:
        self.record()
        self.passes_left -= 1
        # These are much the largest part, and seldom needed again.
        self.state.posteriors = self.state.row_relative_hazard = None
        make = partial(self.likelihood.evaluate, point, self.state, adapt=adapt)
        self.repeat_trial = partial(make, posteriors=True)
        return make(posteriors=posteriors)

    def settle(self, trial: Evaluation, kind: str, accepted: bool) -> bool:
        if accepted:
            if self.earlier is not None:
                self.earlier.release()
                self.earlier.nodes = None  # which only `repeat` still needed
            self.earlier = self.state
            self.state, self.unreported, self.repeat = trial, kind, self.repeat_trial
        else:
            self.report(Step("rejected", trial.llf, np.nan), None)
            # A mode that the finest rule misses makes the likelihood jump as the nodes move.
            if not all(family.has_one_mode for family in self.likelihood.layout.families):
                self.unresolved += self.likelihood.rule.is_exhausted(trial.orders)
        return accepted

    def ensure_posteriors(self) -> None:
        if self.state.posteriors is None:
            state = self.state
            self.state = self.likelihood.evaluate(state.point, state, adapt=False, posteriors=True)
            if not np.isfinite(self.state.llf):  # the nodes moved on, and a variance is collapsing
                self.state = self.repeat()

    def em(self) -> float:
        """Take an EM step, shortened if its Newton part overshoots. Return the gain."""
        if not self.likelihood.layout.has_em_step:
            return 0.0
        self.ensure_posteriors()
        before = self.state
        try:
            with np.errstate(all="ignore"):
                step = em_step(self.likelihood, before) - before.point
        except np.linalg.LinAlgError:
            return 0.0
        for share in (1.0, 0.3, 0.05)[: max(self.passes_left, 0)]:
            trial = self.evaluate(before.point + share * step, adapt=True, posteriors=True)
            if self.settle(trial, "EM", trial.llf >= before.llf):
                self.travelled = self.on_grid = np.inf
                self.follow_grid()
                return trial.llf - before.llf
        return 0.0

    def follow_grid(self) -> None:
        """Go on from here on a finer grid of times, if the hazards have grown too steep for it."""
        if self.regrid is None or self.on_grid < _GRID_RANGE or self.passes_left <= 0:
            return
        self.on_grid = 0.0
        if finer := self.regrid(self.likelihood, self.state):
            self.record()
            self.passes_left -= 1
            self.likelihood, self.state, self.unreported = *finer, "grid"
            self.repeat = partial(self.likelihood.evaluate, self.state.point, posteriors=True)
            self.travelled = np.inf
            if self.secants.pairs:
                self.secants.pairs.pop()

    def fit_baselines(self, tol: float) -> float:
        """Move the baselines alone, while they are a real part of the distance. Return that."""
        for steps in range(_MOST_BASELINE_STEPS + 1):
            metric, _, distance = self.aim()
            direction = self.secants.direction(self.state.gradient, metric.given_parameters())
            length = metric.length(direction)
            if steps == _MOST_BASELINE_STEPS or distance < tol or not length > distance / 10:
                break
            if not self.quasi_newton(direction, length, False, "baseline"):
                break
        return distance

    def aim(self) -> tuple[ScoreInformation, Floats, float]:
        """Return the step to the maximum, and the distance there."""
        if self.metric is None or self.travelled > _METRIC_RANGE:
            self.ensure_posteriors()
            self.metric = ScoreInformation.at(self.likelihood, self.state, self.metric)
            self.travelled = 0.0
        direction = self.secants.direction(self.state.gradient, self.metric)
        # The first is in the metric's standard errors, the second in the observed curvature's.
        rise = max(float(direction @ self.state.gradient), 0.0)
        distance = max(self.metric.length(direction, padded=False), rise**0.5)
        self.record(distance)
        return self.metric, direction, distance

    def quasi_newton(
        self, direction: Floats, full_length: float, posteriors: bool, kind: str = "quasi-Newton"
    ) -> bool:
        """Step along `direction`, backing off until the likelihood rises."""
        before, n_subjects = self.state, self.likelihood.n_subjects
        noise = n_subjects * self.likelihood.rule.error
        longest = self.reach * _LONGEST_STEP * n_subjects**0.5 / full_length
        share = min(self.stretch, longest)
        for _ in range(min(4, self.passes_left)):
            length, step = share * full_length, share * direction
            renew = self.travelled + length > _METRIC_RANGE
            trial = self.evaluate(before.point + step, adapt=renew, posteriors=renew or posteriors)
            gain, rise = trial.llf - before.llf, float(step @ before.gradient)
            by_slopes = np.nan if np.isnan(gain) else (rise + float(step @ trial.gradient)) / 2
            is_hidden = abs(gain) < noise and length < _SHORT_STEP * n_subjects**0.5
            if is_hidden or (self.likelihood.rule.is_noisy and abs(gain - by_slopes) < noise):
                gain = by_slopes  # the rule's error hides so small a gain, but not the slopes
            if self.settle(trial, kind, gain > 1e-4 * rise):
                concave = self.secants.add(step, before.gradient - trial.gradient)
                self.stretch = 1.0 if concave else 3 * share
                self.reach = 2 * self.reach if share == longest and gain > 0.85 * rise else 1.0
                self.travelled += length
                self.on_grid += length
                self.follow_grid()
                return True
            peak = rise / (2 * (rise - gain)) if np.isfinite(gain) else 0.0
            share *= np.clip(peak, 0.1, 0.5)
        self.stretch = self.reach = 1.0
        return False

    def has_run_away(self) -> bool:
        """Whether the search is on a climb that may never stall.

        A marker's density can grow ever sharper, and a parametric baseline can steepen with an
        association.
        """
        layout = self.likelihood.layout
        if layout.runaway_markers(self.state.point):
            return True
        if all(baseline.is_free for baseline in layout.baselines):
            return False
        return any((sizes > _RUNAWAY).any() for sizes in layout.loading_sizes(self.state.point))

    def check(self, direction: Floats, finer: Rule) -> bool:
        """Take what should be the last step, and look at its end with more nodes."""
        adapt = finer is not self.likelihood.rule
        if self.earlier is not None:
            self.earlier.release()
        self.likelihood = self.likelihood.with_rule(finer)
        trial = self.evaluate(self.state.point + direction, adapt=adapt, posteriors=True)
        return self.settle(trial, "check", bool(np.isfinite(trial.llf)))


def maximize(
    likelihood: Likelihood,
    state: Evaluation,
    *,
    tol: float,
    maxiter: int,
    report: Report,
    near: bool = False,
    given: bool = False,
    rough: bool = False,
    checked: bool = False,
    metric: ScoreInformation | None = None,
    secants: Secants | None = None,
    regrid: Regrid | None = None,
    until: Callable[[Floats], bool] | None = None,
) -> Optimum:
    """Climb from a pass with a finite likelihood, in at most `maxiter` passes with that one.

    A start that is `near` the maximum skips the first EM steps. Parameters that the user has
    `given` stay until the baselines suit them. A `rough` search, which only seeks a start for
    another, skips the check with more nodes, and may end at a point that satisfies `until`. So
    does one whose rule is `checked` already. A search that goes on from another takes over its
    `metric` and `secants`. `regrid` repeats a pass on a finer grid of times, if it needs one.
    """
    search = _Search(likelihood, state, maxiter, report, regrid)
    search.secants = secants or search.secants
    if metric is not None:
        search.metric, search.travelled, search.unreported = metric, 0.0, ""
    else:
        search.passes_left -= 1
    if given:
        near = search.fit_baselines(tol) < _METRIC_RANGE
    for _ in range(0 if near else _MOST_EM_STEPS):
        if search.em() < _EM_GAIN * likelihood.n_subjects:
            break

    checks = failures = 0
    trusted = rough or checked
    checked, before, stopped = trusted, np.inf, None
    while True:
        metric, direction, distance = search.aim()
        # A small shift under the finer rule was the coarser one's error, and vouches for it.
        finer = search.likelihood.rule.refined(search.state.orders)
        checked &= trusted or distance < _VOUCHING * tol or finer is search.likelihood.rule
        if (distance < tol and checked) or (until is not None and until(search.state.point)):
            break
        # Convergence is at least linear, so the last ratio foretells the next distance.
        ratio = min(1.0, distance / before) if np.isfinite(before) and not checks else 1.0
        due = distance * ratio < tol and not checked
        has_no_room = due and (checks == _MOST_REFINEMENTS or finer is None)
        if has_no_room or search.unresolved > _MOST_UNRESOLVED:
            stopped = "quadrature"
        elif failures > _MOST_FAILURES or not np.isfinite(distance):
            stopped = "stalled"
        elif search.has_run_away():
            stopped = "runaway"
        elif search.passes_left <= 0:
            stopped = "maxiter"
        if stopped:
            break
        before = distance
        if due and finer is not None:
            checks += 1
            checked = search.check(direction, finer)
        elif not search.quasi_newton(direction, metric.length(direction), checked and not rough):
            failures += 1
            search.secants.pairs.clear()
            search.travelled = np.inf
            search.em()
    if not rough:
        search.ensure_posteriors()
    kept = search.secants if search.likelihood.rule.is_noisy else None
    return Optimum(search.likelihood, search.state, metric, distance, stopped, secants=kept)
