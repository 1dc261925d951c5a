"""Subjects and their outcomes. Arrays have the n subjects on the last axis."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from jmstats.common.arrays import Floats, Ints
from jmstats.errors import JointModelError
from jmstats.simulation.design import Design
from jmstats.simulation.events import first_event
from jmstats.simulation.polynomials import association_polynomials
from jmstats.simulation.truth import Truth

_MOST_BATCHES = 1000  # of candidates for entry


@dataclass(frozen=True)
class Subjects:
    """What is settled when a subject enters."""

    x1: Floats
    x2: Ints
    stratum: Ints  # from 0
    entry: Floats
    effects: Floats  # (Q, n): each marker's in turn, then that of the residual variance


@dataclass(frozen=True)
class Outcomes:
    """How each subject's follow-up ends."""

    time: Floats
    status: Ints  # 0 censored, else the cause
    switch: Floats | None  # when x3 turns from 0 to 1; may be after `time`


def draw_entrants(n: int, design: Design, truth: Truth, rng: np.random.Generator) -> Subjects:
    """Draw n subjects who are free of events at their entry times."""
    if not design.selects_entrants:
        return _draw_subjects(n, design, truth, rng)
    batches: list[list[Floats]] = []
    found, size = 0, max(n, 1000)
    for drawn in range(1, _MOST_BATCHES + 1):
        people = _draw_subjects(size, design, truth, rng)
        hazards = log_hazards(people, design, truth)
        _, cause = first_event(hazards, np.zeros(size), people.entry, rng)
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
    )


def draw_outcomes(
    people: Subjects, design: Design, truth: Truth, rng: np.random.Generator
) -> Outcomes:
    """Follow each subject from entry to the first event or to censoring (eq. 24, 25)."""
    n = len(people.entry)
    observed = np.full(n, float(design.follow_up))
    if np.isfinite(design.censor_mean):
        observed = np.minimum(observed, rng.exponential(design.censor_mean, n))
    end = people.entry + observed
    hazards = log_hazards(people, design, truth)
    if not design.time_varying:
        return Outcomes(*first_event(hazards, people.entry, end, rng), switch=None)

    switch = people.entry + rng.uniform(0, design.follow_up, n)
    time, status = first_event(hazards, people.entry, np.minimum(switch, end), rng)
    hazards[:, 0] += np.array(truth.values.hazard)[:, 2:]
    later_time, later_status = first_event(hazards, switch, end, rng)
    goes_on = (status == 0) & (switch < end)
    return Outcomes(
        np.where(goes_on, later_time, time), np.where(goes_on, later_status, status), switch
    )


def log_hazards(people: Subjects, design: Design, truth: Truth) -> Floats:
    """Give the coefficients (K, 3, n) of 1, t and t² in each log hazard, while x3 is 0."""
    hazards = np.zeros((design.causes, 3, len(people.entry)))
    hazards[:, 0] = np.log(truth.baseline).T[:, people.stratum]
    gamma = np.array(truth.values.hazard)
    hazards[:, 0] += gamma[:, :1] * people.x1 + gamma[:, 1:2] * people.x2
    added = association_polynomials(design, truth.values, people.x2.astype(float), people.effects)
    hazards[:, : added.shape[1]] += added
    return hazards
