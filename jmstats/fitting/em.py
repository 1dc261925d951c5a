"""The M-step (eq. 6): closed forms for σ², Σ and the baselines, and a Newton step for the rest."""

from __future__ import annotations

from typing import Any

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.likelihood.evaluation import Evaluation, Likelihood
from jmstats.likelihood.part import Part
from jmstats.likelihood.profile import cox_information
from jmstats.submodels.baselines import free_baselines, split_jumps
from jmstats.submodels.outcomes import HazardTerms

_STEPS_APART = 5
_LONGEST_STEP = 1.5  # of the hazards' coefficients, in log hazard ratios per standard deviation


def breslow(likelihood: Likelihood, state: Evaluation) -> Floats:
    """The same point with each baseline jump at d(t) / S0(t) (eq. 17)."""
    point = state.point.copy()
    for k, baseline in free_baselines(point, likelihood.cohort).items():
        baseline.values[:] = baseline.maximum(state.risk_set_sums[k])
    return point


def em_step(likelihood: Likelihood, state: Evaluation) -> Floats:
    """Maximise the expected complete-data likelihood, from a pass made with `posteriors`.

    It is for a model that `has_em_step`.
    """
    layout, point = likelihood.layout, breslow(likelihood, state)
    counts, second, *on_fixed = likelihood.total(_expected_sums, state)
    _update_coefficients(likelihood, state, point, on_fixed)

    root = _update_variances(likelihood, point, state.gradient, counts, second)
    point[layout.places.loadings] = point[layout.places.loadings] @ root
    return point


def _update_variances(
    likelihood: Likelihood, point: Floats, gradient: Floats, counts: Floats, second: Floats
) -> Floats:
    """Σ becomes the mean of E[bb']. Return the root (q, q) by which that multiplies L."""
    layout = likelihood.layout
    families: list[Any] = layout.families
    for family, count, part in zip(families, counts, layout.places.family, strict=True):
        point[part] += family.em_step(gradient[part] / count)
    second = second / likelihood.n_subjects
    blocks = layout.effects.blocks[layout.effects.order]
    root = np.linalg.cholesky(second * (blocks[:, None] == blocks))
    point[layout.places.factor] = (layout.split(point).factor @ root)[layout.effects.free]
    return np.asarray(root)


def markers_apart(likelihood: Likelihood, parameters: Floats) -> Floats:
    """Move the markers' parameters by EM steps that ignore the events, and so cost little."""
    layout, point = likelihood.layout, parameters.copy()
    if layout.effects.n_of_families or not all(family.has_em_step for family in layout.families):
        return point
    for _ in range(_STEPS_APART):
        gradient, counts, second, *on_fixed = likelihood.total(_sums_apart, point)
        for part, information in zip(layout.places.fixed, on_fixed, strict=True):
            point[part] += np.linalg.solve(information, gradient[part])
        _update_variances(likelihood, point, gradient, counts, second)
    return point if np.isfinite(point).all() else parameters


def _sums_apart(part: Part) -> tuple[Floats, ...]:
    """The markers' score (P,), and then the results of `_expected_sums`."""
    markers, n, q = part.markers(part.values), part.cohort.n_subjects, part.layout.n_effects
    posterior = markers.integrand(HazardTerms.none(q, n)).integrate(None, None)[0]
    scores = np.zeros((part.layout.size, n))
    markers.scores(posterior, scores)
    counts = np.array([marker.counts.sum() for marker in part.cohort.markers])
    own: Any = zip(part.layout.families, part.cohort.markers, part.values.family, strict=True)
    on_fixed = [family.fixed_information(marker, values, 0, 0) for family, marker, values in own]
    return scores.sum(axis=1), counts, posterior.second.sum(axis=2), *on_fixed


def _update_coefficients(
    likelihood: Likelihood, state: Evaluation, point: Floats, on_fixed: list[Floats]
) -> None:
    """Take one Newton step for β, γ and the association together, with the baselines profiled."""
    cohort, layout = likelihood.cohort, likelihood.layout
    information = np.zeros((layout.size, layout.size))
    score = state.gradient[: layout.size].copy()
    for part, own in zip(layout.places.fixed, on_fixed, strict=True):
        information[part, part] = own

    responses = []
    for cause, log_jumps in split_jumps(point, cohort).items():
        cox = cox_information(likelihood, state, cause)
        information += cox.directions.T @ cox.curvature @ cox.directions
        on_jumps = split_jumps(state.gradient, cohort)[cause]
        score -= cox.means @ on_jumps @ cox.directions
        responses.append((log_jumps, cox))

    hazard_part = np.concatenate(list(map(layout.places.of_cause, range(layout.n_causes))))
    moved = np.r_[(*layout.places.fixed, hazard_part)]
    ridge = 1e-6 * np.eye(len(moved))
    step = np.zeros(layout.size)
    step[moved] = np.linalg.solve(information[np.ix_(moved, moved)] + ridge, score[moved])
    step[hazard_part] /= max(1.0, np.abs(step[hazard_part]).max(initial=0.0) / _LONGEST_STEP)
    point[: layout.size] += step
    for log_jumps, cox in responses:
        log_jumps -= (cox.directions @ step) @ cox.means


def _expected_sums(part: Part) -> tuple[Floats, ...]:
    """The markers' numbers of measurements, Σ E[uu'], and each marker's information about its β."""
    posteriors, values, markers = part.posteriors, part.values, part.cohort.markers
    families: list[Any] = part.layout.families
    on_fixed = []
    for m, (family, marker) in enumerate(zip(families, markers, strict=True)):
        own = values.factor[part.layout.effects.of_family[m]]  # of its own effect, if it has one
        effect = own @ posteriors.mean, np.einsum("sa,sb,abn->sn", own, own, posteriors.covariance)
        on_fixed.append(family.fixed_information(marker, values.family[m], *effect))
    second = posteriors.covariance.sum(axis=2) + posteriors.mean @ posteriors.mean.T
    return np.array([marker.counts.sum() for marker in markers]), second, *on_fixed
