"""The subjects' scores for a trend θ g(t) in the coefficients of a hazard."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.cohort.scans import accrued
from jmstats.common.arrays import Floats, Ints
from jmstats.integration.risk_nodes import LARGEST_LOG_RATE, WeightedNodes, place_nodes
from jmstats.likelihood.evaluation import Likelihood
from jmstats.likelihood.hazards import BlockHazards, prepared_baselines
from jmstats.likelihood.part import Part, subject_blocks
from jmstats.submodels.hazard_effects import HazardEffects
from jmstats.submodels.terms import HazardCovariate

_ERROR = 1e-4  # of an average over a posterior
_NUMBERS_AT_ONCE = 1_000_000


def n_coefficients(likelihood: Likelihood | Part, cause: int) -> int:
    return len(likelihood.layout.places.of_cause(cause))


def hazard_covariates(part: Part, cause: int) -> list[HazardCovariate]:
    """The F that a cause's coefficients multiply."""
    none = np.zeros(part.association.loadings.shape[1:])
    plain = [HazardCovariate(none, x[None], none) for x in part.cohort.hazards[cause].covariates]
    added = part.association.covariates(cause, part.rows)
    return plain + list(islice(added, n_coefficients(part, cause) - len(plain)))


def trend_at_events(cohort: Cohort, cause: int, trend: Floats) -> Floats:
    """g at the rows that end in an event, spread over the nodes in time: (J, R)."""
    sets, grid = cohort.risk_sets[cause], cohort.interpolation[cause]
    found = np.zeros((1 if grid is None else len(grid), len(cohort.exit)))
    found[:, sets.failed] = (trend if grid is None else trend * grid)[..., sets.failed_at]
    return found


class _Sums(NamedTuple):
    """What n subjects accrue of g at u = 0 in one window, at J nodes."""

    hazard: Floats  # (J, n)
    levels: Floats  # (F, J, n) times each covariate's level
    events: Floats  # (J, n)


@dataclass
class SubjectScores:
    """Of θ for one cause's F coefficients, with all else held."""

    scores: Floats  # (F, n)
    information: Floats  # (F, F) as it is if no random effect enters the hazard
    variance: float = 0.0  # of the complete data's scores over the posteriors, in all


def subject_scores(
    part: Part, given: list[Floats], totals: list[list[Floats]], trends: list[Floats]
) -> list[SubjectScores]:
    """By cause. `totals` are each baseline's running sums of g, and of g²."""
    cohort, baselines, causes = part.cohort, prepared_baselines(part, given), range(len(totals))
    covariates = [hazard_covariates(part, k) for k in causes]
    events = [trend_at_events(cohort, k, trends[k]) for k in causes]
    sizes, n = map(len, covariates), cohort.n_subjects
    found = [SubjectScores(np.zeros((size, n)), np.zeros((size, size))) for size in sizes]
    for block in subject_blocks(cohort, part.layout):
        hazards, markers = BlockHazards(part, baselines, block), part.markers(part.values, block)
        rows, sums = hazards.rows, []
        for k, own in enumerate(found):
            exposure, squared = (accrued(total, cohort.risk_sets[k], rows) for total in totals[k])
            levels = np.zeros((len(covariates[k]), *exposure.shape))
            for level, x in zip(levels, covariates[k], strict=True):
                level += np.asarray(x.level)[:, rows] if np.ndim(x.level) else x.level
            weighted = levels * squared * part.relative_hazard[k][:, rows]
            own.information += np.einsum("fjr,gjr->fg", weighted, levels)
            own.scores[:, block] = hazards.by_subject.total(np.sum(levels * events[k][:, rows], 1))
            exposure = exposure * hazards.at_zero[k]
            by_window = zip(*map(hazards.windows.total, (exposure, exposure * levels)), strict=True)
            ended = hazards.by_subject.total(events[k][:, rows])
            sums.append([_Sums(h, x, ended * (w == 0)) for w, (h, x) in enumerate(by_window)])
        integrands = [markers.integrand(hazards.terms(), general=True)]
        if len(sums[0]) > 1:  # the chance of living to enter divides the likelihood
            integrands.append(markers.without_visits(hazards.divisor_terms(), None, general=True))
        for w, integrand in enumerate(integrands):
            moments = [
                _Moments(k, covariates[k], sums[k][w], hazards.effects, block) for k in causes
            ]
            for nodes in place_nodes(integrand, _ERROR):
                for each in moments:
                    each.add(nodes)
            for own, each in zip(found, moments, strict=True):
                own.scores[:, block] += (1 - 2 * w) * each.means
                own.variance += each.squares - float(np.sum(each.means**2))
    return found


class _Moments:
    """The posterior moments of n subjects' complete-data scores of θ, for one cause."""

    def __init__(
        self,
        cause: int,
        covariates: list[HazardCovariate],
        sums: _Sums,
        effects: HazardEffects,
        block: slice,
    ) -> None:
        self.cause, self.covariates, self.sums = cause, covariates, sums
        self.effects, self.block = effects, block
        self.means, self.squares = np.zeros((len(covariates), sums.events.shape[1])), 0.0

    def add(self, nodes: WeightedNodes) -> None:
        width = _NUMBERS_AT_ONCE // max(self.sums.levels[..., 0].size, 1) + 1
        for start in range(0, len(nodes.owner) * bool(self.covariates), width):
            some = slice(start, start + width)
            self._add(nodes.owner[some], nodes.weight[some], nodes.effects[:, some])

    def _add(self, owner: Ints, weight: Floats, u: Floats) -> None:
        hazard, levels, events = (own.take(owner, axis=-1) for own in self.sums)
        relative = np.exp(np.minimum(self.effects.at(u, owner)[self.cause], LARGEST_LOG_RATE))
        random = np.array([self._of_effects(x, owner, u) for x in self.covariates])
        scores = np.sum(random * (events - hazard * relative) - levels * relative, axis=1)
        self.means += [np.bincount(owner, weight * own, self.means.shape[1]) for own in scores]
        self.squares += float(np.sum(scores**2 @ weight))

    def _of_effects(self, x: HazardCovariate, owner: Ints, u: Floats) -> Floats:
        """The part (J, N) of a covariate that depends on u (q, N)."""
        found: Floats = x.loadings @ u
        if x.row is not None:
            term = self.effects.on_response[(x.row - len(u)) // (2 + len(u))]
            found = term.mean(term.eta[:, owner] + term.loadings @ u)[0]
        return found if x.multiplier is None else found * x.multiplier[:, self.block][:, owner]
