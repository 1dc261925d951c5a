"""The covariance of the estimates, by any of four estimators."""

from __future__ import annotations

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.cohort.scaling import group_sums
from jmstats.common.arrays import Bools, Floats, Held, Ints
from jmstats.fitting.curvature import observed_curvature
from jmstats.fitting.driver import Optimum
from jmstats.fitting.limits import unidentified
from jmstats.fitting.search import with_adaptive_nodes
from jmstats.inference.record import Covariance
from jmstats.likelihood.profile import ProfileInformation, outer_product_of_scores, with_response

# Eigenvalues of the information in correlation form below these count as zero. Differences of
# gradients carry fewer digits than scores do.
_SINGULAR_SCORES = 1e-11
_SINGULAR_DIFFERENCES = 1e-6
_FEW_SUBJECTS = 3  # for each parameter
_INDEFINITE = "The observed information is not positive definite"


def opg_covariance(optimum: Optimum) -> Covariance:
    """Eq. 8."""
    # The paper has no hazard that follows a trajectory. Under one, eq. 8 alone overstates what
    # is known of the marker's trend. So it does under the other hazards that the paper lacks.
    is_papers = optimum.layout.is_cox_given_effects and not optimum.cohort.association_terms
    shapes = [] if is_papers else [own.values for own in optimum.metric.shapes]
    with np.errstate(all="ignore"):  # what overflows is reported below, by name
        information = outer_product_of_scores(optimum.likelihood, optimum.state, shapes)
    if (prior := optimum.likelihood.prior) is not None:
        information += prior.information(optimum.point)
    inverse, lost = _invert(optimum, information, _SINGULAR_SCORES)
    notes = _note(optimum, "The outer product of the scores is singular", lost, "observed")
    notes += _few_subjects(
        optimum,
        "the outer product of the scores gives standard errors that are too large. "
        'Try cov_type="observed".',
    )
    return Covariance("opg", _to_user(optimum, inverse, lost), "outer product of scores", notes)


def curvature_at(optimum: Optimum) -> ProfileInformation:
    """The observed curvature, or none at all where a fit has run too far to difference."""
    optimum = with_adaptive_nodes(optimum)
    if optimum.curvature is not None:
        return optimum.curvature
    try:
        with np.errstate(all="ignore"):
            return observed_curvature(optimum)
    except np.linalg.LinAlgError:
        size, n_jumps = optimum.layout.size, len(optimum.point) - optimum.layout.size
        return ProfileInformation(np.zeros((size, size)), np.zeros((size, n_jumps)))


def observed_covariance(optimum: Optimum, curvature: ProfileInformation) -> Covariance:
    inverse, lost = _invert(optimum, curvature.information, _SINGULAR_DIFFERENCES)
    notes = _note(optimum, _INDEFINITE, lost, "opg")
    notes += _few_subjects(optimum, "standard errors are only a rough guide. Simplify the model.")
    return Covariance("observed", _to_user(optimum, inverse, lost), "observed information", notes)


def robust_covariance(
    optimum: Optimum, curvature: ProfileInformation, groups: Ints | None = None
) -> Covariance:
    """The sandwich. `groups` (n,) numbers the independent groups, in the study's order."""
    inverse, lost = _invert(optimum, curvature.information, _SINGULAR_DIFFERENCES)
    notes = _note(optimum, _INDEFINITE, lost, "opg")
    scores, description = _efficient_scores(with_adaptive_nodes(optimum), curvature), "robust"
    count, products = optimum.cohort.total(_products, scores, groups)
    if groups is not None:
        description += f", {count} groups"
    notes += too_few(count, "subjects" if groups is None else "groups", optimum.layout.size)
    sandwich = inverse @ products @ inverse
    return Covariance("robust", _to_user(optimum, sandwich, lost), description, notes)


def _efficient_scores(optimum: Optimum, curvature: ProfileInformation) -> Held:
    """Each subject's score (P, n), with the baselines' full response through the E-step."""
    return with_response(optimum.likelihood, optimum.state, None, curvature.response)


def _products(part: Cohort, scores: Floats, groups: Ints | None = None) -> tuple[int, Floats]:
    """The number of subjects or of their `groups`, and the outer product of their scores."""
    if groups is not None:
        scores, _ = group_sums(scores, groups[part.origin])
    return scores.shape[1], scores @ scores.T


def sandwich_parts(optimum: Optimum, curvature: ProfileInformation) -> tuple[Floats, Held]:
    """Axes (P, P) and scores (P, n), whose product is each subject's influence on the estimates."""
    inverse, _ = _invert(optimum, curvature.information, _SINGULAR_DIFFERENCES)
    axes = optimum.layout.jacobian(optimum.point) @ inverse
    return axes, _efficient_scores(optimum, curvature)


def inverse_outer_product(optimum: Optimum, scores: Held) -> Floats:
    """The variances (P,) of the user's parameters, by the outer product of `scores` (P, n)."""
    _, products = optimum.cohort.total(_products, scores)
    return np.diag(_to_user(optimum, *_invert(optimum, products, _SINGULAR_SCORES)))


def _few_subjects(optimum: Optimum, consequence: str) -> tuple[str, ...]:
    n_subjects, size = optimum.likelihood.n_subjects, optimum.layout.size
    if n_subjects >= _FEW_SUBJECTS * size:
        return ()
    return (f"With {n_subjects} subjects for {size} parameters, {consequence}",)


def too_few(count: int, what: str, n_parameters: int) -> tuple[str, ...]:
    """Say so if a covariance formed from `count` independent parts cannot have full rank."""
    if count > n_parameters:
        return ()
    return (
        f"With {count} {what} for {n_parameters} parameters the covariance is singular, so its "
        f"standard errors are unreliable and large joint tests impossible. Use more {what}, or "
        'cov_type="observed".',
    )


def _invert(optimum: Optimum, information: Floats, floor: float) -> tuple[Floats, Bools]:
    """Invert the information where it is positive. Mark the user's parameters where it is not."""
    information = np.nan_to_num(information, posinf=0.0, neginf=0.0)
    diagonal = np.abs(np.diag(information))
    scale = np.maximum(diagonal, 1e-24 * max(diagonal.max(), 1.0)) ** -0.5
    values, vectors = np.linalg.eigh(information * scale * scale[:, None])
    kept = values > floor
    root = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    lost = np.zeros(len(values), bool)
    if not kept.all():
        loadings = (optimum.layout.jacobian(optimum.point) * scale) @ vectors
        lost = (loadings[:, ~kept] ** 2).sum(axis=1) > 1e-5 * (loadings**2).sum(axis=1)
    return root @ root.T, lost


def _to_user(optimum: Optimum, working: Floats, lost: Bools) -> Floats:
    jacobian = optimum.layout.jacobian(optimum.point)
    matrix = jacobian @ working @ jacobian.T
    matrix[lost] = matrix[:, lost] = np.nan
    return without_unidentified(optimum, (matrix + matrix.T) / 2)


def without_unidentified(optimum: Optimum, matrix: Floats) -> Floats:
    """Blank, in place, the rows and columns of the parameters that the fit's warnings name."""
    positions = list(unidentified(optimum))
    matrix[positions] = matrix[:, positions] = np.nan
    return matrix


def _note(optimum: Optimum, problem: str, lost: Bools, other: str) -> tuple[str, ...]:
    if lost.any():  # no other covariance helps a parameter that is not identified
        lost = lost & ~np.isin(np.arange(len(lost)), unidentified(optimum))
    if not lost.any():
        return ()
    listed = ", ".join(np.array(optimum.layout.names)[lost])
    cause = "The data say too little about them: simplify the model there"
    if optimum.stopped:
        cause = "The fit ended short of a maximum: see its warning"
    return (
        f"{problem}, so these have no standard error: {listed}. {cause}, or for a rough guide "
        f'try cov_type="{other}".',
    )
