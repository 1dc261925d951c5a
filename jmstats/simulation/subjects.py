"""Subjects and their outcomes. Arrays have the n subjects on the last axis."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from jmstats.common import limits
from jmstats.common.arrays import Floats, Ints
from jmstats.errors import JointModelError
from jmstats.simulation.baselines import TrueBaseline
from jmstats.simulation.design import Design
from jmstats.simulation.events import Sampler, first_event
from jmstats.simulation.hazards import Courses, stretches
from jmstats.simulation.truth import Truth

_MOST_BATCHES = 1000  # of candidates for entry
_MOST_RECURRENCES = 10_000  # of one subject


@dataclass(frozen=True)
class Subjects:
    """What is settled when a subject enters."""

    x1: Floats
    x2: Ints
    stratum: Ints  # from 0
    entry: Floats
    effects: Floats  # (Q, n): each marker's in turn, the residual variance's, and the frailty
    log_gamma: Floats  # a transformation is a gamma factor on the hazard, of mean 1 and variance ρ


@dataclass(frozen=True)
class Outcomes:
    """How each subject's follow-up ends."""

    time: Floats  # under interval censoring, the last inspection without the event
    status: Ints  # 0 censored, else the cause
    switch: Floats | None  # when x3 turns from 0 to 1; may be after `time`
    right: Floats | None = None  # the inspection that found the event; NaN if none did
    recurrences: tuple[Ints, Floats] | None = None  # whose each is, and its time
    dosed: Floats | None = None  # the visit at which `dose` turns from 0 to 1; may be after `time`

    @property
    def last_seen(self) -> Floats:
        return self.time if self.right is None else np.fmax(self.time, self.right)


def draw_entrants(n: int, design: Design, truth: Truth, rng: np.random.Generator) -> Subjects:
    """Draw n subjects who are free of events at their entry times."""
    if not design.selects_entrants:
        return _draw_subjects(n, design, truth, rng)
    batches: list[list[Floats]] = []
    found, size = 0, max(n, 1000)
    for drawn in range(1, _MOST_BATCHES + 1):
        people = _draw_subjects(size, design, truth, rng)
        _, cause = _first_event(people, design, truth, (), np.zeros(size), people.entry, rng)
        kept = np.flatnonzero(cause == 0)[: n - found]
        batches.append([getattr(people, field.name)[..., kept] for field in fields(Subjects)])
        found += len(kept)
        if found == n:
            return Subjects(*(np.concatenate(parts, -1) for parts in zip(*batches, strict=True)))
        if (found + 20) * _MOST_BATCHES < n * drawn / 2:  # at this rate they would run out
            break
    raise JointModelError(
        "Almost nobody in the population is free of events at entry. Lower max_entry or baseline."
    )


def _draw_subjects(n: int, design: Design, truth: Truth, rng: np.random.Generator) -> Subjects:
    return Subjects(
        x1=rng.normal(2.0, 1.0, n),
        x2=rng.integers(0, 2, n),
        effects=truth.root @ rng.standard_normal((len(truth.root), n)),
        stratum=rng.integers(0, design.strata, n),
        entry=rng.uniform(0, design.max_entry, n) if design.max_entry else np.zeros(n),
        log_gamma=_log_gamma(n, design.events.transformation, rng),
    )


def _log_gamma(n: int, variance: float, rng: np.random.Generator) -> Floats:
    if variance < 1e-300:
        return np.zeros(n)
    return np.log(np.maximum(rng.gamma(1 / variance, variance, n), np.finfo(float).tiny))


def draw_outcomes(
    people: Subjects, design: Design, truth: Truth, rng: np.random.Generator
) -> Outcomes:
    """Follow each subject from entry to a terminal event or to censoring (eq. 24, 25)."""
    n = len(people.entry)
    observed = np.full(n, float(design.follow_up))
    if np.isfinite(design.censor_mean):
        observed = np.minimum(observed, rng.exponential(design.censor_mean, n))
    end = people.entry + observed
    switch = people.entry + rng.uniform(0, design.follow_up, n) if design.time_varying else None
    dosed = None
    if design.dose:
        visit = np.ceil(rng.uniform(0, design.follow_up / design.visit_spacing, n))
        dosed = people.entry + visit * design.visit_spacing
    time, status = _first_event(people, design, truth, (switch, dosed), people.entry, end, rng)

    outcomes = Outcomes(time, status, switch, dosed=dosed)
    if design.interval_censored:
        return _inspect(outcomes, end, design.visit_spacing)
    if design.recurrent is None:
        return outcomes
    # Given the random effects, recurrences are a Poisson process that the exit only cuts short.
    k, whole = design.recurrent - 1, (people.entry, time)
    found = [
        _recur(truth.baselines[k], people.stratum, hazards[k], start, stop, rng)
        for hazards, start, stop in _log_hazards(people, design, truth, (switch, dosed), *whole)
    ]
    owners, times = map(np.concatenate, zip(*found, strict=True))
    return replace(outcomes, recurrences=(owners, times))


def _first_event(
    people: Subjects,
    design: Design,
    truth: Truth,
    changes: tuple[Floats | None, ...],
    start: Floats,
    stop: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, Ints]:
    """As `first_event`, of the causes that end follow-up. `changes` are the last of `Courses`."""
    samplers: list[Sampler | None] = [
        None if cause == design.recurrent else baseline.sampler(people.stratum)
        for cause, baseline in enumerate(truth.baselines, 1)
    ]
    time, status = stop.copy(), np.zeros(len(stop), np.int64)
    for stretch in _log_hazards(people, design, truth, changes, start, time):
        latent, cause = first_event(*stretch, rng, samplers)
        is_first = (cause > 0) & (status == 0)
        time[is_first], status[is_first] = latent[is_first], cause[is_first]
    return time, status


def _inspect(outcomes: Outcomes, end: Floats, spacing: float) -> Outcomes:
    """Look for the event at each visit and at the `end` of follow-up, which do not depend on it."""
    failed, passed = outcomes.status > 0, np.ceil(outcomes.time / spacing) - 1
    left = np.where(failed, passed * spacing, end)
    right = np.where(failed, np.minimum((passed + 1) * spacing, end), np.nan)
    return replace(outcomes, time=left, right=right)


def _recur(
    baseline: TrueBaseline,
    stratum: Ints,
    log_hazard: Floats,
    start: Floats,
    stop: Floats,
    rng: np.random.Generator,
) -> tuple[Ints, Floats]:
    """Draw all the events in (start, stop): each subject's first, then each one's second..."""
    owners, times, total = [np.arange(len(start))], [start], 0
    remedy = "Lower the recurrent cause's baseline, its associations or var(frailty)."
    while len(who := owners[-1]):
        if len(owners) > _MOST_RECURRENCES:
            raise JointModelError(f"A subject has {_MOST_RECURRENCES:,} recurrences. {remedy}")
        found = baseline.sampler(stratum[who])(log_hazard[:, who], times[-1], stop[who], rng)
        recurs = found < stop[who]
        owners.append(who[recurs])
        times.append(found[recurs])
        total += len(times[-1])
        limits.check_memory(15 * total, f"{total:,} recurrences or more", remedy)
    return np.concatenate(owners)[len(start) :], np.concatenate(times)[len(start) :]


def _log_hazards(
    people: Subjects,
    design: Design,
    truth: Truth,
    changes: tuple[Floats | None, ...],
    start: Floats,
    stop: Floats,
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """As `stretches`, with any constant baseline. One that changes is added by its sampler."""
    courses = Courses(people.x1, people.x2, people.effects, *changes)
    levels = np.array([own.log_rates for own in truth.baselines])[:, people.stratum]
    for hazards, since, until in stretches(design, truth.values, courses, start, stop):
        hazards[:, 0] += levels + people.log_gamma
        yield hazards, since, until
