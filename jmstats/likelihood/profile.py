"""Scores that allow for the baseline hazard's response to the other parameters (eq. 8)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from jmstats.cohort.scans import accrued
from jmstats.common.arrays import Floats, Held
from jmstats.likelihood.evaluation import Evaluation, Likelihood
from jmstats.likelihood.part import Part
from jmstats.submodels.baselines import free_baselines, free_causes, split_jumps


@dataclass(frozen=True)
class RowCovariate:
    """A covariate x of one cause's log hazard, on the R rows of follow-up."""

    tilted: Floats  # (J or 1, R) E[x e] / E[e]
    loadings: Floats  # (J, q) on u
    multiplier: Floats | None = None  # (1, n) of those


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


def _row_covariates(part: Part, cause: int) -> Iterator[RowCovariate]:
    """Yield the F covariates of a cause, numbered from 0, and then what the association adds."""
    tilted_mean, windows = part.posteriors.tilted_mean[:, :, cause], part.cohort.windows
    fixed = np.zeros(part.association.loadings.shape[1:])
    for column in part.cohort.hazards[cause].covariates:
        yield RowCovariate(column[None], fixed)
    for added in part.association.covariates(cause, part.rows):
        tilted = added.level + windows.repeat(added.of_effects(tilted_mean))
        yield RowCovariate(tilted, added.loadings, added.multiplier if added.row is None else None)


def _tilted_hazards(part: Part, cause: int) -> Iterator[Floats]:
    return (part.relative_hazard[cause] * x.tilted for x in _row_covariates(part, cause))


def risk_set_means(likelihood: Likelihood, state: Evaluation, cause: int) -> tuple[Floats, Floats]:
    """Each covariate's coefficient by the working parameters (F, P), and its x̄(t) (F, E)."""
    layout, risk_set_sums = likelihood.layout, state.risk_set_sums[cause]
    added = likelihood.covariates(layout.split(state.point), cause)
    own = np.eye(layout.size)[layout.places.hazard[cause]]
    directions = np.vstack([own, *(covariate.direction for covariate in added)])
    directions = layout.mix_scores(directions.T).T
    sums = likelihood.cohort.sum_over_risk_sets(
        cause, likelihood.map(_tilted_hazards, state, cause)
    )
    return directions, np.reshape(sums, (-1, len(risk_set_sums))) / risk_set_sums


def cox_information(likelihood: Likelihood, state: Evaluation, cause: int) -> CoxInformation:
    """Eq. 18 with the baseline profiled out, and Var[u] for its variance weighted by the hazard."""
    cohort, events = likelihood.cohort, likelihood.cohort.risk_sets[cause].events
    directions, means = risk_set_means(likelihood, state, cause)
    curvature = -(means * events) @ means.T
    if len(means):
        totals = cohort.running(cause, events / state.risk_set_sums[cause])
        curvature += likelihood.total(_second_moments, state, cause, totals)
    return CoxInformation(directions, means, curvature)


def _second_moments(part: Part, cause: int, totals: Floats) -> Floats:
    """Of the F covariates, weighted by each row's cumulative hazard: (F, F)."""
    cohort, covariates = part.cohort, list(_row_covariates(part, cause))
    moments = np.zeros((len(covariates),) * 2)
    hazards = accrued(totals, cohort.risk_sets[cause]) * part.relative_hazard[cause]
    groups: list[Any] = [([j for j, x in enumerate(covariates) if x.multiplier is None], 1.0)]
    groups += [([j], x.multiplier[0]) for j, x in enumerate(covariates) if x.multiplier is not None]
    for node, row in enumerate(hazards):
        tilted = np.array([x.tilted[node % len(x.tilted)] for x in covariates])
        loadings = np.array([x.loadings[node] for x in covariates])
        moments += (tilted * row) @ tilted.T
        by_subject = cohort.rows_by_subject.total(row)
        for (left, first), (right, second) in product(groups, repeat=2):
            spread = part.posteriors.covariance @ (by_subject * first * second)
            moments[np.ix_(left, right)] += loadings[left] @ spread @ loadings[right].T
    return moments


def baseline_scores(
    likelihood: Likelihood, state: Evaluation, cause: int, directions: Floats
) -> list[Held]:
    """`Breslow.jump_scores`, after a pass."""
    baseline = free_baselines(state.point, likelihood.cohort)[cause]
    return baseline.jump_scores(state.row_relative_hazard[cause], directions)


def shape_scores(likelihood: Likelihood, state: Evaluation, shapes: Sequence[Floats]) -> list[Held]:
    """Those along some directions for each free baseline in turn."""
    pairs = list(zip(free_causes(likelihood.cohort), shapes, strict=False))
    by_cause = likelihood.mapper(lambda pair: baseline_scores(likelihood, state, *pair), pairs)
    return [batch for batches in by_cause for batch in batches]


def stacked(batches: Iterable[Any], subjects: slice, *first: Floats) -> Floats:
    """Some subjects' `baseline_scores` as one array (D, subjects), after any `first` rows."""
    return np.concatenate([*first, *(batch[:, subjects] for batch in batches)])


def with_response(
    likelihood: Likelihood, state: Evaluation, directions: Floats | None, response: Floats
) -> Held:
    """Each subject's score (D, n) along `directions` (D, P), with the log jumps' `response`.

    None stands for the P axes.
    """
    moves = split_jumps(response, likelihood.cohort).items()
    by_cause = likelihood.mapper(lambda pair: baseline_scores(likelihood, state, *pair), moves)
    return likelihood.cohort.keep(likelihood.map(_with_response, state, directions, *by_cause))


def _with_response(part: Part, directions: Floats | None, *by_cause: list[Any]) -> Floats:
    own = part.posteriors.scores
    scores = own.copy() if directions is None else directions @ own

    def add(block: slice) -> None:
        for batches in by_cause:
            scores[:, block] += stacked(batches, block)

    part.for_blocks(add)
    return scores


def breslow_response(likelihood: Likelihood, state: Evaluation) -> Floats:
    """How the log jumps of the M-step move with each working parameter: (P, all event times)."""
    response = np.zeros((likelihood.layout.size, len(state.point) - likelihood.layout.size))
    parts = split_jumps(response, likelihood.cohort)
    found = likelihood.mapper(partial(risk_set_means, likelihood, state), list(parts))
    for part, (directions, means) in zip(parts.values(), found, strict=True):
        moved = np.flatnonzero(directions.any(axis=0))
        part[moved] = -directions.T[moved] @ means
    return response


def outer_product_of_scores(
    likelihood: Likelihood, state: Evaluation, shapes: Sequence[Floats] = ()
) -> Floats:
    """The empirical information of eq. 8, in the working parameters: (P, P).

    Eq. 8 lets the baselines respond only as they do in the M-step. `shapes`, (M, E) for each free
    one, are further directions in the log jumps, whose scores are projected out.
    """

    def corrections_of(cause: int) -> tuple[Floats, list[Held]]:
        directions, means = risk_set_means(likelihood, state, cause)
        return directions, baseline_scores(likelihood, state, cause, means)

    by_cause = list(likelihood.mapper(corrections_of, free_causes(likelihood.cohort)))
    directions = np.transpose([direction for own, _ in by_cause for direction in own])
    corrections = [row for _, rows in by_cause for row in rows]
    nuisance = shape_scores(likelihood, state, shapes)
    sums = likelihood.total(_corrected_products, state, directions, corrections, nuisance)
    size = likelihood.layout.size
    if not nuisance or not np.isfinite(sums).all():
        return sums[:size, :size]
    across, inverse = sums[:size, size:], np.linalg.pinv(sums[size:, size:], hermitian=True)
    return sums[:size, :size] - across @ inverse @ across.T


def _corrected_products(
    part: Part, directions: Floats, corrections: list[Any], nuisance: list[Any]
) -> Floats:
    def block_sum(block: slice) -> Floats:
        scores = part.posteriors.scores[:, block]
        if corrections:
            scores = scores - directions @ stacked(corrections, block)
        if nuisance:
            scores = stacked(nuisance, block, scores)
        return scores @ scores.T

    return part.sum_over_blocks(block_sum)
