"""The score test of proportional hazards (Grambsch and Therneau 1994), in the joint likelihood.

The alternative lets a coefficient be β + θ g(t). The score of θ at 0 is the sum of g times the
Schoenfeld residuals. Its variance is taken less what the other parameters and the baselines account
for. Where no random effect enters the hazard, that is the observed information, as in `cox.zph`.
Elsewhere it is the sum of the subjects' squared efficient scores. The observed information would
there be a small difference of large terms, whose noise more than doubles the size of a test.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.common.arrays import Floats
from jmstats.fitting.curvature import hessian_products
from jmstats.fitting.driver import Optimum
from jmstats.fitting.search import with_adaptive_nodes
from jmstats.inference.residuals import coefficient_map
from jmstats.inference.trend_scores import (
    hazard_covariates,
    n_coefficients,
    subject_scores,
    trend_at_events,
)
from jmstats.likelihood.evaluation import Evaluation, Likelihood
from jmstats.likelihood.part import Part
from jmstats.likelihood.profile import breslow_response, risk_set_means, with_response
from jmstats.submodels.baselines import split_jumps

TRANSFORMS = "km", "rank", "identity", "log"
_STEP = 1e-6  # in standard errors of one subject's data
_NONE_MISSING = 1e-8  # of the scores' squares
_UNSEEN = 1e-4  # a smaller share of the whole variance is rounding error


class TrendScores(NamedTuple):
    """Of θ for each of a cause's F coefficients, in the user's units."""

    score: Floats  # (F,)
    information: Floats  # (F, F) the variance of the score, less what the nuisance accounts for
    whole: Floats  # (F, F) the same before that

    def test(self, chosen: list[int]) -> tuple[float, int]:
        """The statistic and its degrees of freedom; NaN and 0 if the data cannot tell."""
        pairs = np.ix_(chosen, chosen)
        sizes = np.sqrt(np.diag(self.whole)[chosen])
        if not (np.isfinite(self.information[pairs]).all() and (sizes > 0).all()):
            return np.nan, 0
        values, vectors = np.linalg.eigh(self.whole[pairs] / sizes / sizes[:, None])
        root = vectors[:, values > 1e-12] / np.sqrt(values[values > 1e-12]) / sizes[:, None]
        shares, vectors = np.linalg.eigh(root.T @ self.information[pairs] @ root)
        along, kept = self.score[chosen] @ root @ vectors, shares > _UNSEEN
        statistic = float(np.sum(along[kept] ** 2 / shares[kept])) if kept.any() else np.nan
        return statistic, int(kept.sum())


def transformed_times(cohort: Cohort, cause: int, transform: str) -> Floats:
    """g (E,) at a cause's event times, standardised over its events. The strata are pooled."""
    sets, seen = cohort.risk_sets[cause], cohort.while_seen(np.ones(len(cohort.exit))) > 0
    exits, g = np.sort(cohort.exit[seen]), sets.time
    if transform == "log":
        g = np.log(g)
    elif transform == "rank":
        g = np.searchsorted(exits, g, "left") + np.searchsorted(exits, g, "right") + 0.0
    elif transform == "km":
        times, step = np.unique(sets.time, return_inverse=True)
        at_risk = len(exits) - np.searchsorted(exits, times)
        if cohort.entry is not None:
            at_risk -= len(exits) - np.searchsorted(np.sort(cohort.entry[seen]), times)
        g = -np.cumprod(np.append(1.0, 1 - np.bincount(step, sets.events) / at_risk))[step]
    if not np.ptp(g):
        return np.zeros(len(g))
    g = g - np.average(g, weights=sets.events)
    return np.asarray(g / np.sqrt(np.average(g**2, weights=sets.events)))


def trend_scores(optimum: Optimum, transform: str) -> Iterator[TrendScores]:
    """For each cause in turn. The cohort is in memory, and its baselines are all unspecified."""
    optimum = with_adaptive_nodes(optimum)
    likelihood, cohort, size = optimum.likelihood, optimum.cohort, optimum.layout.size
    likelihood = likelihood.with_rule(likelihood.rule.for_curvature())
    causes = range(optimum.layout.n_causes)
    trends = [transformed_times(cohort, k, transform) for k in causes]

    def scores_at(point: Floats) -> tuple[Evaluation, Floats]:
        state = likelihood.evaluate(point, optimum.state, adapt=False, posteriors=True)
        return state, np.concatenate([_score(likelihood, state, k, trends[k]) for k in causes])

    state, scores = scores_at(optimum.point)
    axes = _nuisance_axes(optimum, likelihood, state, trends)
    step = _STEP * cohort.n_subjects**0.5
    across = np.array([scores - scores_at(state.point + step * axis)[1] for axis in axes]) / step
    nuisance = axes @ hessian_products(optimum)(axes).T
    values, vectors = np.linalg.eigh(np.nan_to_num(nuisance + nuisance.T) / 2)
    kept = values > 1e-6
    response = across.T @ (vectors[:, kept] / values[kept]) @ vectors[:, kept].T
    moves = response @ axes
    explained = with_response(likelihood, state, moves[:, :size], moves[:, size:])
    given, start = likelihood.layout.baselines_for_parts(cohort, state.point), 0
    jumps = np.exp(state.point), cohort
    totals = [
        [cohort.running(k, split_jumps(*jumps)[k] * trends[k] ** p) for p in (1, 2)] for k in causes
    ]
    for k, found in enumerate(likelihood.map(subject_scores, state, given, totals, trends)):
        own, start = slice(start, start + len(found.scores)), start + len(found.scores)
        if found.variance <= _NONE_MISSING * np.sum(found.scores**2):
            whole, left = found.information, found.information - response[own] @ across[:, own]
        else:
            whole, left = (rows @ rows.T for rows in (found.scores, found.scores - explained[own]))
        to_user = np.linalg.inv(coefficient_map(optimum, k).T)
        yield TrendScores(to_user @ scores[own], *(to_user @ m @ to_user.T for m in (left, whole)))


def _nuisance_axes(
    optimum: Optimum, likelihood: Likelihood, state: Evaluation, trends: list[Floats]
) -> Floats:
    """Unit directions (D, parameters and jumps) along which the rest of the model answers θ.

    The baselines do so mostly as in a Cox model, and the remainder of their answer is smooth.
    """
    directions = [np.hstack([np.eye(optimum.layout.size), breslow_response(likelihood, state)])]
    for k, (trend, shapes) in enumerate(zip(trends, optimum.metric.shapes, strict=True)):
        means = risk_set_means(likelihood, state, k)[1][: n_coefficients(likelihood, k)]
        moves = _orthonormal(np.vstack([shapes.values, trend, means * trend]), shapes.events)
        directions.append(np.zeros((len(moves), len(state.point))))
        split_jumps(directions[-1], optimum.cohort)[k][:] = moves
    axes = np.vstack(directions)
    return axes / np.array([optimum.metric.length(axis) for axis in axes])[:, None]


def _orthonormal(rows: Floats, weights: Floats) -> Floats:
    _, sizes, axes = np.linalg.svd(rows * np.sqrt(weights), full_matrices=False)
    return np.asarray(axes[sizes > 1e-7 * sizes[0]] / np.sqrt(weights))


def _score(likelihood: Likelihood, state: Evaluation, cause: int, trend: Floats) -> Floats:
    """(F,), at any point."""

    def observed(part: Part) -> Floats:
        posteriors, weights = part.posteriors, trend_at_events(part.cohort, cause, trend)
        means = np.zeros((posteriors.tilted_mean.shape[1], 1, part.cohort.n_subjects))
        q = len(posteriors.mean)
        means[:q, 0], means[q :: 2 + q, 0] = posteriors.mean, posteriors.responses
        repeat = part.cohort.rows_by_subject.repeat
        return np.array(
            [
                np.sum(weights * (x.level + repeat(x.of_effects(means))))
                for x in hazard_covariates(part, cause)
            ]
        )

    jumps = np.exp(split_jumps(state.point, likelihood.cohort)[cause])
    means = risk_set_means(likelihood, state, cause)[1][: n_coefficients(likelihood, cause)]
    return np.asarray(
        likelihood.total(observed, state) - means @ (trend * jumps * state.risk_set_sums[cause])
    )
