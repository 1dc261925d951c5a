"""Random effects and the hazards' residuals, in the study's order and the user's units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.common.algebra import congruence, inner
from jmstats.common.arrays import Floats, Held, Ints
from jmstats.errors import JointModelError
from jmstats.fitting.driver import Optimum
from jmstats.integration.risk_nodes import place_nodes
from jmstats.likelihood.hazards import BlockHazards, prepared_baselines
from jmstats.likelihood.part import Part, subject_blocks
from jmstats.likelihood.profile import cox_information

_ERROR = 1e-7  # of an average over a posterior


@dataclass(frozen=True)
class Schoenfeld:
    """One cause's residuals for its D events, by time."""

    subjects: Ints  # (D,)
    time: Floats  # (D,)
    values: Floats  # (r + a, D): the covariates, then the association


def in_study_order(cohort: Cohort, values: Floats) -> Floats:
    ordered = np.empty(values.shape)
    ordered[..., cohort.origin] = values
    return ordered


def effect_means(part: Part) -> Floats:
    """E[b] as (q, n)."""
    factor = part.layout.user_values(part.parameters).factor
    return in_study_order(part.cohort, factor @ part.posteriors.mean)


def effect_covariances(part: Part) -> Floats:
    """Var[b] as (q, q, n)."""
    factor = part.layout.user_values(part.parameters).factor
    return in_study_order(part.cohort, congruence(factor, part.posteriors.covariance))


def hazard_residuals(optimum: Optimum, kind: str) -> Held:
    """Of a kind that the outcome has, from each posterior mean of a cumulative hazard: (K, n)."""
    baselines = optimum.layout.baselines_for_parts(optimum.cohort, optimum.point)
    return optimum.likelihood.map(_hazard_residuals, optimum.state, baselines, kind)


def _hazard_residuals(part: Part, given: list[Floats], kind: str) -> Floats:
    cohort, outcome, baselines = part.cohort, part.layout.outcome, prepared_baselines(part, given)
    events = cohort.rows_by_subject.total(outcome.events(cohort.ending, len(baselines)))
    if outcome.transformation or cohort.structure.interval_censored:
        blocks = subject_blocks(cohort, part.layout)
        accrued = [np.hstack([_accrued(part, BlockHazards(part, baselines, b), b) for b in blocks])]
    else:
        pairs = zip(baselines, cohort.while_seen(part.relative_hazard), strict=True)
        by_row = (inner(over(slice(None)).exposure, relative) for over, relative in pairs)
        accrued = list(map(cohort.rows_by_subject.total, by_row))
    return in_study_order(cohort, outcome.residuals(kind, events, np.maximum(accrued, 0.0)))


def _accrued(part: Part, hazards: BlockHazards, subjects: slice) -> Floats:
    """E[G] (n,) from entry to the event or censoring, where that is not linear in the hazard."""
    outcome, terms, weights = part.layout.outcome, hazards.terms(), hazards.weights[:, 0]
    sums = np.zeros((2, weights.shape[2]))
    for nodes in place_nodes(part.markers(part.values, subjects).integrand(terms), _ERROR):
        relative = np.exp(np.minimum(hazards.effects.at(nodes.effects, nodes.owner)[0], 300.0))
        windows = np.maximum([inner(w.take(nodes.owner, axis=1), relative) for w in weights], 0.0)
        accrued = outcome.accrued(windows[0])
        if hazards.has_divisor:
            accrued = accrued - outcome.accrued(windows[1])
        elif hazards.inexact is not None:
            accrued = accrued + outcome.accrued_until_event(windows[1], windows[0])
        for total, values in zip(sums, (nodes.weight, nodes.weight * accrued), strict=True):
            total += np.bincount(nodes.owner, values, len(total))
    return sums[1] / sums[0]


def coefficient_map(optimum: Optimum, cause: int) -> Floats:
    """The derivatives of a cause's coefficients by those of its working covariates."""
    layout, own = optimum.layout, optimum.layout.places.of_cause(cause)
    by_working = layout.jacobian(optimum.point)[np.ix_(own, own)]
    return np.asarray(by_working @ np.linalg.inv(layout.mixing_of(cause)))


def schoenfeld(optimum: Optimum, cause: int, *, scaled: bool) -> Held:
    """E[x] - x̄(T) at each event of a cause, numbered from 0, as a `Schoenfeld`.

    `scaled` gives Grambsch and Therneau's form, whose trend in time is that of the coefficient.
    """
    likelihood = optimum.likelihood
    state = optimum.state
    cohort = optimum.cohort
    layout = optimum.layout
    if cohort.structure.interval_censored:
        raise JointModelError(
            "Schoenfeld residuals compare the subjects at exact event times, so they have no "
            'meaning under interval censoring. Use "martingale" or "cox-snell".'
        )
    own = layout.places.of_cause(cause)
    with np.errstate(all="ignore"):
        seen = cohort.keep(cohort.map(Cohort.while_seen, state.row_relative_hazard))
        sums = {cause: cohort.sum_over_risk_sets(cause, [seen[cause]])[0]}
        state = replace(state, row_relative_hazard=seen, risk_set_sums=sums)
        size, cox = len(own), cox_information(likelihood, state, cause)
    if not np.isfinite(cox.curvature).all():
        raise JointModelError(
            f"The hazard of cause {cause + 1} overflows, because a coefficient is infinite, so "
            "it has no Schoenfeld residuals. Drop the term that the fit's warning names."
        )
    to_user = coefficient_map(optimum, cause)
    if scaled:
        origin, n_events = layout.to_user(state.point)[own], cohort.risk_sets[cause].n_events
        matrix = n_events * to_user @ np.linalg.pinv(cox.curvature[:size, :size])
    else:
        origin, matrix = np.zeros(size), np.linalg.inv(to_user.T)
    means = [cohort.at_events(cause, mean) for mean in cox.means[:size]]
    return likelihood.map(_schoenfeld, state, cause, means, origin, matrix)


def _schoenfeld(
    part: Part, cause: int, means: list[Floats], origin: Floats, matrix: Floats
) -> Schoenfeld:
    cohort, sets = part.cohort, part.cohort.risk_sets[cause]
    owner = cohort.rows_by_subject.repeat(np.arange(cohort.n_subjects))[sets.failed]
    values, time = np.empty((len(means), len(owner))), sets.time[sets.failed_at]
    covariates, designs = cohort.hazards[cause].covariates, cohort.association_designs
    values[: len(covariates)] = covariates[:, sets.failed]
    weights = designs.grid.weights(time) if designs else np.ones((1, len(time)))
    added, posteriors = part.association.covariates(cause, part.rows), part.posteriors
    at_event = np.zeros((posteriors.tilted_mean.shape[1], 1, cohort.n_subjects))
    q = len(posteriors.mean)
    at_event[:q, 0], at_event[q :: 2 + q, 0] = posteriors.mean, posteriors.responses
    for row, x in zip(values[len(covariates) :], added, strict=False):
        level = np.broadcast_to(x.level, (len(weights), len(cohort.exit)))[:, sets.failed]
        row[:] = inner(level + x.of_effects(at_event)[:, owner], weights)
    for row, mean in zip(values, means, strict=True):
        row -= mean[sets.failed_at]
    subjects = cohort.origin[owner]
    order = np.lexsort((subjects, time))
    return Schoenfeld(subjects[order], time[order], origin[:, None] + matrix @ values[:, order])
