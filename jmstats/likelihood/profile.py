"""Scores that allow for the baseline hazard's response to the other parameters (eq. 8)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.likelihood.evaluation import Evaluation, Likelihood, SubjectPosteriors
from jmstats.parallel import pooling
from jmstats.submodels.baselines import free_baselines, split_jumps
from jmstats.submodels.scans import accrued, accumulate, sum_over_risk_sets


@dataclass(frozen=True)
class RowCovariate:
    """A covariate x of one cause's log hazard, on the R rows of follow-up."""

    direction: Floats  # (P,) the derivative of its coefficient by the working parameters
    tilted: Floats  # (J or 1, R) E[x e] / E[e]
    loadings: Floats  # (J, q) on u


@dataclass(frozen=True)
class CoxInformation:
    """The complete-data information about the coefficients of one cause's F covariates."""

    directions: Floats  # (F, P)
    means: Floats  # (F, E) x̄(t)
    curvature: Floats  # (F, F)


@dataclass(frozen=True)
class ProfileInformation:
    information: Floats  # (P, P) in the working parameters
    response: Floats  # (P, all event times) of the maximising log jumps to each parameter


def posteriors_of(state: Evaluation) -> SubjectPosteriors:
    assert state.posteriors is not None, "the pass must be made with posteriors=True"
    return state.posteriors


def row_covariates(likelihood: Likelihood, state: Evaluation, cause: int) -> Iterator[RowCovariate]:
    """Yield the covariates of a cause, numbered from 0, and then what the association adds."""
    cohort, layout = likelihood.cohort, likelihood.layout
    tilted_mean = posteriors_of(state).tilted_mean[:, cause]
    fixed = np.zeros(tilted_mean.shape[1::-1])
    directions = np.eye(layout.size)[layout.places.hazard[cause]]
    for direction, column in zip(directions, cohort.hazards[cause].covariates, strict=True):
        yield RowCovariate(direction, column[None], fixed)
    for added in likelihood.association(state.point).covariates(cause):
        tilted = added.level + np.einsum("jq,qjn->jn", added.loadings, tilted_mean)
        yield RowCovariate(added.direction, cohort.rows_by_subject.repeat(tilted), added.loadings)


def risk_set_mean(likelihood: Likelihood, state: Evaluation, cause: int, tilted: Floats) -> Floats:
    """x̄(t) at the cause's event times (E,), from a covariate's `tilted`."""
    sets, grid = likelihood.cohort.risk_sets[cause], likelihood.cohort.interpolation[cause]
    sums = sum_over_risk_sets(state.row_relative_hazard[cause] * tilted, sets, grid)
    return sums / state.risk_set_sums[cause]


def cox_information(likelihood: Likelihood, state: Evaluation, cause: int) -> CoxInformation:
    """Eq. 18 with the baseline profiled out, and Var[u] for its variance weighted by the hazard."""
    cohort = likelihood.cohort
    sets, covariates = cohort.risk_sets[cause], list(row_covariates(likelihood, state, cause))
    if not covariates:
        sizes = likelihood.layout.size, len(sets.time), 0
        return CoxInformation(*(np.zeros((0, size)) for size in sizes))
    jumps = sets.events / state.risk_set_sums[cause]
    exposure = accrued(accumulate(jumps, cohort.interpolation[cause]), sets)
    hazards = exposure * state.row_relative_hazard[cause]
    means = np.array([risk_set_mean(likelihood, state, cause, x.tilted) for x in covariates])
    curvature = -(means * sets.events) @ means.T
    for node, row in enumerate(hazards):
        tilted = np.array([x.tilted[node % len(x.tilted)] for x in covariates])
        loadings = np.array([x.loadings[node] for x in covariates])
        spread = posteriors_of(state).covariance @ cohort.rows_by_subject.total(row)
        curvature += (tilted * row) @ tilted.T + loadings @ spread @ loadings.T
    directions = np.array([x.direction for x in covariates])
    return CoxInformation(directions, means, pooling.total(curvature))


def baseline_scores(
    likelihood: Likelihood, state: Evaluation, cause: int, directions: Floats
) -> Floats:
    """Each subject's score (M, n) along M directions (M, E) in a free baseline's log jumps."""
    baseline = free_baselines(state.point, likelihood.cohort)[cause]
    return baseline.jump_scores(state.row_relative_hazard[cause], directions)


def breslow_response(likelihood: Likelihood, state: Evaluation) -> Floats:
    """How the log jumps of the M-step move with each working parameter: (P, all event times)."""
    cohort = likelihood.cohort
    response = np.zeros((likelihood.layout.size, len(state.point) - likelihood.layout.size))
    for cause, part in split_jumps(response, cohort).items():
        for covariate in row_covariates(likelihood, state, cause):
            moved = np.flatnonzero(covariate.direction)
            mean = risk_set_mean(likelihood, state, cause, covariate.tilted)
            part[moved] -= covariate.direction[moved, None] * mean
    return response


def outer_product_of_scores(
    likelihood: Likelihood, state: Evaluation, shapes: Sequence[Floats] = ()
) -> Floats:
    """The empirical information of eq. 8, in the working parameters: (P, P).

    Eq. 8 lets the baselines respond only as they do in the M-step. `shapes`, (M, E) for each cause,
    are further directions in the log jumps, whose scores are projected out.
    """

    free = free_baselines(state.point, likelihood.cohort)

    def corrections_of(cause: int) -> list[tuple[Floats, Floats]]:
        found = []
        for covariate in row_covariates(likelihood, state, cause):
            mean = risk_set_mean(likelihood, state, cause, covariate.tilted)
            along = free[cause].jump_scores(state.row_relative_hazard[cause], mean[None])[0]
            found.append((covariate.direction, along))
        return found

    by_cause = likelihood.mapper(corrections_of, free)
    corrections = [pair for pairs in by_cause for pair in pairs]
    directions = np.transpose([direction for direction, _ in corrections])

    nuisance = [baseline_scores(likelihood, state, *each) for each in enumerate(shapes)]

    def block_sum(block: slice) -> Floats:
        scores = posteriors_of(state).scores[:, block]
        if corrections:
            scores = scores - directions @ [along[block] for _, along in corrections]
        if nuisance:
            scores = np.concatenate([scores, *(along[:, block] for along in nuisance)])
        return scores @ scores.T

    sums = pooling.total(reduce(np.add, likelihood.mapper(block_sum, likelihood.blocks)))
    size = likelihood.layout.size
    if not nuisance or not np.isfinite(sums).all():
        return sums[:size, :size]
    across, inverse = sums[:size, size:], np.linalg.pinv(sums[size:, size:], hermitian=True)
    return sums[:size, :size] - across @ inverse @ across.T
