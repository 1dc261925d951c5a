"""One pass over the subjects: the E-step (eq. 5), the log-likelihood (eq. 3) and its gradient."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.common.algebra import mix
from jmstats.common.arrays import Floats
from jmstats.integration.posterior import (
    Integrand,
    Loadings,
    Moments,
    centred_at,
    integrate,
    moments,
)
from jmstats.integration.quadrature import AdaptiveRule, NodeGroup
from jmstats.integration.variance_effect import VarianceIntegrand, integrate_with_scale
from jmstats.likelihood.markers import Markers, WeightedMoments
from jmstats.parallel import pooling
from jmstats.submodels.associations import Expected, make_link
from jmstats.submodels.layout import Layout, split_jumps
from jmstats.submodels.scans import accrued, accumulate, sum_over_risk_sets

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

_BLOCK_NUMBERS = 210_000  # a block holds about this many numbers in each of its larger arrays
_HEAVIEST_WEIGHT = 1e13  # of a measurement; beyond it the sums of squares are rounding error
_USUAL_GRID = 12  # not the actual size, so that a finer grid has the same blocks


@dataclass(frozen=True)
class FixedRule:
    """One of the paper's rules: `order` nodes along each of the q axes.

    The standard rule (eq. 9) has u = x. The pseudo-adaptive one (eq. 13) has the working
    b = centre + root @ x, with `centre` (q, n) and `root` (q, q, n).
    """

    order: int
    centre: Floats | None = None
    root: Floats | None = None


@dataclass(frozen=True)
class SubjectPosteriors:
    """What a pass found for each subject."""

    scores: Floats  # (P, n) with the baseline held fixed
    mean: Floats  # (q, n) E[u]
    covariance: Floats  # (q, q, n)
    tilted_mean: Floats  # (q, K, J, n) the mean of u weighted by each hazard


@dataclass
class Evaluation:
    """The state of the fit at one point."""

    point: Floats
    llf: float
    gradient: Floats
    row_relative_hazard: Floats  # (K, J, R) each row's expected relative hazard
    risk_set_sums: tuple[
        Floats, ...
    ]  # by cause (E,): the risk-set sums of `row_relative_hazard`, S0
    nodes: tuple[Any, ...]  # of the nodes, by block
    posteriors: SubjectPosteriors | None  # the driver frees it on moving on

    @property
    def orders(self) -> set[tuple[int, ...]]:
        """The adaptive rules in use, each as its numbers of nodes along the axes."""
        return {orders for placement in self.nodes if placement for orders in placement.orders}


@dataclass(frozen=True)
class Likelihood:
    """A cohort's likelihood under a rule of integration."""

    cohort: Cohort
    layout: Layout
    rule: AdaptiveRule | FixedRule
    mapper: Mapper = field(default=map)

    @cached_property
    def blocks(self) -> tuple[slice, ...]:
        """Runs of subjects. They depend on the model alone, so threads cannot change a sum."""
        layout, paths, n = self.layout, self.cohort.association_designs, self.cohort.n_subjects
        n_terms = layout.n_causes * (1 if paths is None else _USUAL_GRID)
        width = layout.n_effects * (layout.n_effects + n_terms) * (4 if layout.has_scale else 1)
        n_blocks = -(-n // max(_BLOCK_NUMBERS // width, 256))
        n_blocks += n_blocks % 2 if n_blocks > 1 else 0  # so that no thread idles at the end
        return tuple(slice(i * n // n_blocks, (i + 1) * n // n_blocks) for i in range(n_blocks))

    @property
    def n_subjects(self) -> int:
        """In the whole cohort, if `cohort` is one part of it."""
        return pooling.total(self.cohort.n_subjects)

    def with_rule(self, rule: AdaptiveRule | FixedRule) -> Likelihood:
        return replace(self, rule=rule)

    def evaluate(
        self,
        point: Floats,
        near: Evaluation | None = None,
        *,
        adapt: bool = True,
        posteriors: bool = False,
    ) -> Evaluation:
        """Make a pass, starting each subject's nodes from where `near` left them.

        With `adapt` False their numbers stay too. A hopeless point gives a NaN `llf`.
        """
        with np.errstate(all="ignore"):
            sweep = _Sweep(self, point, adapt or near is None, posteriors)
            starts = near.nodes if near else (None,) * len(self.blocks)
            blocks = list(self.mapper(sweep.block, zip(self.blocks, starts, strict=True)))
            llf = sum(block[0] for block in blocks)
            risk_set_sums = tuple(
                self.mapper(sweep.sum_over_risk_sets, range(self.layout.n_causes))
            )
            gradient = np.empty(len(point))
            gradient[: self.layout.size] = np.sum([block[1] for block in blocks], axis=0)
            for k, part in enumerate(split_jumps(gradient, self.cohort)):
                events = self.cohort.risk_sets[k].events
                llf += events @ sweep.log_jumps[k]
                np.subtract(events, sweep.jumps[k] * risk_set_sums[k], out=part)
            if not np.isfinite(llf + gradient.sum()):
                llf = np.nan
        nodes = tuple(block[2] for block in blocks)
        return Evaluation(
            point,
            float(llf),
            gradient,
            sweep.row_relative_hazard,
            risk_set_sums,
            nodes,
            sweep.posteriors,
        )


class Hazards(NamedTuple):
    """The survival data's part in a block's posteriors."""

    event_loadings: Floats  # (q, n)
    weights: Floats  # (T, n)
    loadings: Loadings


def _pad(values: Floats, size: int, filler: float) -> Floats:
    """Extend (..., J, n) to `size` nodes, whose values no risk set reads."""
    if values.shape[-2] == size:
        return values
    padded = np.full((*values.shape[:-2], size, values.shape[-1]), filler)
    padded[..., : values.shape[-2], :] = values
    return padded


class _Sweep:
    """What the blocks of one pass share, and the arrays that they fill in."""

    def __init__(
        self, likelihood: Likelihood, point: Floats, adapt: bool, posteriors: bool
    ) -> None:
        self.cohort, self.layout = cohort, layout = likelihood.cohort, likelihood.layout
        self.rule, self.adapt = likelihood.rule, adapt
        self.working = layout.split(point)
        self.link = make_link(cohort, layout, self.working)
        n_causes, n_nodes, q = self.link.loadings.shape
        self.loadings = Loadings.of(np.nan_to_num(self.link.loadings.reshape(-1, q)))
        self.log_jumps = split_jumps(point, cohort)
        self.jumps = [np.exp(log_jumps) for log_jumps in self.log_jumps]
        self.cumulative = list(map(accumulate, self.jumps, cohort.interpolation))

        n = cohort.n_subjects
        self.row_relative_hazard = np.empty((n_causes, n_nodes, len(cohort.exit)))
        self.posteriors = None
        if posteriors:
            shapes = [(layout.size,), (q,), (q, q), (q, n_causes, n_nodes)]
            self.posteriors = SubjectPosteriors(*(np.empty((*shape, n)) for shape in shapes))

    def sum_over_risk_sets(self, cause: int) -> Floats:
        sets, grid = self.cohort.risk_sets[cause], self.cohort.interpolation[cause]
        with np.errstate(all="ignore"):
            return sum_over_risk_sets(self.row_relative_hazard[cause], sets, grid)

    def block(self, task: tuple[slice, Any]) -> tuple[float, Floats, Any]:
        """Return a block's log-likelihood, its score (P,) and where its nodes were."""
        with np.errstate(all="ignore"):  # a thread does not inherit the caller's setting
            return self._block(*task)

    def _block(self, subjects: slice, start: Any) -> tuple[float, Floats, Any]:
        cohort, layout, working = self.cohort, self.layout, self.working
        n, n_causes, q = subjects.stop - subjects.start, layout.n_causes, layout.n_effects
        rows_by_subject, rows = cohort.rows_by_subject.block(subjects)
        events = (cohort.cause[subjects] == np.arange(1, n_causes + 1)[:, None]).astype(float)
        predictor = np.array(
            [
                h.predictor(gamma, rows)
                for h, gamma in zip(cohort.hazards, working.hazard, strict=True)
            ]
        )
        level = self.link.level(subjects)
        risk = np.exp(
            predictor[:, None]
            if level is None
            else predictor[:, None] + rows_by_subject.repeat(level)
        )
        exposure = np.array(
            [
                accrued(c, sets, rows)
                for c, sets in zip(self.cumulative, cohort.risk_sets, strict=True)
            ]
        )
        weights = rows_by_subject.total(exposure * risk)
        event_level, event_loadings = self.link.at_event(subjects, events)

        scores = np.empty((layout.size, n))
        factor_scores = np.zeros((q, q, n))
        markers = Markers(cohort.markers, subjects, layout, working)
        # Subjects are sorted by time, so a block has no weight at the grid's later nodes.
        reached = int(np.flatnonzero(weights.any(axis=(0, 2))).max(initial=0)) + 1
        loadings = replace(self.loadings, matrix=self.link.loadings[:, :reached].reshape(-1, q))
        hazards = Hazards(event_loadings, weights[:, :reached].reshape(-1, n), loadings)
        llf, posterior, placement = self._integrate(
            subjects, start, markers, hazards, scores, factor_scores
        )
        llf += event_level + np.einsum("kn,kn->", events, rows_by_subject.last(predictor))

        tilt = _pad(posterior.tilt.reshape(n_causes, reached, n), weights.shape[1], 1.0)
        tilted_mean = posterior.tilted_mean.reshape(q, n_causes, reached, n)
        tilted_mean = _pad(tilted_mean, weights.shape[1], 0.0)
        row_relative_hazard = np.multiply(
            risk, rows_by_subject.repeat(tilt), out=self.row_relative_hazard[:, :, rows]
        )
        row_hazards = np.einsum("kjr,kjr->kr", exposure, row_relative_hazard)
        for k, hazard in enumerate(cohort.hazards):
            covariates = hazard.covariates[:, rows]
            np.multiply(rows_by_subject.last(covariates), events[k], out=scores[layout.hazard[k]])
            scores[layout.hazard[k]] -= rows_by_subject.total(covariates * row_hazards[k])
        expected = Expected(events, posterior.mean, weights * tilt, weights * tilted_mean)
        self.link.add_scores(subjects, expected, scores, factor_scores)
        if isinstance(self.rule, FixedRule) and self.rule.centre is not None:
            factor_scores = self._factor_scores_with_fixed_effects(posterior, scores)
        scores[layout.factor] = factor_scores[layout.free]

        if self.posteriors is not None:
            self.posteriors.scores[:, subjects] = scores
            self.posteriors.mean[:, subjects] = mean = posterior.mean
            np.subtract(
                posterior.second,
                mean[:, None] * mean,
                out=self.posteriors.covariance[..., subjects],
            )
            np.divide(tilted_mean, tilt, out=self.posteriors.tilted_mean[..., subjects])
        return llf, scores.sum(axis=1), placement

    def _integrate(
        self,
        subjects: slice,
        start: Any,
        markers: Markers,
        hazards: Hazards,
        scores: Floats,
        factor_scores: Floats,
    ) -> tuple[float, Moments, Any]:
        """Integrate the random effects out, and fill in the markers' scores."""
        quadratic = markers.quadratic()
        event_loadings, weights, loadings = hazards
        accuracy = self.rule if self.adapt and isinstance(self.rule, AdaptiveRule) else None
        placement: Any
        if self.layout.has_scale:
            counts, spread = markers.blocks[0].counts, self.working.factor[0, 0]
            outer = VarianceIntegrand(
                quadratic, counts, spread, event_loadings, weights, loadings.matrix
            )
            found, placement = integrate_with_scale(outer, start, accuracy)
            markers.fill_scores(found.weighted, scores, factor_scores)
            factor_scores[0, 0] = found.spread_score
            heaviest = np.max(found.weighted.total) * markers.blocks[0].row_weights.max(initial=0)
            if heaviest > _HEAVIEST_WEIGHT:
                return np.nan, found.plain, placement
            return quadratic.log_constant + found.plain.log_integral.sum(), found.plain, placement

        precision = quadratic.precision + np.eye(len(event_loadings))[:, :, None]
        integrand = Integrand(precision, quadratic.linear + event_loadings, weights, loadings)
        if isinstance(self.rule, FixedRule):
            posterior, placement = self._by_fixed_rule(self.rule, subjects, integrand), None
        else:
            posterior, placement = integrate(integrand, start, accuracy)
        weighted = WeightedMoments(1.0, posterior.mean, posterior.second)
        markers.fill_scores(weighted, scores, factor_scores)
        llf = quadratic.log_constant + (posterior.log_integral - quadratic.squares / 2).sum()
        return llf, posterior, placement

    def _by_fixed_rule(self, rule: FixedRule, subjects: slice, integrand: Integrand) -> Moments:
        q, n = integrand.linear.shape
        factor: Floats
        if rule.centre is None or rule.root is None:
            centre, factor = np.zeros((q, n)), np.repeat(np.eye(q)[:, :, None], n, axis=2)
        else:
            inverse = np.linalg.inv(self.working.factor)
            centre, factor = (
                inverse @ rule.centre[:, subjects],
                mix(inverse, rule.root[..., subjects]),
            )
        groups = (NodeGroup((rule.order,) * q, slice(None)),)
        return moments(centred_at(integrand, centre, factor), groups, near_mode=False)

    def _factor_scores_with_fixed_effects(self, posterior: Moments, scores: Floats) -> Floats:
        """The score of L when the nodes stay at the same b: L then moves only the prior and ν."""
        association = self.working.association
        excess = posterior.second - np.eye(len(posterior.mean))[:, :, None]
        if self.layout.shared:
            excess -= mix(
                association.T, scores[self.layout.association].reshape(*association.shape, -1)
            )
        return mix(np.linalg.inv(self.working.factor).T, excess)
