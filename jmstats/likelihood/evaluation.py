"""One pass over the subjects: the E-step (eq. 5), the log-likelihood (eq. 3) and its gradient."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, NamedTuple

import numpy as np

from jmstats import compiled
from jmstats.cohort.cohort import Cohort, added
from jmstats.cohort.ragged import OneEach
from jmstats.common.algebra import mix
from jmstats.common.arrays import Floats, Held
from jmstats.integration.posterior import Loadings, Moments
from jmstats.integration.rules import Rule
from jmstats.likelihood.hazards import BlockHazards, prepared_baselines
from jmstats.likelihood.integrand import Markers
from jmstats.likelihood.part import Part, SubjectPosteriors, subject_blocks
from jmstats.parallel.workers import Mapper
from jmstats.priors.density import Prior
from jmstats.submodels.baselines import free_baselines
from jmstats.submodels.layout import Layout
from jmstats.submodels.terms import Expected, HazardCovariate, Rows


@dataclass
class Evaluation:
    """The state of the fit at one point."""

    point: Floats
    llf: float
    gradient: Floats
    risk_set_sums: dict[int, Floats]  # by free baseline (E,): S0, the sums of relative hazards
    orders: set[tuple[int, ...]]  # the product rules in use, each as its nodes along the axes
    row_relative_hazard: Held  # (K, J, R) minus the derivative of `llf` by each row's exposure
    nodes: Held  # by block
    posteriors: Held | None  # `SubjectPosteriors`. The driver frees these three on moving on

    def release(self) -> None:
        """Free all but the point, its value and the nodes."""
        self.row_relative_hazard = self.posteriors = None
        self.gradient, self.risk_set_sums = np.empty(0), {}


@dataclass(frozen=True)
class Likelihood:
    """A cohort's likelihood under a rule of integration, times any `prior`."""

    cohort: Cohort
    layout: Layout
    rule: Rule
    mapper: Mapper = field(default=map)
    prior: Prior | None = None

    @property
    def n_subjects(self) -> int:
        return self.cohort.n_subjects

    def with_rule(self, rule: Rule) -> Likelihood:
        return replace(self, rule=rule)

    def covariates(self, values: Any, cause: int) -> Iterator[HazardCovariate]:
        """What the association adds to a cause at some `Values`, for no subject."""
        none = Rows(np.empty(0, np.intp), OneEach(), np.empty((self.layout.n_causes, 0)))
        designs = [design.take(none.last) for design in self.cohort.association_terms]
        return self.layout.association(self.layout, values, designs).covariates(cause, none)

    def map(self, function: Callable[..., Any], at: Evaluation | Floats, *arguments: Any) -> Held:
        """`Cohort.map`, for a function of a `Part` at some parameters or after a pass."""
        point, *found = (
            (at.point, at.row_relative_hazard, at.posteriors)
            if isinstance(at, Evaluation)
            else [at]
        )
        running = self.mapper, compiled.kernels() is not None
        part = self.cohort.map(Part, self.layout, point[: self.layout.size], *running, *found)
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

        def of_cause(cause: int) -> tuple[Floats, Floats]:
            with np.errstate(all="ignore"):  # a thread does not inherit the caller's setting
                (sums,) = cohort.sum_over_risk_sets(cause, [made[1][cause]])
                return sums, free[cause].gradient(sums)

        with np.errstate(all="ignore"):
            hazards = self.layout.baselines_for_parts(cohort, point)
            free = free_baselines(point, cohort)
            made = cohort.keep(self.map(_sweep, point, hazards, near and near.nodes, *options))
            llf, scores, orders = added(cohort.gather(made[0]))
            by_cause = list(self.mapper(of_cause, list(free)))
            sums = {k: own for k, (own, _) in zip(free, by_cause, strict=True)}
            llf += sum(b.sets.events @ b.values for b in free.values())
            gradient = np.concatenate([scores, *(on_jumps for _, on_jumps in by_cause)])
            if self.prior is not None:
                penalty, slopes = self.prior.penalty(point)
                llf += penalty
                gradient[: len(slopes)] += slopes
            llf = float(llf) if np.isfinite(llf + gradient.sum()) else np.nan
        kept = made[3] if posteriors else None
        return Evaluation(point, llf, gradient, sums, set(orders), made[1], made[2], kept)


def _sweep(part: Part, baselines: Sequence[Floats], starts: Any, *options: Any) -> tuple[Any, ...]:
    """A part's log-likelihood, score and orders; its relative hazards, nodes and posteriors."""
    sweep, blocks = _Sweep(part, baselines, *options), subject_blocks(part.cohort, part.layout)
    tasks = zip(blocks, starts or (_BlockNodes(),) * len(blocks), strict=True)
    llfs, scores, nodes = zip(*part.mapper(sweep.block, tasks), strict=True)
    sums = sum(llfs), np.sum(scores, axis=0), [orders for own in nodes for orders in own.orders]
    return sums, sweep.relative, nodes, sweep.posteriors


def _on_grid(posterior: Moments, n_causes: int, reached: int) -> tuple[Floats, Floats]:
    """The expected relative hazards (W, K, J, n) and tilted means (W, q, K, J, n) of its terms."""
    q, _, n = posterior.tilted_mean.shape
    expected = posterior.expected_relative_hazard.reshape(-1, n_causes, reached, n)
    return expected, posterior.tilted_mean.reshape(q, *expected.shape).swapaxes(0, 1)


def _less(own: Floats, divisor: Floats, filler: float) -> Floats:
    """Join two of those as windows. The divisor's reach fewer nodes, and count against the rest."""
    later = np.full((*divisor.shape[:-2], own.shape[-2] - divisor.shape[-2], own.shape[-1]), filler)
    return np.concatenate([own, -np.concatenate([divisor, later], axis=-2)])


class _BlockNodes(NamedTuple):
    own: Any = None
    divisor: Any = None

    @property
    def orders(self) -> list[tuple[int, ...]]:
        return [orders for nodes in self if nodes is not None for orders in nodes.orders]


class _Sweep:
    """What the blocks of one pass share, and the arrays that they fill in."""

    def __init__(
        self, part: Part, baselines: Sequence[Floats], rule: Rule, adapt: bool, keep: bool
    ) -> None:
        self.cohort, self.layout = cohort, layout = part.cohort, part.layout
        self.rule, self.markers, self.adapt = rule, part.markers, adapt
        self.association, self.values = part.association, part.values
        with np.errstate(all="ignore"):
            self.part, self.baselines = part, prepared_baselines(part, baselines)
        n_causes, n_nodes, q = self.association.loadings.shape
        loadings = self.association.loadings.reshape(-1, q)
        self.axes = Loadings.of(
            loadings if np.isfinite(loadings).all() else np.nan_to_num(loadings)
        )
        self.relative = np.empty((n_causes, n_nodes, len(cohort.exit)))
        self.posteriors = None
        if keep:
            n_windows = 1 if cohort.role is None else 2
            n_curved = sum(term.on_response for term in layout.structure.terms)
            tilted = n_windows, q + n_curved * (2 + q), n_causes, n_nodes
            shapes = [(), (layout.size,), (q,), (q, q), tilted, (n_curved,)]
            arrays = (np.empty((*s, cohort.n_subjects)) for s in shapes)
            self.posteriors = SubjectPosteriors(*arrays)

    def block(self, task: tuple[slice, Any]) -> tuple[float, Floats, Any]:
        """Return a block's log-likelihood, its score (P,) and where its nodes were."""
        with np.errstate(all="ignore"):  # a thread does not inherit the caller's setting
            return self._block(*task)

    def _integrate(
        self, hazards: BlockHazards, markers: Markers, subjects: slice, previous: _BlockNodes
    ) -> tuple[Floats, Moments, Floats, Floats, _BlockNodes]:
        """The log integrals (n,), the posteriors, the results of `_on_grid`, and the nodes."""
        n_causes = self.layout.n_causes
        options, terms = (self.adapt, subjects, self.values.factor), hazards.terms()
        integrand = markers.integrand(terms, self.axes, self.rule.is_general)
        posterior, nodes = self.rule.integrate(integrand, previous.own, *options)
        expected, tilted = _on_grid(posterior, n_causes, hazards.reached)
        llf = posterior.log_integral
        if not hazards.has_divisor:
            return llf, posterior, expected, tilted, _BlockNodes(nodes)
        terms = hazards.divisor_terms()
        integrand = markers.without_visits(terms, self.axes, self.rule.is_general)
        divisor, others = self.rule.integrate(integrand, previous.divisor, *options)
        less = _on_grid(divisor, n_causes, terms.weights.shape[1])
        both = _less(expected, less[0], 1.0), _less(tilted, less[1], 0.0)
        return llf - divisor.log_integral, posterior, *both, _BlockNodes(nodes, others)

    def _block(self, subjects: slice, previous: _BlockNodes) -> tuple[float, Floats, Any]:
        layout, values, association = self.layout, self.values, self.association
        hazards = BlockHazards(self.part, self.baselines, subjects)
        markers, places, rows = self.markers(values, subjects), layout.places, hazards.rows
        llf, posterior, expected, tilted, nodes = self._integrate(
            hazards, markers, subjects, previous
        )
        llf = sum((marker.log_constant for marker in markers.sums), llf)
        at_events = hazards.log_relative_hazards

        scores = np.empty((layout.size, subjects.stop - subjects.start))
        factor_scores, relative = markers.scores(posterior, scores), self.relative[:, :, rows]
        reached = slice(hazards.reached)
        expected_by_row = hazards.windows.repeat(expected)
        np.multiply(hazards.at_zero[:, reached], expected_by_row, out=relative[:, reached])
        relative[:, hazards.reached :] = 0.0  # which no risk set reads
        accrued = hazards.exposure[:, reached] * relative[:, reached]
        excess = hazards.ended - (accrued[:, 0] if hazards.reached == 1 else accrued.sum(axis=1))
        for k, (design, accrual) in enumerate(
            zip(self.cohort.hazards, hazards.accruals, strict=True)
        ):
            scores[places.hazard[k]] = hazards.by_subject.total(
                design.covariates[:, rows] * excess[k]
            )
            log_hazards, by_row = accrual.at_events(relative[k], hazards.ended[k])
            scores[places.baseline[k]] = hazards.by_subject.total(by_row)
            at_events += log_hazards
        llf += hazards.by_subject.total(at_events)
        of_hazards = accrued, added(list(map(np.multiply, hazards.weights[:, :, reached], tilted)))
        of_events = hazards.of_terms, hazards.events, posterior.mean
        moments = Expected(*of_events, *of_hazards, posterior.at_events)
        association.add_scores(moments, scores, factor_scores)

        def through_loadings() -> Floats:
            loadings = values.association[association.multiplies_effects]
            return mix(loadings.reshape(places.loadings.shape).T, scores[places.loadings])

        on_factor = self.rule.factor_scores(
            factor_scores, posterior, values.factor, through_loadings
        )
        scores[places.factor] = on_factor[layout.effects.free]
        layout.mix_scores(scores)

        if (kept := self.posteriors) is not None:
            kept.llf[subjects], kept.scores[:, subjects] = llf, scores
            kept.mean[:, subjects] = mean = posterior.mean
            np.subtract(posterior.second, mean[:, None] * mean, out=kept.covariance[..., subjects])
            np.divide(tilted, expected[:, None], out=kept.tilted_mean[..., reached, subjects])
            kept.tilted_mean[..., hazards.reached :, subjects] = 0.0
            for response, means in zip(kept.responses, posterior.at_events, strict=True):
                response[subjects] = means[0, 0]
        return float(llf.sum()), scores.sum(axis=1), nodes
