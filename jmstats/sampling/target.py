"""The density that is sampled: one fixed function of a position.

A position is the P `FreeParameters`, and then a normal score for each of the E jumps of any free
baselines. Every pass starts each subject's nodes from the same reference, and keeps their numbers.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jmstats.common.algebra import congruence
from jmstats.common.arrays import Floats
from jmstats.likelihood.evaluation import Evaluation, Likelihood
from jmstats.priors.density import Prior
from jmstats.sampling.coordinates import FreeParameters, gamma_variates
from jmstats.submodels.baselines import free_baselines, free_causes

JUMP_WEIGHT = 0.001  # of the gamma process that is a free baseline's prior, in events for an event


class Subjects(NamedTuple):
    """What a pass found for each, in the cohort's order."""

    llf: Floats  # (n,)
    mean: Floats  # (q, n) E[b], in the user's units
    second: Floats  # (q, q, n) E[bb']


class Site(NamedTuple):
    """A position, and what is known there."""

    position: Floats
    log_density: float  # -inf where it cannot be computed
    gradient: Floats
    point: Floats
    subjects: Subjects | None = None


@dataclass(frozen=True)
class Target:
    likelihood: Likelihood  # without the prior
    prior: Prior
    reference: Evaluation  # at the mode
    response: Floats  # (P, E) of the log jumps to the working parameters

    @cached_property
    def free(self) -> FreeParameters:
        return FreeParameters(self.likelihood.layout)

    @cached_property
    def events(self) -> Floats:
        cohort = self.likelihood.cohort
        return np.concatenate([[], *(cohort.risk_sets[k].events for k in free_causes(cohort))])

    def under(self, likelihood: Likelihood) -> Target:
        """The same with another rule of integration, or another grid of times."""
        reference = likelihood.evaluate(self.reference.point, self.reference)
        return replace(self, likelihood=likelihood, reference=reference)

    def evaluate(self, point: Floats, posteriors: bool = False) -> Evaluation:
        return self.likelihood.evaluate(point, self.reference, adapt=False, posteriors=posteriors)

    def at(self, position: Floats, with_subjects: bool = False) -> Site:
        try:
            with np.errstate(all="ignore"):
                site = self._at(position, with_subjects)
        except np.linalg.LinAlgError:
            site = None
        if site is None or not np.isfinite(site.log_density + site.gradient.sum()):
            return Site(position, -np.inf, np.zeros(len(position)), position)
        return site

    def _at(self, position: Floats, with_subjects: bool) -> Site | None:
        size, mode = len(self.response), self.reference.point
        free, scores = position[:size], position[size:]
        point, log_jacobian = self.free.to_working(free)
        log_prior, by_working = self.prior.log_density(point)
        if not np.isfinite(log_prior):
            return None
        if len(scores):
            variates, log_slopes = gamma_variates(self.events, scores)
            shifts = (point - mode[:size]) @ self.response + np.log(variates / self.events)
            point = np.concatenate([point, mode[size:] + shifts])
        state = self.evaluate(point, with_subjects)
        log_density, gradient = state.llf + log_prior + log_jacobian, state.gradient.copy()
        if len(scores):
            weights = JUMP_WEIGHT * self.events
            log_density += weights @ (shifts - np.exp(shifts)) + log_slopes.sum()
            by_jumps = gradient[size:] - weights * np.expm1(shifts)
            by_working += self.response @ by_jumps
            gradient[size:] = (by_jumps - self.events + variates) * np.exp(log_slopes) - scores
        gradient[:size] = self.free.slopes(free, gradient[:size] + by_working)
        gradient[self.free.logged] += 1.0
        subjects = self._subjects(state) if with_subjects else None
        return Site(position, float(log_density), gradient, point, subjects)

    def _subjects(self, state: Evaluation) -> Subjects:
        """An event has Breslow's jump for its own, which it alone would determine if left out."""
        cohort, layout, found = self.likelihood.cohort, self.likelihood.layout, state.posteriors
        assert found is not None
        llf = found.llf
        for k, baseline in free_baselines(state.point, cohort).items():
            by_row, sets = np.zeros(len(cohort.exit)), baseline.sets
            by_row[sets.failed] = baseline.maximum(state.risk_set_sums[k])[sets.failed_at]
            llf = llf + cohort.rows_by_subject.total(by_row)
        factor = layout.effect_map @ layout.split(state.point).factor
        second = congruence(factor, found.covariance + found.mean[:, None] * found.mean)
        return Subjects(llf, factor @ found.mean, second)
