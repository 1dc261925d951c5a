"""One pass over the subjects: the E-step (eq. 5), the log-likelihood (eq. 3) and its gradient."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.common.algebra import mix
from jmstats.common.arrays import Floats
from jmstats.integration.posterior import Loadings
from jmstats.integration.rules import Rule
from jmstats.likelihood.integrand import Markers
from jmstats.parallel import pooling
from jmstats.parallel.workers import Mapper
from jmstats.submodels.associations import Association, Expected
from jmstats.submodels.baselines import Breslow
from jmstats.submodels.layout import Layout
from jmstats.submodels.parameters import Values
from jmstats.submodels.scans import sum_over_risk_sets

_BLOCK_NUMBERS = 210_000  # a block holds about this many numbers in each of its larger arrays
_USUAL_GRID = 12  # not the actual size, so that a finer grid has the same blocks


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
    risk_set_sums: tuple[Floats, ...]  # by cause (E,): S0, the sums of those
    nodes: tuple[Any, ...]  # by block
    posteriors: SubjectPosteriors | None  # the driver frees it on moving on

    @property
    def orders(self) -> set[tuple[int, ...]]:
        """The product rules in use, each as its numbers of nodes along the axes."""
        return {orders for nodes in self.nodes for orders in nodes.orders}


@dataclass(frozen=True)
class Likelihood:
    """A cohort's likelihood under a rule of integration."""

    cohort: Cohort
    layout: Layout
    rule: Rule
    mapper: Mapper = field(default=map)

    @cached_property
    def blocks(self) -> tuple[slice, ...]:
        """Runs of subjects. They depend on the model alone, so threads cannot change a sum."""
        layout, n, q = self.layout, self.cohort.n_subjects, self.layout.n_effects
        n_terms = layout.n_causes * (_USUAL_GRID if self.cohort.association_terms else 1)
        width = q * (q + n_terms) * 4**layout.effects.n_of_families
        n_blocks = -(-n // max(_BLOCK_NUMBERS // width, 256))
        n_blocks += n_blocks % 2 if n_blocks > 1 else 0  # so that no thread idles at the end
        return tuple(slice(i * n // n_blocks, (i + 1) * n // n_blocks) for i in range(n_blocks))

    @property
    def n_subjects(self) -> int:
        """In the whole cohort, if `cohort` is one part of it."""
        return pooling.total(self.cohort.n_subjects)

    def with_rule(self, rule: Rule) -> Likelihood:
        return replace(self, rule=rule)

    def association(self, point: Floats) -> Association:
        values = self.layout.split(point)
        return self.layout.association(self.layout, values, self.cohort.association_terms)

    def markers(self, values: Values, subjects: slice | None = None) -> Markers:
        layout, subjects = self.layout, subjects or slice(0, self.cohort.n_subjects)
        parts = zip(layout.families, self.cohort.markers, values.fixed, values.family, strict=True)
        sums = [family.sums(marker, subjects, fixed, own) for family, marker, fixed, own in parts]
        return Markers(layout, values.factor, sums)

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
            llfs, scores, nodes = zip(*blocks, strict=True)
            sums = tuple(self.mapper(sweep.risk_set_sums, range(self.layout.n_causes)))
            llf = sum(llfs) + sum(b.sets.events @ b.log_hazard() for b in sweep.baselines)
            free = (b for b in sweep.baselines if b.is_free)
            on_jumps = [cast(Breslow, b).gradient(sums[b.cause]) for b in free]
            gradient = np.concatenate([np.sum(scores, axis=0), *on_jumps])
            llf = float(llf) if np.isfinite(llf + gradient.sum()) else np.nan
        return Evaluation(point, llf, gradient, sweep.relative, sums, nodes, sweep.posteriors)


def _pad(values: Floats, size: int, filler: float) -> Floats:
    """Extend (..., J, n) to `size` nodes, whose values no risk set reads."""
    if values.shape[-2] == size:
        return values
    padded = np.full((*values.shape[:-2], size, values.shape[-1]), filler)
    padded[..., : values.shape[-2], :] = values
    return padded


class _Sweep:
    """What the blocks of one pass share, and the arrays that they fill in."""

    def __init__(self, likelihood: Likelihood, point: Floats, adapt: bool, keep: bool) -> None:
        self.cohort, self.layout = cohort, layout = likelihood.cohort, likelihood.layout
        self.rule, self.markers, self.adapt = likelihood.rule, likelihood.markers, adapt
        self.association = likelihood.association(point)
        self.values, self.baselines = self.association.values, layout.baselines(cohort, point)
        for baseline in self.baselines:  # its scan along time is made once, and not by each thread
            baseline.exposure(slice(0))
        n_causes, n_nodes, q = self.association.loadings.shape
        self.axes = Loadings.of(np.nan_to_num(self.association.loadings.reshape(-1, q)))
        self.relative = np.empty((n_causes, n_nodes, len(cohort.exit)))
        self.posteriors = None
        if keep:
            shapes = [(layout.size,), (q,), (q, q), (q, n_causes, n_nodes)]
            arrays = (np.empty((*s, cohort.n_subjects)) for s in shapes)
            self.posteriors = SubjectPosteriors(*arrays)

    def risk_set_sums(self, cause: int) -> Floats:
        sets, grid = self.cohort.risk_sets[cause], self.cohort.interpolation[cause]
        with np.errstate(all="ignore"):
            return sum_over_risk_sets(self.relative[cause], sets, grid)

    def block(self, task: tuple[slice, Any]) -> tuple[float, Floats, Any]:
        """Return a block's log-likelihood, its score (P,) and where its nodes were."""
        with np.errstate(all="ignore"):  # a thread does not inherit the caller's setting
            return self._block(*task)

    def _block(self, subjects: slice, previous: Any) -> tuple[float, Floats, Any]:
        cohort, layout, values, association = (
            self.cohort,
            self.layout,
            self.values,
            self.association,
        )
        n, n_causes, places = subjects.stop - subjects.start, layout.n_causes, layout.places
        by_subject, rows = cohort.rows_by_subject.block(subjects)
        events = layout.outcome.events(cohort.cause[subjects], n_causes)
        pairs = zip(cohort.hazards, values.hazard, strict=True)
        predictor = np.array([hazard.predictor(gamma, rows) for hazard, gamma in pairs])
        at_zero = np.exp(association.log_relative_hazard(predictor[:, None], subjects, by_subject))
        exposure = np.array([baseline.exposure(rows) for baseline in self.baselines])
        weights = by_subject.total(exposure * at_zero)
        llf, event_loadings = association.at_event(subjects, events)
        llf += np.einsum("kn,kn->", events, by_subject.last(predictor))

        markers = self.markers(values, subjects)
        # Subjects are sorted by time, so a block has no weight at the grid's later nodes.
        reached = int(np.flatnonzero(weights.any(axis=(0, 2))).max(initial=0)) + 1
        loadings = association.loadings[:, :reached]
        hazards = layout.outcome.terms(weights[:, :reached], loadings, event_loadings)
        posterior, nodes = self.rule.integrate(
            markers.integrand(hazards, self.axes), previous, self.adapt, subjects, values.factor
        )
        llf += sum(marker.log_constant for marker in markers.sums) + posterior.log_integral.sum()

        scores, size = np.empty((layout.size, n)), weights.shape[1]
        factor_scores = markers.scores(posterior, scores)
        expected = _pad(posterior.expected_relative_hazard.reshape(n_causes, reached, n), size, 1.0)
        tilted = _pad(posterior.tilted_mean.reshape(-1, n_causes, reached, n), size, 0.0)
        relative = np.multiply(at_zero, by_subject.repeat(expected), out=self.relative[:, :, rows])
        row_hazards = np.einsum("kjr,kjr->kr", exposure, relative)
        for k, (hazard, baseline) in enumerate(zip(cohort.hazards, self.baselines, strict=True)):
            covariates = hazard.covariates[:, rows]
            np.multiply(by_subject.last(covariates), events[k], out=scores[places.hazard[k]])
            scores[places.hazard[k]] -= by_subject.total(covariates * row_hazards[k])
            scores[places.baseline[k]] = baseline.scores(subjects, relative[k], events[k])
        moments = Expected(events, posterior.mean, weights * expected, weights * tilted)
        association.add_scores(subjects, moments, scores, factor_scores)

        def through_loadings() -> Floats:
            loadings = values.association[association.multiplies_effects]
            return mix(loadings.reshape(places.loadings.shape).T, scores[places.loadings])

        on_factor = self.rule.factor_scores(
            factor_scores, posterior, values.factor, through_loadings
        )
        scores[places.factor] = on_factor[layout.effects.free]

        if (kept := self.posteriors) is not None:
            kept.scores[:, subjects] = scores
            kept.mean[:, subjects] = mean = posterior.mean
            np.subtract(posterior.second, mean[:, None] * mean, out=kept.covariance[..., subjects])
            np.divide(tilted, expected, out=kept.tilted_mean[..., subjects])
        return llf, scores.sum(axis=1), nodes
