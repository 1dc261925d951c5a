"""Fitted values and residuals, as arrays in the study's order and the user's units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jmstats.cohort.rows import MarkerRows
from jmstats.common.algebra import congruence, inner
from jmstats.common.arrays import Floats, Ints
from jmstats.errors import JointModelError
from jmstats.fitting.driver import Optimum
from jmstats.likelihood.profile import cox_information, posteriors_of
from jmstats.parallel import pooling
from jmstats.submodels.parameters import Values


@dataclass(frozen=True)
class Schoenfeld:
    """One cause's residuals for its D events, by time."""

    subjects: Ints  # (D,)
    time: Floats  # (D,)
    values: Floats  # (r + a, D): the covariates, then the association


def _in_study_order(optimum: Optimum, values: Floats) -> Floats:
    ordered = np.empty(values.shape)
    ordered[..., optimum.cohort.origin] = values
    return ordered


def _user_values(optimum: Optimum) -> Values:
    return optimum.layout.user_values(optimum.point)


def effect_means(optimum: Optimum) -> Floats:
    """E[b] as (q, n)."""
    means = posteriors_of(optimum.state).mean
    return _in_study_order(optimum, _user_values(optimum).factor @ means)


def effect_covariances(optimum: Optimum) -> Floats:
    """Var[b] as (q, q, n)."""
    covariances = posteriors_of(optimum.state).covariance
    return _in_study_order(optimum, congruence(_user_values(optimum).factor, covariances))


def marker_fit(optimum: Optimum, m: int, rows: MarkerRows, *, own: bool) -> tuple[Floats, Floats]:
    """A marker's fitted values and the variances about them, each (N,).

    With `own` they are those at each subject's E[b], and otherwise those of the population.
    """
    layout, values = optimum.layout, _user_values(optimum)
    if not own:
        return layout.population_law(values, m, rows.designs)
    effects = effect_means(optimum).take(rows.subject, axis=1)
    fitted, extra = layout.marker_law(values, m, rows.designs, effects)
    return fitted, layout.families[m].variance(fitted, extra)


def hazard_residuals(optimum: Optimum, kind: str) -> Floats:
    """Of a kind that the outcome has, from each posterior mean of a cumulative hazard: (K, n)."""
    cohort, layout, state = optimum.cohort, optimum.layout, optimum.state
    pairs = zip(layout.baselines(cohort, state.point), state.row_relative_hazard, strict=True)
    hazards = [cohort.rows_by_subject.total(inner(b.exposure(), relative)) for b, relative in pairs]
    events = layout.outcome.events(cohort.cause, layout.n_causes)
    residuals = layout.outcome.residuals(kind, events, np.maximum(hazards, 0.0))
    return _in_study_order(optimum, residuals)


def schoenfeld(optimum: Optimum, cause: int, *, scaled: bool) -> Schoenfeld:
    """E[x] - x̄(T) at each event of a cause, numbered from 0.

    `scaled` gives Grambsch and Therneau's form, whose trend in time is that of the coefficient.
    """
    likelihood, state = optimum.likelihood, optimum.state
    cohort, layout, sets = likelihood.cohort, likelihood.layout, likelihood.cohort.risk_sets[cause]
    associations = likelihood.association(state.point).at_exit(posteriors_of(state).mean)
    covariates = cohort.rows_by_subject.last(cohort.hazards[cause].covariates)
    observed = np.vstack([covariates, associations])
    with np.errstate(all="ignore"):
        size, cox = len(observed), cox_information(likelihood, state, cause)
    if not np.isfinite(cox.curvature).all():
        raise JointModelError(
            f"The hazard of cause {cause + 1} overflows, because a coefficient ran to infinity, so "
            "it has no Schoenfeld residuals. Drop the term that the fit's warning names."
        )
    values = observed[:, sets.failed] - cox.means[:size, sets.failed_at]

    own = layout.places.of_cause(cause)
    to_user = layout.jacobian(state.point)[np.ix_(own, own)]
    if scaled:
        steps = np.linalg.pinv(cox.curvature[:size, :size]) @ values
        values = (
            layout.to_user(state.point)[own, None]
            + pooling.total(len(sets.failed)) * to_user @ steps
        )
    else:
        values = np.linalg.solve(to_user.T, values)
    subjects, time = cohort.origin[sets.failed], sets.time[sets.failed_at]
    order = np.lexsort((subjects, time))
    return Schoenfeld(subjects[order], time[order], values[:, order])
