"""Summaries of the fitted data, and the same of cohorts that are drawn from the fit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jmstats.cohort.fingerprint import last_exit
from jmstats.cohort.rows import is_first
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.prediction.censoring import aalen_johansen, mean_count, turnbull
from jmstats.prediction.cohort_incidence import spread_evenly, well_observed
from jmstats.prediction.periods import first_entry, row_owners
from jmstats.prediction.predictor import Predictor
from jmstats.simulation.replicates import replicate
from jmstats.simulation.resampling import like_fitted
from jmstats.tables.study import Study

SHARES = 0.1, 0.5, 0.9  # the quantiles of a marker that are followed over time
_MOST_SUBJECTS, _MOST_DRAWS = 2000, 50
_BINS, _LEAST_IN_BIN, _POINTS = 10, 30, 200


class Seen(NamedTuple):
    """What is seen of n subjects."""

    markers: list[tuple[Ints, Floats, Floats]]  # the subject, time and value of each measurement
    entry: Floats
    exit: Floats
    cause: Ints
    last_free: Floats | None
    recurring: Ints
    recurred: Floats

    def of(self, chosen: Bools) -> Seen:
        markers = [
            (own[kept], t[kept], y[kept]) for own, t, y in self.markers for kept in [chosen[own]]
        ]
        last_free = None if self.last_free is None else self.last_free[chosen]
        events = self.entry[chosen], self.exit[chosen], self.cause[chosen], last_free
        theirs = chosen[self.recurring]
        return Seen(markers, *events, self.recurring[theirs], self.recurred[theirs])


class Comparison(NamedTuple):
    """Curves at G points: those of the data, and those of S simulated cohorts."""

    x: Floats  # (G,)
    observed: Floats  # (curves, G)
    simulated: Floats  # (S, curves, G)


class Checks(NamedTuple):
    n_subjects: int
    over_time: list[Comparison]  # by marker: the `SHARES` in bins of time, or if discrete the mean
    distributions: list[Comparison]  # by marker
    incidence: Comparison  # a curve for each cause


def predictive_checks(
    study: Study, predictor: Predictor, n_sim: int, rng: np.random.Generator
) -> Checks:
    follow_up, exit = study.follow_up, last_exit(study.follow_up)
    chosen = spread_evenly(np.ones(len(exit), bool), exit, _MOST_SUBJECTS)
    recurs = np.zeros(len(follow_up.exit), bool) if follow_up.recurs is None else follow_up.recurs
    markers = [(own.subject, np.asarray(own.time), own.response) for own in study.markers]
    events = first_entry(follow_up), exit, follow_up.cause, follow_up.last_free
    data = Seen(markers, *events, row_owners(follow_up)[recurs], follow_up.exit[recurs]).of(chosen)
    cohorts = [data, *_simulated(study, predictor, np.flatnonzero(chosen), n_sim, rng)]

    def compared(x: Floats, curves: list[Floats]) -> Comparison:
        return Comparison(x, curves[0], np.array(curves[1:]))

    over_time, distributions = [], []
    for m, (family, (_, time, values)) in enumerate(
        zip(predictor.model.families, data.markers, strict=True)
    ):
        n_bins = int(np.clip(len(time) // _LEAST_IN_BIN, 1, _BINS))
        edges = np.unique(np.quantile(time, np.arange(1, n_bins) / n_bins, method="lower"))
        edges = edges[edges < time.max()]
        is_discrete = family.support.is_discrete or family.has_grades
        middles = _in_bins(time, time, edges, True)[0]
        over_time.append(
            compared(
                middles, [_in_bins(*own.markers[m][1:], edges, is_discrete) for own in cohorts]
            )
        )
        pooled = np.concatenate([values, cohorts[1].markers[m][2]])
        x = np.unique(np.quantile(pooled, np.linspace(0.002, 0.998, _POINTS), method="lower"))
        ordered = (np.sort(own.markers[m][2]) for own in cohorts)
        distributions.append(
            compared(x, [np.searchsorted(y, x, "right")[None] / max(len(y), 1) for y in ordered])
        )
    grid = np.linspace(well_observed(data.entry, data.exit), np.quantile(data.exit, 0.98), _POINTS)
    incidence = compared(grid, [_incidences(predictor, own, grid) for own in cohorts])
    return Checks(len(data.exit), over_time, distributions, incidence)


def _simulated(
    study: Study, predictor: Predictor, donors: Ints, n_sim: int, rng: np.random.Generator
) -> Iterator[Seen]:
    """Many cohorts are drawn as one. A posterior's are at some of its draws."""
    predictors = list(_at_draws(Predictor(study.spec, predictor.record), min(n_sim, _MOST_DRAWS)))
    for own, numbers in zip(
        predictors, np.array_split(np.arange(n_sim), len(predictors)), strict=True
    ):
        plan = like_fitted(study, np.tile(donors, len(numbers)), rng)
        events, visits, responses, _, bounds = replicate(own, plan, rng)
        kept, time = ~np.isnan(responses), np.asarray(visits.time)
        markers = [
            (visits.subject[rows], time[rows], y[rows])
            for rows, y in zip(kept, responses, strict=True)
        ]
        exit = events.exit if bounds is None else np.where(events.cause > 0, bounds[1], events.exit)
        outcomes = (
            plan.start[is_first(plan.subject)],
            exit,
            events.cause,
            None if bounds is None else bounds[0],
        )
        whole = Seen(markers, *outcomes, events.recurring, events.recurred)
        cohort = np.arange(len(exit)) // len(donors)
        yield from (whole.of(cohort == number) for number in range(len(numbers)))


def _at_draws(predictor: Predictor, most: int) -> Iterator[Predictor]:
    record = predictor.record
    if (posterior := record.posterior) is None:
        yield predictor
        return
    for number in np.linspace(0, len(posterior.chosen) - 1, most).astype(int):
        pairs = zip(record.baselines, posterior.log_jumps, strict=True)
        baselines = tuple(
            replace(own, log_hazard=logs[number]) if logs.size else own for own, logs in pairs
        )
        estimates = posterior.pooled[posterior.chosen[number]]
        yield Predictor(predictor.spec, replace(record, estimates=estimates, baselines=baselines))


def _in_bins(time: Floats, values: Floats, edges: Floats, means: bool) -> Floats:
    """The mean or the `SHARES` (1 or 3, bins); NaN in an empty bin."""
    place = np.searchsorted(edges, time)
    found = np.full((1 if means else len(SHARES), len(edges) + 1), np.nan)
    for j in np.unique(place):
        found[:, j] = (
            values[place == j].mean() if means else np.quantile(values[place == j], SHARES)
        )
    return found


def _incidences(predictor: Predictor, seen: Seen, grid: Floats) -> Floats:
    """(K, G) from the start of the grid. A cause that recurs has its mean count."""
    if seen.last_free is not None:
        return turnbull(seen.last_free, seen.exit, seen.cause > 0)(grid)
    entry = np.maximum(seen.entry, grid[0])
    entry, exit, cause = (own[seen.exit > entry] for own in (entry, seen.exit, seen.cause))
    ending = aalen_johansen(exit, cause, predictor.model.n_causes, entry)
    curves = ending(grid)
    if predictor.recurrent is not None:
        curves[predictor.recurrent] = mean_count(
            ending, entry, exit, seen.recurred[seen.recurred > grid[0]]
        )(grid)[0]
    return curves
