"""One pass over the subjects: the E-step (eq. 5), the log-likelihood (eq. 3) and its gradient."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, cast

import numpy as np

from jmstats.cohort.cohort import Cohort, added
from jmstats.common.algebra import mix
from jmstats.common.arrays import Floats, Held
from jmstats.integration.posterior import Loadings
from jmstats.integration.rules import Rule
from jmstats.likelihood.part import Part, SubjectPosteriors, subject_blocks
from jmstats.parallel.workers import Mapper
from jmstats.submodels.associations import Association, Expected
from jmstats.submodels.baselines import Breslow
from jmstats.submodels.layout import Layout


@dataclass
class Evaluation:
    """The state of the fit at one point."""

    point: Floats
    llf: float
    gradient: Floats
    risk_set_sums: tuple[Floats, ...]  # by cause (E,): S0, the sums of the relative hazards
    orders: set[tuple[int, ...]]  # the product rules in use, each as its nodes along the axes
    row_relative_hazard: Held  # (K, J, R) each row's expected relative hazard
    nodes: Held  # by block
    posteriors: Held | None  # `SubjectPosteriors`, which the driver frees on moving on


@dataclass(frozen=True)
class Likelihood:
    """A cohort's likelihood under a rule of integration."""

    cohort: Cohort
    layout: Layout
    rule: Rule
    mapper: Mapper = field(default=map)

    @property
    def n_subjects(self) -> int:
        return self.cohort.n_subjects

    def with_rule(self, rule: Rule) -> Likelihood:
        return replace(self, rule=rule)

    def association(self, values: Any) -> Association:
        """The association at some `Values`, for no subject."""
        terms = [term.take(np.empty(0, np.intp)) for term in self.cohort.association_terms]
        return self.layout.association(self.layout, values, terms)

    def map(self, function: Callable[..., Any], at: Evaluation | Floats, *arguments: Any) -> Held:
        """`Cohort.map`, for a function of a `Part` at some parameters or after a pass."""
        point, *found = (
            (at.point, at.row_relative_hazard, at.posteriors)
            if isinstance(at, Evaluation)
            else [at]
        )
        part = self.cohort.map(Part, self.layout, point[: self.layout.size], self.mapper, *found)
        return self.cohort.map(
            wraps(function)(lambda _, *given: function(*given)), part, *arguments
        )

    def total(self, function: Callable[..., Any], at: Evaluation | Floats, *arguments: Any) -> Any:
        return added(self.cohort.gather(self.map(function, at, *arguments)))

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
        cohort, options = self.cohort, (self.rule, adapt or near is None, posteriors)

        def risk_set_sums(cause: int) -> Floats:
            with np.errstate(all="ignore"):  # a thread does not inherit the caller's setting
                return cohort.sum_over_risk_sets(cause, [made[1][cause]])[0]

        with np.errstate(all="ignore"):
            baselines = self.layout.baselines(cohort, point)
            hazards = [baseline.for_parts() for baseline in baselines]
            made = cohort.keep(self.map(_sweep, point, hazards, near and near.nodes, *options))
            llf, scores, orders = added(cohort.gather(made[0]))
            sums = tuple(self.mapper(risk_set_sums, range(self.layout.n_causes)))
            llf += sum(b.sets.events @ b.log_hazard() for b in baselines)
            on_jumps = [cast(Breslow, b).gradient(sums[b.cause]) for b in baselines if b.is_free]
            gradient = np.concatenate([scores, *on_jumps])
            llf = float(llf) if np.isfinite(llf + gradient.sum()) else np.nan
        kept = made[3] if posteriors else None
        return Evaluation(point, llf, gradient, sums, set(orders), made[1], made[2], kept)


def _sweep(part: Part, baselines: Sequence[Floats], starts: Any, *options: Any) -> tuple[Any, ...]:
    """A part's log-likelihood, score and orders; its relative hazards, nodes and posteriors."""
    sweep, blocks = _Sweep(part, baselines, *options), subject_blocks(part.cohort, part.layout)
    tasks = zip(blocks, starts or (None,) * len(blocks), strict=True)
    llfs, scores, nodes = zip(*part.mapper(sweep.block, tasks), strict=True)
    sums = sum(llfs), np.sum(scores, axis=0), [orders for own in nodes for orders in own.orders]
    return sums, sweep.relative, nodes, sweep.posteriors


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
        self, part: Part, baselines: Sequence[Floats], rule: Rule, adapt: bool, keep: bool
    ) -> None:
        self.cohort, self.layout = cohort, layout = part.cohort, part.layout
        self.rule, self.markers, self.adapt = rule, part.markers, adapt
        self.association, self.values = part.association, part.values
        self.baselines = [layout.baseline(cohort, k, own) for k, own in enumerate(baselines)]
        n_causes, n_nodes, q = self.association.loadings.shape
        self.axes = Loadings.of(np.nan_to_num(self.association.loadings.reshape(-1, q)))
        self.relative = np.empty((n_causes, n_nodes, len(cohort.exit)))
        self.posteriors = None
        if keep:
            shapes = [(layout.size,), (q,), (q, q), (q, n_causes, n_nodes)]
            arrays = (np.empty((*s, cohort.n_subjects)) for s in shapes)
            self.posteriors = SubjectPosteriors(*arrays)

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
