"""Event times under a fitted model's hazards, by inverting each row's cumulative hazard.

An unspecified baseline's jump is spread evenly over the time since the event time before it, since
ties at the fitted times would bias a refit. A trajectory is held still in each of many panels.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jmstats.cohort.pieces import Stretches, cut_rows
from jmstats.cohort.ragged import OneEach
from jmstats.cohort.rows import FollowUp, is_first
from jmstats.common.arrays import Floats, Ints
from jmstats.common.limits import ROWS
from jmstats.errors import JointModelError
from jmstats.inference.baseline_errors import by_stratum
from jmstats.prediction.periods import row_strata
from jmstats.prediction.predictor import Predictor
from jmstats.simulation.plans import Plan
from jmstats.submodels.exposure import log_rises
from jmstats.submodels.terms import Rows
from jmstats.tables.evaluator import Evaluator
from jmstats.tables.frames import Table
from jmstats.tables.new_data import hazard_rows
from jmstats.tables.subject_table import trajectory_table
from jmstats.tables.trajectory import Trajectories, delays

_PANELS, _CELLS = 160, 2048  # over the follow-up, for a trajectory and for a parametric baseline
_NUMBERS_AT_ONCE = 600_000
_LARGEST_LOG = 200.0
_MOST_ROUNDS = 5000  # of drawing again those who did not live to enter


class Events(NamedTuple):
    """What befell n subjects."""

    effects: Floats  # (q, n) b
    exit: Floats  # (n,)
    cause: Ints  # (n,) from 1, or 0
    recurring: Ints  # the subject and
    recurred: Floats  # the time of each recurrence, in no order


@dataclass(frozen=True)
class _Cumulative:
    """One cause's cumulative baseline, linear between its points. The strata lie end to end."""

    times: Floats
    shares: Floats  # of each stratum's total
    log_totals: Floats  # (strata,)
    span: float

    @classmethod
    def of(cls, predictor: Predictor, cause: int, end: float) -> _Cumulative:
        baseline, recorded = predictor.model.baselines[cause], predictor.record.baselines[cause]
        curves = []
        for form, part in zip(baseline.forms, baseline.parts, strict=True):
            edges = np.union1d(np.minimum(form.cells(end), end), np.linspace(0, end, _CELLS + 1))
            curves.append((edges, log_rises(form, predictor.values.baseline[cause][part], edges)))
        if baseline.is_free:
            for rows, first in zip(by_stratum(recorded), recorded.first_time, strict=True):
                curves.append((np.append(first, recorded.time[rows]), recorded.log_hazard[rows]))
        span, times, shares, totals = 2 * max(end, predictor.last_time), [], [], []
        for stratum, (edges, logs) in enumerate(curves):
            totals.append(np.logaddexp.reduce(logs, initial=-np.inf))
            own = np.append(0.0, np.cumsum(np.exp(logs - totals[-1])))
            times.append(span * stratum + np.r_[-span / 4, edges, span / 2])
            shares.append(2 * stratum + np.r_[0.0, own, own[-1]])
        return cls(np.concatenate(times), np.concatenate(shares), np.array(totals), span)

    def share(self, stratum: Ints, time: Floats) -> Floats:
        return np.asarray(np.interp(self.span * stratum + time, self.times, self.shares))

    def time(self, stratum: Ints, share: Floats) -> Floats:
        return np.asarray(np.interp(share, self.shares, self.times) - self.span * stratum)


def draw_events(predictor: Predictor, plan: Plan, rng: np.random.Generator) -> Events:
    """Draw the random effects too, since late entry from a population selects them."""
    hazards, model = _Hazards(predictor, plan), predictor.model
    entry, n = plan.start[is_first(plan.subject)], plan.subject[-1] + 1
    end = np.maximum.reduceat(plan.stop, np.flatnonzero(is_first(plan.subject)))
    effects, exit, cause = np.empty((model.n_effects, n)), end.copy(), np.zeros(n, np.intp)
    log_frailty, rho = np.zeros(n), model.outcome.transformation
    recurrences, waiting = [], np.ones(n, bool)
    for _ in range(_MOST_ROUNDS):
        effects[:, waiting] = rng.standard_normal((model.n_effects, waiting.sum()))
        if rho:  # a transformation is a gamma frailty, integrated out
            log_frailty[waiting] = np.log(
                np.maximum(rng.gamma(1 / rho, rho, waiting.sum()), 1e-300)
            )
        rows = np.flatnonzero(waiting[hazards.subject])
        owner, times, causes = hazards.draw(rows, effects, log_frailty, rng)
        ends = causes - 1 != predictor.recurrent
        exit[waiting], cause[waiting] = end[waiting], 0
        np.minimum.at(exit, owner[ends], times[ends])
        is_first_event = ends & (times == exit[owner])
        cause[owner[is_first_event]] = causes[is_first_event]
        waiting &= (cause > 0) & (exit <= entry)
        kept = ~ends & ~waiting[owner] & (times > entry[owner]) & (times < exit[owner])
        recurrences.append((owner[kept], times[kept]))
        if not waiting.any():
            recurring, recurred = map(np.concatenate, zip(*recurrences, strict=True))
            return Events(predictor.values.factor @ effects, exit, cause, recurring, recurred)
    raise JointModelError(
        "Under this model hardly anybody with some of these covariates lives to enter. Give "
        "covariates= with earlier entry times."
    )


class _Hazards:
    """The plan's rows, cut where a marker's covariate changes."""

    def __init__(self, predictor: Predictor, plan: Plan) -> None:
        spec, self.predictor = predictor.spec, predictor
        covariates, multipliers = hazard_rows(spec, Evaluator(plan.rows, spec.scope))
        source: Ints = np.arange(len(plan.subject))
        start, stop = plan.start, plan.stop
        if spec.structure.truncation == "population":
            start = np.where(is_first(plan.subject), 0.0, start)
        first, last = float(start.min()), float(stop.max())
        self.edges = np.array([first, last])
        self.trajectories: Trajectories | None = None
        if spec.structure.terms:
            visits = Table("data", plan.visits.frame, plan.visits.frame.index, ())
            sources = (visits, plan.visits.subject), (plan.rows, plan.subject)
            table = trajectory_table(spec, *sources, pd.RangeIndex(1, plan.subject[-1] + 2))
            self.trajectories = predictor.trajectories(table)
            if table.has_changes:
                source, start, stop = cut_rows(plan.subject, start, stop, table.cuts(delays(spec)))
            knots = np.clip(self.trajectories.finer_knots, first, last)
            self.edges = np.union1d(np.linspace(first, last, _PANELS + 1), knots)
        self.subject, self.start, self.stop = plan.subject[source], start, stop
        whole = FollowUp(
            None, None, plan.stop, plan.subject, covariates, source, multipliers=multipliers
        )
        self.rows = whole.take(source, self.subject, start, stop)
        self.strata = row_strata(self.rows)
        self.baselines = [_Cumulative.of(predictor, k, stop.max()) for k in range(len(covariates))]

    def draw(
        self, rows: Ints, effects: Floats, log_frailty: Floats, rng: np.random.Generator
    ) -> tuple[Ints, Floats, Ints]:
        """The subjects, times and causes of some rows' events, as if no cause ended another."""
        found, width = [], _NUMBERS_AT_ONCE // (len(self.edges) * len(self.baselines)) + 1
        for own in np.array_split(rows, -(-len(rows) // width)):
            owner = self.subject[own]
            logs = self._log_relative_hazards(own, effects[:, owner]) + log_frailty[owner]
            for k, own_logs in enumerate(logs):
                row, time = self._of_cause(k, own, own_logs, rng)
                found.append((owner[row], time, np.full(len(row), k + 1)))
        subject, time, cause = map(np.concatenate, zip(*found, strict=True))
        return subject, time, cause

    def _log_relative_hazards(self, rows: Ints, effects: Floats) -> Floats:
        """(K, panels, R), at u (q, R)."""
        model, values, designs = self.predictor.model, self.predictor.values, []
        plain = [
            gamma @ own.covariates[:, rows] + (0.0 if own.offset is None else own.offset[rows])
            for gamma, own in zip(values.hazard, self.rows.hazards, strict=True)
        ]
        if self.trajectories is not None:
            every = Stretches.of(self.subject, self.start, self.stop, self.rows.multipliers)
            middles = (self.edges[:-1] + self.edges[1:]) / 2
            designs = self.trajectories.designs(every.take(rows), middles)
        association = model.association(model, values, designs)
        none = Rows(slice(0, len(rows)), OneEach(), np.zeros((model.n_causes, len(rows))))
        added = association.effects(none).at(effects)
        return np.asarray(association.log_relative_hazard(np.array(plain)[:, None] + added))

    def _of_cause(
        self, cause: int, rows: Ints, logs: Floats, rng: np.random.Generator
    ) -> tuple[Ints, Floats]:
        """Which of the rows have an event, and when: the first, or all if the cause recurs."""
        baseline, stratum = self.baselines[cause], self.strata[cause][rows]
        start, stop = self.start[rows], self.stop[rows]
        at_edges = baseline.share(np.arange(len(baseline.log_totals)), self.edges[:, None])
        shares = np.clip(at_edges[:, stratum], *(baseline.share(stratum, t) for t in (start, stop)))
        rises = np.diff(shares, axis=0)
        hazards = rises * np.exp(np.minimum(logs + baseline.log_totals[stratum], _LARGEST_LOG))
        if cause == self.predictor.recurrent:
            ROWS.check(hazards.sum(), "The recurrences would take about", "Shorten follow_up.")
            cell = np.repeat(np.arange(hazards.size), rng.poisson(hazards).ravel())
            (panel, row), within = np.divmod(cell, len(rows)), rng.random(len(cell))
        else:
            accrued, needed = np.cumsum(hazards, axis=0), rng.standard_exponential(len(rows))
            row = np.flatnonzero(accrued[-1] > needed)
            panel = np.argmax(accrued[:, row] > needed[row], axis=0)
            before = np.where(panel > 0, accrued[panel - 1, row], 0.0)
            within = (needed[row] - before) / hazards[panel, row]
        time = baseline.time(stratum[row], shares[panel, row] + within * rises[panel, row])
        # A reader takes times that differ only by rounding for the same.
        least = np.minimum(start[row] + 1e-6 * (start[row] + stop[row]), stop[row])
        return row, np.clip(time, least, stop[row])
