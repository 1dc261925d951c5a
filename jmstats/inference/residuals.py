"""Fitted values and residuals, as arrays in the study's order and the user's units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.cohort.rows import MarkerRows
from jmstats.common.algebra import congruence, inner
from jmstats.common.arrays import Floats, Held, Ints
from jmstats.errors import JointModelError
from jmstats.fitting.driver import Optimum
from jmstats.likelihood.part import Part
from jmstats.likelihood.profile import cox_information
from jmstats.submodels.model import Submodels
from jmstats.submodels.parameters import Values


@dataclass(frozen=True)
class Schoenfeld:
    """One cause's residuals for its D events, by time."""

    subjects: Ints  # (D,)
    time: Floats  # (D,)
    values: Floats  # (r + a, D): the covariates, then the association


def _in_study_order(cohort: Cohort, values: Floats) -> Floats:
    ordered = np.empty(values.shape)
    ordered[..., cohort.origin] = values
    return ordered


def effect_means(part: Part) -> Floats:
    """E[b] as (q, n)."""
    factor = part.layout.user_values(part.parameters).factor
    return _in_study_order(part.cohort, factor @ part.posteriors.mean)


def effect_covariances(part: Part) -> Floats:
    """Var[b] as (q, q, n)."""
    factor = part.layout.user_values(part.parameters).factor
    return _in_study_order(part.cohort, congruence(factor, part.posteriors.covariance))


def marker_fit(
    model: Submodels, values: Values, m: int, rows: MarkerRows, effects: Floats | None
) -> tuple[Floats, Floats]:
    """A marker's fitted values and the variances about them, each (N,).

    They are those at each subject's `effects` (q, n), and without any those of the population.
    """
    if effects is None:
        return model.population_law(values, m, rows.designs)
    fitted, extra = model.marker_law(values, m, rows.designs, effects.take(rows.subject, axis=1))
    return fitted, model.families[m].variance(fitted, extra)


def subject_fit(optimum: Optimum, m: int, rows: MarkerRows) -> tuple[Floats, Floats]:
    """`marker_fit` at each subject's E[b], for a cohort in memory."""
    layout, effects = optimum.layout, optimum.likelihood.map(effect_means, optimum.state)
    return marker_fit(layout, layout.user_values(optimum.point), m, rows, effects)


def hazard_residuals(optimum: Optimum, kind: str) -> Held:
    """Of a kind that the outcome has, from each posterior mean of a cumulative hazard: (K, n)."""
    baselines = [b.for_parts() for b in optimum.layout.baselines(optimum.cohort, optimum.point)]
    return optimum.likelihood.map(_hazard_residuals, optimum.state, baselines, kind)


def _hazard_residuals(part: Part, baselines: list[Floats], kind: str) -> Floats:
    cohort, layout = part.cohort, part.layout
    exposures = (layout.baseline(cohort, k, own).exposure() for k, own in enumerate(baselines))
    pairs = zip(exposures, part.relative_hazard, strict=True)
    hazards = [cohort.rows_by_subject.total(inner(*pair)) for pair in pairs]
    events = layout.outcome.events(cohort.cause, layout.n_causes)
    return _in_study_order(cohort, layout.outcome.residuals(kind, events, np.maximum(hazards, 0.0)))


def schoenfeld(optimum: Optimum, cause: int, *, scaled: bool) -> Held:
    """E[x] - x̄(T) at each event of a cause, numbered from 0, as a `Schoenfeld`.

    `scaled` gives Grambsch and Therneau's form, whose trend in time is that of the coefficient.
    """
    likelihood, state, cohort, layout = (
        optimum.likelihood,
        optimum.state,
        optimum.cohort,
        optimum.layout,
    )
    own = layout.places.of_cause(cause)
    with np.errstate(all="ignore"):
        size, cox = len(own), cox_information(likelihood, state, cause)
    if not np.isfinite(cox.curvature).all():
        raise JointModelError(
            f"The hazard of cause {cause + 1} overflows, because a coefficient ran to infinity, so "
            "it has no Schoenfeld residuals. Drop the term that the fit's warning names."
        )
    to_user = layout.jacobian(state.point)[np.ix_(own, own)]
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
    covariates = cohort.rows_by_subject.last(cohort.hazards[cause].covariates)
    values = np.vstack([covariates, part.association.at_exit(part.posteriors.mean)])[:, sets.failed]
    for row, mean in zip(values, means, strict=True):
        row -= mean[sets.failed_at]
    subjects, time = cohort.origin[sets.failed], sets.time[sets.failed_at]
    order = np.lexsort((subjects, time))
    return Schoenfeld(subjects[order], time[order], origin[:, None] + matrix @ values[:, order])
