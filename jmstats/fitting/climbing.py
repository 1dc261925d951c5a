"""Climb from one start, on a grid of times that is fine enough."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.common.arrays import Floats
from jmstats.errors import JointModelError
from jmstats.fitting.driver import Optimum, Report, Secants, Step, maximize
from jmstats.fitting.em import breslow, markers_apart
from jmstats.fitting.grids import Refiner, panel_shifts, regrid_by
from jmstats.fitting.score_information import ScoreInformation
from jmstats.fitting.start import (
    carry_over,
    neutral_parameters,
    with_baselines,
    with_matching_baselines,
)
from jmstats.likelihood.evaluation import Evaluation, Likelihood

_SUBSAMPLE_FROM = 6_000  # subjects; a larger fit starts from that of a subsample
_SUBSAMPLE_SHARE = 12
_SUBSAMPLE_EVENTS = 30  # of each cause, at least
_ROUGH_TOL, _ROUGH_PASSES = 1.0, 30
_MOST_GRID_REFINEMENTS = 5
_GUESS_MARGIN = 5.0  # the guess of a grid's error has been this much too low
_BRESLOW_STEPS = 4


class Start(NamedTuple):
    likelihood: Likelihood
    state: Evaluation
    near: bool  # to the maximum
    metric: ScoreInformation | None = None  # of a search that ended here
    given: bool = False  # by the user
    secants: Secants | None = None

    @classmethod
    def at(cls, likelihood: Likelihood, point: Floats, near: bool = True) -> Start:
        """Make the first pass, which must be finite."""
        state = likelihood.evaluate(point, posteriors=True)
        if not np.isfinite(state.llf):
            raise _unusable_start()
        return cls(likelihood, state, near)

    @classmethod
    def after(cls, optimum: Optimum) -> Start:
        return cls(optimum.likelihood, optimum.state, True, optimum.metric, False, optimum.secants)


class Log:
    """The passes made over the whole cohort, which count against `maxiter`."""

    def __init__(self, maxiter: int, listener: Report | None = None) -> None:
        self.maxiter, self.listener = maxiter, listener
        self.steps: list[Step] = []

    def __call__(self, step: Step, point: Floats | None = None) -> None:
        self.steps.append(step)
        if self.listener is not None:
            self.listener(step, point)

    @property
    def passes_left(self) -> int:
        return self.maxiter - len(self.steps)


@dataclass(frozen=True)
class Climber:
    """What the searches of one fit share."""

    log: Log
    refine: Refiner | None
    tol: float

    def search(self, start: Start, most: float = np.inf, **options: Any) -> Optimum:
        """Run the driver once, for at `most` so many passes."""
        usual = {**start._asdict(), "tol": self.tol, "regrid": regrid_by(self.refine)}
        passes = int(min(self.log.passes_left, most))
        return maximize(maxiter=passes, report=self.log, **(usual | options))

    def climb(self, start: Start, rough: bool = False) -> Optimum:
        """Maximise, on finer grids of times for as long as those move the estimates by `tol`."""
        for _ in range(_MOST_GRID_REFINEMENTS):
            optimum = self._roughly(start) if rough else self.search(start)
            if optimum.stopped == "maxiter" and self.log.passes_left <= 0:
                return optimum
            if optimum.stopped in ("quadrature", "runaway") and optimum.layout.markers_with_nodes:
                return optimum  # the visits are the cause, and no grid of times would help
            if rough and self._is_clearly_fine(optimum):
                return optimum  # the climb that follows will check it
            start, shift = self._halved(Start.after(optimum), optimum.metric)
            if shift < self.tol:
                return optimum
            designs = start.likelihood.cohort.association_designs
            if not np.isfinite(shift) or (designs and designs.grid.is_too_fine):
                break
            unchecked = start.likelihood.with_rule(start.likelihood.rule.unrefined())
            start = start._replace(likelihood=unchecked)
        return replace(optimum, stopped="grid", distance=shift)

    def _is_clearly_fine(self, optimum: Optimum) -> bool:
        designs = optimum.cohort.association_designs
        if not (designs and designs.grid.panels) or optimum.state.row_relative_hazard is None:
            return False
        guess = np.linalg.norm(panel_shifts(optimum.likelihood, optimum.state))
        return bool(_GUESS_MARGIN * guess < self.tol)

    def _roughly(self, start: Start) -> Optimum:
        return self.search(start, _ROUGH_PASSES, tol=_ROUGH_TOL, rough=True)

    def _halved(self, start: Start, metric: ScoreInformation) -> tuple[Start, float]:
        """The same start with every panel of times halved, and how far that moves the maximum."""
        finer = self.refine(start.likelihood.cohort) if self.refine else None
        if finer is None:
            return start, 0.0
        likelihood = replace(start.likelihood, cohort=finer)
        state = likelihood.evaluate(start.state.point, start.state, adapt=False)
        shift = metric.length(metric.solve(state.gradient - start.state.gradient))
        return start._replace(likelihood=likelihood, state=state), shift

    def on_fine_grid(self, start: Start) -> Start:
        """Settle the grid before a start that may be the maximum is moved by a coarse one."""
        if self.refine is None:
            return start
        metric = ScoreInformation.at(start.likelihood, start.state)
        for _ in range(_MOST_GRID_REFINEMENTS):
            finer, shift = self._halved(start, metric)
            if not self.tol <= shift < np.inf:
                break
            start = finer
        return start

    def start_at(self, likelihood: Likelihood, parameters: Floats) -> Start:
        """Make the first pass at given parameters, with baselines and a grid that suit them."""
        point = with_matching_baselines(likelihood, parameters)
        for _ in range(_BRESLOW_STEPS):
            state = likelihood.evaluate(point, posteriors=True)
            likelihood, state = self._regridded(likelihood, state)
            if not np.isfinite(state.llf):
                raise _unusable_start()
            point = breslow(likelihood, state)
        return Start(likelihood, state, False)

    def own_start(self, likelihood: Likelihood) -> Start:
        """Make the first pass: at a subsample's estimate if the cohort is large."""
        if likelihood.cohort.n_subjects >= _SUBSAMPLE_FROM:
            grids, refine = [likelihood.cohort], self.refine
            sample = grids[0].every(_SUBSAMPLE_SHARE)

            def refine_both(_: Cohort, panels: tuple[int, ...] | None = None) -> Cohort | None:
                if refine is None or (finer := refine(grids[0], panels=panels)) is None:
                    return None
                grids[0] = finer
                return finer.every(_SUBSAMPLE_SHARE)

            if all(sets.n_events >= _SUBSAMPLE_EVENTS for sets in sample.risk_sets):
                small = Climber(Log(_ROUGH_PASSES), refine and refine_both, _ROUGH_TOL)
                rule = likelihood.rule.rough(0.03, sample.n_subjects)
                end = small._roughly(small.own_start(replace(likelihood, cohort=sample, rule=rule)))
                if not end.stopped:
                    whole = replace(likelihood, cohort=grids[0]) if refine else likelihood
                    state = whole.evaluate(carry_over(end.point, sample, whole), posteriors=True)
                    if np.isfinite(state.llf):
                        return Start(*self._regridded(whole, state), True)
        parameters = neutral_parameters(likelihood)
        if not likelihood.layout.has_em_step:
            parameters = markers_apart(likelihood, parameters)
        if likelihood.prior is not None:
            parameters = likelihood.prior.within_bulk(parameters)
        point = with_baselines(likelihood, parameters)
        return Start.at(likelihood, point, near=False)

    def _regridded(
        self, likelihood: Likelihood, state: Evaluation
    ) -> tuple[Likelihood, Evaluation]:
        """The same pass, on a grid of times that can follow its hazards."""
        regrid = regrid_by(self.refine)
        return (regrid and regrid(likelihood, state)) or (likelihood, state)


def _unusable_start() -> JointModelError:
    return JointModelError(
        "The likelihood cannot be computed at the starting values. Leave out start_params if "
        "you gave them, and look for extreme values in the covariates and offsets."
    )
