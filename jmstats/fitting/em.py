"""The M-step (eq. 6): closed forms for σ², Σ and the baselines, and a Newton step for the rest."""

from __future__ import annotations

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.likelihood.evaluation import Evaluation, Likelihood
from jmstats.likelihood.profile import cox_information, posteriors_of
from jmstats.parallel import pooling
from jmstats.submodels.layout import split_jumps

_LONGEST_STEP = 1.5  # of the hazards' coefficients, in log hazard ratios per standard deviation


def breslow(likelihood: Likelihood, state: Evaluation) -> Floats:
    """The same point with each baseline jump at d(t) / S0(t) (eq. 17)."""
    point, cohort = state.point.copy(), likelihood.cohort
    for k, log_jumps in enumerate(split_jumps(point, cohort)):
        usable = state.risk_set_sums[k] > 0
        np.log(cohort.risk_sets[k].events / state.risk_set_sums[k], out=log_jumps, where=usable)
    return point


def em_step(likelihood: Likelihood, state: Evaluation) -> Floats:
    """Maximise the expected complete-data likelihood, from a pass made with `posteriors`."""
    cohort, layout, posteriors = likelihood.cohort, likelihood.layout, posteriors_of(state)
    point = breslow(likelihood, state)
    _update_coefficients(likelihood, state, point)

    for marker, part in zip(cohort.markers, layout.scale, strict=True):
        step = 2 * state.gradient[part] / pooling.total(marker.products[0, 0].sum())
        if marker.variance is None:
            point[part] += np.log1p(step)
        else:
            point[part] += step / max(1.0, float(np.linalg.norm(step)))

    # Σ becomes the mean of E[bb'], with ν kept.
    second = pooling.total(posteriors.covariance.sum(axis=2) + posteriors.mean @ posteriors.mean.T)
    second /= likelihood.n_subjects
    root = np.linalg.cholesky(np.diag(np.diag(second)) if layout.diagonal else second)
    working = layout.split(point)
    point[layout.factor] = (working.factor @ root)[layout.free]
    if layout.shared:
        point[layout.association] = (working.association @ root).ravel()
    return point


def _update_coefficients(likelihood: Likelihood, state: Evaluation, point: Floats) -> None:
    """Take one Newton step for β, γ and the association together, with the baselines profiled."""
    cohort, layout = likelihood.cohort, likelihood.layout
    information = np.zeros((layout.size, layout.size))
    score = state.gradient[: layout.size].copy()
    for m, part in enumerate(layout.fixed):
        information[part, part] = _fixed_information(likelihood, state, m)

    responses = []
    for cause, log_jumps in enumerate(split_jumps(point, cohort)):
        cox = cox_information(likelihood, state, cause)
        information += cox.directions.T @ cox.curvature @ cox.directions
        on_jumps = split_jumps(state.gradient, cohort)[cause]
        score -= pooling.total(cox.means @ on_jumps) @ cox.directions
        responses.append((log_jumps, cox))

    hazard_part = np.r_[layout.hazard[0].start : layout.association.stop]
    moved = np.r_[: layout.fixed[-1].stop, hazard_part]
    ridge = 1e-6 * np.eye(len(moved))
    step = np.zeros(layout.size)
    step[moved] = np.linalg.solve(information[np.ix_(moved, moved)] + ridge, score[moved])
    step[hazard_part] /= max(1.0, np.abs(step[hazard_part]).max(initial=0.0) / _LONGEST_STEP)
    point[: layout.size] += step
    for log_jumps, cox in responses:
        log_jumps -= (cox.directions @ step) @ cox.means


def _fixed_information(likelihood: Likelihood, state: Evaluation, m: int) -> Floats:
    """X'WX. The working X has unit mean products."""
    marker, working = likelihood.cohort.markers[m], likelihood.layout.split(state.point)
    variance = marker.variance
    if variance is None:
        n_rows = pooling.total(marker.products[0, 0].sum())
        return n_rows * np.exp(-working.scale[m][0]) * np.eye(len(working.fixed[m]))
    posteriors, spread = posteriors_of(state), working.factor[0, 0]
    own = spread * (spread * posteriors.covariance[0, 0] / 2 - posteriors.mean[0])
    weights = np.exp(
        variance.rows_by_subject.repeat(own) - variance.offset - working.scale[m] @ variance.design
    )
    fixed = marker.fixed_on_basis.T @ variance.basis
    fixed += variance.rows_by_subject.repeat(marker.fixed_on_constant.T @ marker.time_constant)
    return (fixed * weights) @ fixed.T
