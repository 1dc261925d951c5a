"""The Hessian of the paper's model in closed form, by one pass.

Minus the Hessian is the complete data's information, less the variance of their score, both under
the posterior (Louis, 1982). The complete data include u. What it has between the log jumps is too
large to hold, but multiplies a direction by two scans.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from jmstats.cohort.cohort import Cohort, added
from jmstats.cohort.scans import accrued_with
from jmstats.common.algebra import apply, mix
from jmstats.common.arrays import Floats, Held
from jmstats.integration.posterior import Moments
from jmstats.integration.rules import AdaptiveRule
from jmstats.integration.score_variance import MOST_EFFECTS, Scores
from jmstats.likelihood.evaluation import Evaluation, Likelihood
from jmstats.likelihood.hazards import BlockHazards, prepared_baselines
from jmstats.likelihood.part import Part, subject_blocks
from jmstats.submodels.baselines import free_baselines, split_jumps

_AT_ONCE = 4  # directions
# The log precision of a subject's visits, beyond which the two terms cancel in rounding.
_SHARPEST = np.log(1e8)


def has_closed_form(likelihood: Likelihood, state: Evaluation) -> bool:
    layout = likelihood.layout
    is_papers = layout.is_cox_given_effects and not likelihood.cohort.association_terms
    has_sums = not any(family.reads_visits for family in layout.families)
    has_nodes = isinstance(likelihood.rule, AdaptiveRule) and bool(state.orders)
    if likelihood.prior is not None:
        return False
    if not (is_papers and has_sums and has_nodes and layout.n_effects <= MOST_EFFECTS):
        return False
    counts = likelihood.cohort.total(lambda part: np.array([m.counts.sum() for m in part.markers]))
    log_variances = np.concatenate(layout.split(state.point).family)
    return bool(np.all(np.log(counts / likelihood.n_subjects) - log_variances < _SHARPEST))


def information_products(likelihood: Likelihood, state: Evaluation) -> Callable[[Floats], Floats]:
    """A function that multiplies directions (D, P + event times) by minus the Hessian."""
    cohort, size = likelihood.cohort, likelihood.layout.size
    given = likelihood.layout.baselines_for_parts(cohort, state.point)
    made = cohort.keep(likelihood.map(_sweep, state.point, given, state.nodes))
    of_parameters, of_hazards = added(cohort.gather(made[0])), cohort.keep(made[2:])
    jumps = [baseline.jumps for baseline in free_baselines(state.point, cohort).values()]
    causes = range(len(jumps))

    def with_parameters(slopes: Held, k: int) -> Floats:
        return jumps[k] * np.array(cohort.sum_over_risk_sets(k, slopes[k]))

    across = list(likelihood.mapper(partial(with_parameters, made[1]), causes))

    def multiply(directions: Floats) -> Floats:
        head, parts = directions[:, :size], split_jumps(directions, cohort)
        totals = [cohort.running(k, parts[k] * jumps[k]) for k in causes]
        falls = cohort.keep(cohort.map(_falls, of_hazards, totals))
        found = np.empty(directions.shape)
        found[:, :size] = head @ of_parameters + sum(parts[k] @ across[k].T for k in causes)
        for k, own in split_jumps(found, cohort).items():
            change = parts[k] * state.risk_set_sums[k]
            change -= cohort.sum_over_risk_sets(k, falls[k])
            np.multiply(change, jumps[k], out=own)
            own += head @ across[k]
        return found

    def products(directions: Floats) -> Floats:
        batches = np.array_split(directions, -(-len(directions) // _AT_ONCE))
        return np.concatenate(list(likelihood.mapper(multiply, batches)))

    return products


def _falls(part: Cohort, of_hazards: Sequence[Floats], totals: Sequence[Floats]) -> list[Floats]:
    """By how much each row's relative hazard (K, D, 1, R) falls as the baselines rise."""
    (at_zero, variances), by_subject = of_hazards, part.rows_by_subject
    rises = [
        by_subject.total(accrued_with(own, sets, relative, slice(None)))
        for own, sets, relative in zip(totals, part.risk_sets, at_zero, strict=True)
    ]
    return [
        (by_subject.repeat(added(list(map(np.multiply, variance, rises)))) * relative)[:, None]
        for variance, relative in zip(variances, at_zero, strict=True)
    ]


def _sweep(part: Part, given: Sequence[Floats], nodes: Any) -> tuple[Floats, ...]:
    """The information (P, P), the derivatives (K, P, 1, R) of the rows' expected relative hazards,
    those hazards at u = 0 (K, 1, R), and Var[e] (K, K, n).
    """
    cohort, layout, baselines = part.cohort, part.layout, prepared_baselines(part, given)
    n_causes, n_rows = layout.n_causes, len(cohort.exit)
    slopes, at_zero = np.empty((n_causes, layout.size, 1, n_rows)), np.empty((n_causes, 1, n_rows))
    variances = np.empty((n_causes, n_causes, cohort.n_subjects))

    def block(subjects: slice, own: Any) -> Floats:
        with np.errstate(all="ignore"):
            found = _Block(part, BlockHazards(part, baselines, subjects), subjects, own.own)
            rows, variances[..., subjects] = found.hazards.rows, found.variance.of_hazards
            at_zero[..., rows] = found.hazards.at_zero
            found.fill_slopes(slopes[:, :, 0, rows])
            return found.information()

    tasks = zip(subject_blocks(cohort, layout), nodes, strict=True)
    return added(list(part.mapper(lambda task: block(*task), tasks))), slopes, at_zero, variances


class _Block:
    """n subjects' scores: of the P parameters, and after them u itself."""

    def __init__(self, part: Part, hazards: BlockHazards, subjects: slice, nodes: Any) -> None:
        self.layout, self.hazards, self.factor = part.layout, hazards, part.values.factor
        self.markers, q = part.markers(part.values, subjects), part.layout.n_effects
        self.covariates = [design.covariates[:, hazards.rows] for design in part.cohort.hazards]
        self.row_hazards = (hazards.exposure * hazards.at_zero)[:, 0]
        self.weights = hazards.weights[0, :, 0]  # (K, n) H
        pairs = zip(self.covariates, self.row_hazards, strict=True)
        self.weighted = [hazards.by_subject.total(own * hazard) for own, hazard in pairs]

        integrand: Any = self.markers.integrand(hazards.terms(), general=False)
        self.scores = scores = Scores(integrand, nodes, self.layout.size + q)
        self.of_markers = [self._add_marker(m) for m in range(len(self.markers.sums))]
        places, effects = self.layout.places, np.arange(q)
        for k, own in enumerate(places.loadings):
            scores.add(np.r_[places.hazard[k]], scores.hazards[k], -self.weighted[k])
            scores.add(own, effects, hazards.events[k])
            scores.add(own, scores.hazards[k], -self.weights[k] * scores.centre)
            scores.add(own, scores.tilts[k], -self.weights[k])
        scores.add(self.layout.size + effects, effects, np.ones(1))

        self.variance = scores.variance()
        means, centre = self.variance.means, scores.centre
        self.mean, self.second = centre + means[:q], np.empty((q, *centre.shape))
        self.second[scores.pairs] = self.second[scores.pairs[::-1]] = means[q : scores.hazards[0]]
        self.second += centre[:, None] * self.mean + means[:q, None] * centre
        self.expected = means[scores.hazards] + scores.relative  # (K, n) E[e]
        self.tilted = means[scores.tilts] + self.expected[:, None] * centre  # (K, q, n) E[eu]

    def _entries_of(self, m: int) -> tuple[Any, Any, Any]:
        """Of L in marker m's rows: their places, their rows among its own, and their columns."""
        (rows, columns), own = self.layout.effects.free, self.layout.effects.of_marker[m]
        entries = np.flatnonzero((rows >= own.start) & (rows < own.stop))
        return (
            self.layout.places.factor.start + entries,
            rows[entries] - own.start,
            columns[entries],
        )

    def _add_marker(self, m: int) -> Floats:
        """With b = Lu and g = Z'W(r - Zb), L has the score gu'. Return X'WZ (p, its effects, n)."""
        scores, places, sums = self.scores, self.layout.places, self.markers.sums[m]
        factor, effects = self.factor[self.layout.effects.of_marker[m]], np.arange(len(self.factor))
        pull = factor.T @ sums.precision  # Z'WZ L
        at_mode, quadratic = sums.linear - apply(pull, scores.centre), np.arange(scores.hazards[0])
        across = np.stack([sums.with_fixed(own) for own in sums.by_basis()[1].swapaxes(0, 1)], 1)
        scores.add(np.r_[places.fixed[m]][:, None], effects, -factor.T @ across)
        squares = scores.of_quadratic(-factor.T @ at_mode, mix(factor.T / 2, pull))
        scores.add(places.family[m].start, quadratic, squares)
        for place, row, column in zip(*self._entries_of(m), strict=True):
            linear, square = -scores.centre[column] * pull[row], np.zeros(scores.factor.shape)
            linear[column] += at_mode[row]
            square[column] = -pull[row]
            scores.add(place, quadratic, scores.of_quadratic(linear, square))
        return across

    def fill_slopes(self, slopes: Floats) -> None:
        """The derivatives (K, P, R) of the rows' expected relative hazards."""
        places, repeat = self.layout.places, self.hazards.by_subject.repeat
        for k, own in enumerate(slopes):
            own[:] = repeat(self.variance.with_hazards[k, : self.layout.size])
            own[places.hazard[k]] += self.covariates[k] * repeat(self.expected[k])
            own[places.loadings[k]] += repeat(self.tilted[k])
            own *= self.hazards.at_zero[k]

    def information(self) -> Floats:
        """(P, P)."""
        size, places, total = self.layout.size, self.layout.places, self.variance.total
        within, across = np.zeros((2, size, size))  # the second lacks its transpose
        by_subject = np.zeros((places.family[-1].stop, self.mean.shape[1]))
        posterior = Moments(self.mean[0], self.mean, self.second, self.expected, self.tilted)
        of_factor = self.markers.scores(posterior, by_subject).sum(axis=2)
        scores = by_subject.sum(axis=1)
        for m, (sums, with_random) in enumerate(
            zip(self.markers.sums, self.of_markers, strict=True)
        ):
            fixed, own = places.fixed[m], places.family[m].start
            entries, rows, columns = self._entries_of(m)
            effects = self.layout.effects.of_marker[m]
            curvature = np.tensordot(sums.precision, self.second, (2, 2))
            within[fixed, fixed] = sums.fixed_products()
            within[np.ix_(entries, entries)] = curvature[
                rows[:, None], rows, columns[:, None], columns
            ]
            across[fixed, entries] = (with_random @ self.mean.T)[:, rows, columns]
            # The density is proportional to exp(-τ), so each derivative by τ is minus a score.
            across[fixed, own] = scores[fixed]
            across[entries, own] = of_factor[effects][rows, columns]
            within[own, own] = scores[own] + sums.counts.sum() / 2
        variance = self.second - self.mean[:, None] * self.mean
        for k, (own, loadings) in enumerate(zip(places.hazard, places.loadings, strict=True)):
            hazard = self.row_hazards[k] * self.hazards.by_subject.repeat(self.expected[k])
            within[own, own] = (self.covariates[k] * hazard) @ self.covariates[k].T
            across[own, loadings] = self.weighted[k] @ self.tilted[k].T
            # E[H e uu'], from the covariance of u with the loadings' score, (δ - H e) u.
            second = variance @ self.hazards.events[k] - total[loadings, size:]
            within[np.ix_(loadings, loadings)] = (
                second + (self.weights[k] * self.tilted[k]) @ self.mean.T
            )
        return within + across + across.T - total[:size, :size]
