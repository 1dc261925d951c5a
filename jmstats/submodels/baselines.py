"""Baseline hazards: the interface, and the paper's unspecified one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.cohort.scans import accrued
from jmstats.cohort.structure import Columns
from jmstats.common.arrays import Floats, Held, Ints, consecutive


class Baseline(ABC):
    """One cause's baseline hazard at B `values`, over a cohort's follow-up, in working units.

    `exposure` and `scores` are asked of each part of a cohort, and the rest of the whole.
    """

    terms = Columns((), ())  # its parameters, which are reported and counted
    is_free = False  # whether `values` are instead a log jump at each event time

    def __init__(self, cohort: Cohort, cause: int, values: Floats) -> None:
        self.cohort, self.cause, self.values = cohort, cause, values
        self.sets = cohort.risk_sets[cause]

    def for_parts(self) -> Held:
        """The `values` from which each part makes its own."""
        return self.values

    @classmethod
    @abstractmethod
    def start(cls, cohort: Cohort, cause: int, relative_hazard: Held) -> Floats:
        """Rough `values` (B,), given each row's relative hazard (J or 1, R)."""

    @staticmethod
    @abstractmethod
    def scaled(values: Floats, log_factor: Floats) -> Floats:
        """Its parameters (..., terms) for exp(log_factor) (..., strata) times the hazard.

        Values of 0 must give a constant hazard of 1.
        """

    @abstractmethod
    def exposure(self, rows: slice = slice(None)) -> Floats:
        """What consecutive rows accrue at each node of the time grid: (J, rows); eq. 16."""

    @abstractmethod
    def log_hazard(self) -> Floats:
        """At the cause's E distinct event times."""

    @abstractmethod
    def scores(self, subjects: slice, relative_hazard: Floats, events: Floats) -> Floats:
        """Its parameters' scores (terms, n), from a block's E[e] (J, rows) and δ (n,)."""

    @abstractmethod
    def increments(self) -> tuple[Ints, Floats, Ints, Floats]:
        """For prediction: strata, times, counts of events and log rises, by stratum and time."""


class Breslow(Baseline):
    """A jump at each event time. The jumps are no parameters: the fit profiles them out.

    For a part, the `values` are their running totals.
    """

    is_free = True

    @classmethod
    def start(cls, cohort: Cohort, cause: int, relative_hazard: Held) -> Floats:
        (sums,) = cohort.sum_over_risk_sets(cause, [relative_hazard])
        least = min(cohort.each(lambda _, values: values.min(), relative_hazard))
        return np.log(cohort.risk_sets[cause].events / np.maximum(np.abs(sums), least))

    @staticmethod
    def scaled(values: Floats, log_factor: Floats) -> Floats:
        return values

    @cached_property
    def jumps(self) -> Floats:
        return np.exp(self.values)

    def for_parts(self) -> Held:
        return self.cohort.running(self.cause, self.jumps)

    def exposure(self, rows: slice = slice(None)) -> Floats:
        return accrued(self.values, self.sets, rows)

    def log_hazard(self) -> Floats:
        return self.values

    def scores(self, subjects: slice, relative_hazard: Floats, events: Floats) -> Floats:
        return np.empty((0, len(events)))

    def increments(self) -> tuple[Ints, Floats, Ints, Floats]:
        return self.sets.stratum, self.sets.time, self.sets.events.astype(np.int64), self.values

    def gradient(self, risk_set_sums: Floats) -> Floats:
        """Of the log-likelihood by the log jumps (E,)."""
        return self.sets.events - self.jumps * risk_set_sums

    def maximum(self, risk_set_sums: Floats) -> Floats:
        """The log jumps d(t) / S0(t) of eq. 17, where S0 is positive."""
        best = self.values.copy()
        return np.log(self.sets.events / risk_set_sums, out=best, where=risk_set_sums > 0)

    def jump_scores(self, relative_hazard: Held, direction: Floats) -> Held:
        """Each subject's score (n,) along a direction (E,) in the log jumps; eq. 19-22."""
        cohort, k = self.cohort, self.cause
        along = cohort.running(k, direction * -self.jumps), cohort.at_events(k, direction)
        return cohort.map(_jump_scores, k, relative_hazard, *along)


def _jump_scores(
    part: Cohort, cause: int, relative_hazard: Floats, totals: Floats, direction: Floats
) -> Floats:
    sets = part.risk_sets[cause]
    score = part.rows_by_subject.total(
        np.einsum("jr,jr->r", accrued(totals, sets), relative_hazard)
    )
    score[sets.failed] += direction[sets.failed_at]
    return score


BASELINES: dict[str, type[Baseline]] = {"unspecified": Breslow}


def free_causes(cohort: Cohort) -> range:
    """The causes, from 0, whose baselines are free."""
    return range(len(cohort.hazards) * BASELINES[cohort.structure.baseline].is_free)


def split_jumps(point: Floats, cohort: Cohort) -> dict[int, Floats]:
    """View each free baseline's part of a point (..., size), by its cause from 0."""
    sizes = {k: len(cohort.risk_sets[k].time) for k in free_causes(cohort)}
    parts = consecutive(sizes.values(), point.shape[-1] - sum(sizes.values()))
    return {k: point[..., part] for k, part in zip(sizes, parts, strict=True)}


def free_baselines(point: Floats, cohort: Cohort) -> dict[int, Breslow]:
    """The baselines that the profile likelihood maximises over, by cause from 0."""
    return {k: Breslow(cohort, k, part) for k, part in split_jumps(point, cohort).items()}
