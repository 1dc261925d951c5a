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
from jmstats.submodels.associations import make_link
from jmstats.submodels.layout import split_jumps
from jmstats.submodels.scans import accrued, accumulate


@dataclass(frozen=True)
class Schoenfeld:
    """One cause's residuals for its D events, by time."""

    subjects: Ints  # (D,)
    time: Floats  # (D,)
    values: Floats  # (r + a, D): the covariates, then the association


def _in_study_order(optimum: Optimum, values: Floats) -> Floats:
    ordered = np.empty(values.shape)
    ordered[..., optimum.likelihood.cohort.origin] = values
    return ordered


def _effect_root(optimum: Optimum) -> Floats:
    """The user's b as a multiple of u."""
    layout = optimum.likelihood.layout
    return layout.effect_map @ layout.split(optimum.state.point).factor


def effect_means(optimum: Optimum) -> Floats:
    """E[b] as (q, n)."""
    return _in_study_order(optimum, _effect_root(optimum) @ posteriors_of(optimum.state).mean)


def effect_covariances(optimum: Optimum) -> Floats:
    """Var[b] as (q, q, n)."""
    return _in_study_order(
        optimum, congruence(_effect_root(optimum), posteriors_of(optimum.state).covariance)
    )


def marker_fit(optimum: Optimum, m: int, rows: MarkerRows, *, own: bool) -> tuple[Floats, Floats]:
    """A marker's fitted values and the variances about them, each (N,).

    With `own` they are those at each subject's E[b], and otherwise those of the population.
    """
    layout = optimum.likelihood.layout
    estimates = layout.split(layout.to_user(optimum.state.point))
    shift = int(layout.has_scale)
    effects = slice(layout.effects[m].start - shift, layout.effects[m].stop - shift)
    fitted = estimates.fixed[m] @ rows.fixed
    if rows.scale is None:
        variance = np.full(len(fitted), estimates.scale[m][0])
    else:
        variance = np.exp(estimates.scale[m] @ rows.scale)
    if own:
        means = effect_means(optimum)
        fitted += inner(means[effects].take(rows.subject, axis=1), rows.random)
        return fitted, variance * (np.exp(means[-1, rows.subject]) if shift else 1.0)
    root = _effect_root(optimum)
    variance *= np.exp(root[-1] @ root[-1] / 2) if shift else 1.0
    return fitted, variance + ((root[effects].T @ rows.random) ** 2).sum(axis=0)


def cumulative_hazards(optimum: Optimum) -> Floats:
    """Each subject's posterior mean of the cumulative hazards (K, n): the Cox-Snell residuals."""
    cohort, state = optimum.likelihood.cohort, optimum.state
    hazards = []
    for k, log_jumps in enumerate(split_jumps(state.point, cohort)):
        exposure = accrued(
            accumulate(np.exp(log_jumps), cohort.interpolation[k]), cohort.risk_sets[k]
        )
        hazards.append(cohort.rows_by_subject.total(inner(exposure, state.row_relative_hazard[k])))
    return _in_study_order(optimum, np.maximum(hazards, 0.0))


def deviance(events: Floats, hazards: Floats) -> Floats:
    """Deviance residuals, from the event indicators and the cumulative hazards."""
    martingale = events - hazards
    squares = -2 * (martingale + np.log(np.where(events, hazards, 1.0)))
    return np.sign(martingale) * np.sqrt(np.maximum(squares, 0.0))


def schoenfeld(optimum: Optimum, cause: int, *, scaled: bool) -> Schoenfeld:
    """E[x] - x̄(T) at each event of a cause, numbered from 0.

    `scaled` gives Grambsch and Therneau's form, whose trend in time is that of the coefficient.
    """
    likelihood, state = optimum.likelihood, optimum.state
    cohort, layout, sets = likelihood.cohort, likelihood.layout, likelihood.cohort.risk_sets[cause]
    link = make_link(cohort, layout, layout.split(state.point))
    observed = np.vstack(
        [
            cohort.rows_by_subject.last(cohort.hazards[cause].covariates),
            link.at_exit(posteriors_of(state).mean),
        ]
    )
    with np.errstate(all="ignore"):
        size, cox = len(observed), cox_information(likelihood, state, cause)
    if not np.isfinite(cox.curvature).all():
        raise JointModelError(
            f"The hazard of cause {cause + 1} overflows, because a coefficient ran to infinity, so "
            "it has no Schoenfeld residuals. Drop the term that the fit's warning names."
        )
    values = observed[:, sets.failed] - cox.means[:size, sets.failed_at]

    places = np.arange(layout.size)
    links = places[layout.association].reshape(layout.n_causes, -1)[cause]
    own = np.concatenate([places[layout.hazard[cause]], links])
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
