"""Scores that allow for the baseline hazard's response to the other parameters (eq. 8)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.likelihood.evaluation import Evaluation, Likelihood, SubjectPosteriors
from jmstats.parallel import pooling
from jmstats.submodels.associations import make_link
from jmstats.submodels.layout import split_jumps
from jmstats.submodels.scans import accrued, accumulate, sum_over_risk_sets


@dataclass(frozen=True)
class RowCovariate:
    """A covariate x of one cause's log hazard, on the R rows of follow-up."""

    direction: Floats  # (P,) the derivative of its coefficient by the working parameters
    tilted: Floats  # (J or 1, R) E[x e] / E[e]
    loadings: Floats  # (J, q) on u


@dataclass(frozen=True)
class CoxInformation:
    """The complete-data information about the coefficients of one cause's F features."""

    directions: Floats  # (F, P)
    means: Floats  # (F, E) x̄(t)
    curvature: Floats  # (F, F)


def posteriors_of(state: Evaluation) -> SubjectPosteriors:
    assert state.posteriors is not None, "the pass must be made with detail=True"
    return state.posteriors


def row_covariates(likelihood: Likelihood, state: Evaluation, cause: int) -> Iterator[RowCovariate]:
    """Yield the covariates of a cause, numbered from 0, and then what its link adds."""
    cohort, layout = likelihood.cohort, likelihood.layout
    tilted_mean = posteriors_of(state).tilted_mean[:, cause]
    fixed = np.zeros(tilted_mean.shape[1::-1])
    directions = np.eye(layout.size)[layout.hazard[cause]]
    for direction, column in zip(directions, cohort.hazards[cause].covariates, strict=True):
        yield RowCovariate(direction, column[None], fixed)
    for feature in make_link(cohort, layout, layout.split(state.point)).features(cause):
        tilted = feature.level + np.einsum("jq,qjn->jn", feature.loadings, tilted_mean)
        yield RowCovariate(
            feature.direction, cohort.rows_by_subject.repeat(tilted), feature.loadings
        )


def risk_set_mean(likelihood: Likelihood, state: Evaluation, cause: int, tilted: Floats) -> Floats:
    """x̄(t) at the cause's event times (E,), from a feature's `tilted`."""
    sets, grid = likelihood.cohort.risk_sets[cause], likelihood.cohort.interpolation[cause]
    return (
        sum_over_risk_sets(state.row_relative_hazard[cause] * tilted, sets, grid)
        / state.risk_set_sums[cause]
    )


def cox_information(likelihood: Likelihood, state: Evaluation, cause: int) -> CoxInformation:
    """Eq. 18 with the baseline profiled out, and Var[u] for its variance weighted by the hazard."""
    cohort = likelihood.cohort
    sets, features = cohort.risk_sets[cause], list(row_covariates(likelihood, state, cause))
    if not features:
        return CoxInformation(
            np.zeros((0, likelihood.layout.size)), np.zeros((0, len(sets.time))), np.zeros((0, 0))
        )
    jumps = sets.events / state.risk_set_sums[cause]
    hazards = (
        accrued(accumulate(jumps, cohort.interpolation[cause]), sets)
        * state.row_relative_hazard[cause]
    )
    means = np.array([risk_set_mean(likelihood, state, cause, f.tilted) for f in features])
    curvature = -(means * sets.events) @ means.T
    for node, row in enumerate(hazards):
        tilted = np.array([f.tilted[node % len(f.tilted)] for f in features])
        loadings = np.array([f.loadings[node] for f in features])
        spread = posteriors_of(state).covariance @ cohort.rows_by_subject.total(row)
        curvature += (tilted * row) @ tilted.T + loadings @ spread @ loadings.T
    return CoxInformation(
        np.array([f.direction for f in features]), means, pooling.total(curvature)
    )


def baseline_scores(
    likelihood: Likelihood,
    state: Evaluation,
    cause: int,
    directions: Floats,
    jumps: Floats | None = None,
) -> Floats:
    """Each subject's score (M, n) along M directions (M, E) in a cause's log jumps; eq. 19-22."""
    cohort = likelihood.cohort
    sets, grid = cohort.risk_sets[cause], cohort.interpolation[cause]
    if jumps is None:
        jumps = np.exp(split_jumps(state.point, cohort)[cause])
    scores = np.empty((len(directions), cohort.n_subjects))
    for score, direction in zip(scores, directions, strict=True):
        exposure = accrued(accumulate(direction * -jumps, grid), sets)
        score[:] = cohort.rows_by_subject.total(
            np.einsum("jr,jr->r", exposure, state.row_relative_hazard[cause])
        )
        score[sets.failed] += direction[sets.failed_at]
    return scores


def breslow_response(likelihood: Likelihood, state: Evaluation) -> Floats:
    """How the log jumps of the M-step move with each working parameter: (P, all event times)."""
    cohort = likelihood.cohort
    response = np.zeros((likelihood.layout.size, len(state.point) - likelihood.layout.size))
    for cause, part in enumerate(split_jumps(response, cohort)):
        for feature in row_covariates(likelihood, state, cause):
            moved = np.flatnonzero(feature.direction)
            mean = risk_set_mean(likelihood, state, cause, feature.tilted)
            part[moved] -= feature.direction[moved, None] * mean
    return response


def outer_product_of_scores(
    likelihood: Likelihood, state: Evaluation, shapes: Sequence[Floats] = ()
) -> Floats:
    """The empirical information of eq. 8, in the working parameters: (P, P).

    Eq. 8 lets the baselines respond only as they do in the M-step. `shapes`, (M, E) for each cause,
    are further directions in the log jumps, whose scores are projected out.
    """

    def corrections_of(cause: int) -> list[tuple[Floats, Floats]]:
        jumps = np.exp(split_jumps(state.point, likelihood.cohort)[cause])
        found = []
        for feature in row_covariates(likelihood, state, cause):
            mean = risk_set_mean(likelihood, state, cause, feature.tilted)
            along = baseline_scores(likelihood, state, cause, mean[None], jumps)[0]
            found.append((feature.direction, along))
        return found

    by_cause = likelihood.mapper(corrections_of, range(likelihood.layout.n_causes))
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
