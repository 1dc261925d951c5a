"""Baseline hazards: the interface, and the paper's unspecified one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.cohort.structure import Columns
from jmstats.common.arrays import Floats, Ints, consecutive
from jmstats.submodels.scans import accrued, accumulate, sum_over_risk_sets


class Baseline(ABC):
    """One cause's baseline hazard at B `values`, over a cohort's follow-up, in working units."""

    terms = Columns((), ())  # its parameters, which are reported and counted
    is_free = False  # whether `values` are instead a log jump at each event time

    def __init__(self, cohort: Cohort, cause: int, values: Floats) -> None:
        self.cohort, self.cause, self.values = cohort, cause, values
        self.sets, self.grid = cohort.risk_sets[cause], cohort.interpolation[cause]

    @classmethod
    @abstractmethod
    def start(cls, cohort: Cohort, cause: int, relative_hazard: Floats) -> Floats:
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
    """A jump at each event time. The jumps are no parameters: the fit profiles them out."""

    is_free = True

    @classmethod
    def start(cls, cohort: Cohort, cause: int, relative_hazard: Floats) -> Floats:
        sets, grid = cohort.risk_sets[cause], cohort.interpolation[cause]
        sums = sum_over_risk_sets(relative_hazard, sets, grid if len(relative_hazard) > 1 else None)
        return np.log(sets.events / np.maximum(np.abs(sums), relative_hazard.min(initial=np.inf)))

    @staticmethod
    def scaled(values: Floats, log_factor: Floats) -> Floats:
        return values

    @cached_property
    def jumps(self) -> Floats:
        return np.exp(self.values)

    @cached_property
    def _totals(self) -> Floats:
        return accumulate(self.jumps, self.grid)

    def exposure(self, rows: slice = slice(None)) -> Floats:
        return accrued(self._totals, self.sets, rows)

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

    def jump_scores(self, relative_hazard: Floats, directions: Floats) -> Floats:
        """Each subject's score (M, n) along M directions (M, E) in the log jumps; eq. 19-22."""
        sets, total = self.sets, self.cohort.rows_by_subject.total
        scores = np.empty((len(directions), self.cohort.n_subjects))
        for score, direction in zip(scores, directions, strict=True):
            exposure = accrued(accumulate(direction * -self.jumps, self.grid), sets)
            score[:] = total(np.einsum("jr,jr->r", exposure, relative_hazard))
            score[sets.failed] += direction[sets.failed_at]
        return scores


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
