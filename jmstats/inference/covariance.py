"""The covariance of the estimates, by any of four estimators."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.fitting.curvature import Curvature, efficient_scores, observed_curvature
from jmstats.fitting.driver import Maximum
from jmstats.fitting.limits import unidentified
from jmstats.fitting.search import with_adaptive_nodes
from jmstats.inference.record import Covariance
from jmstats.likelihood.profile import outer_product_of_scores
from jmstats.parallel import pooling

# Eigenvalues of the information in correlation form below these count as zero. Differences of
# gradients carry fewer digits than scores do.
_SINGULAR_SCORES = 1e-11
_SINGULAR_DIFFERENCES = 1e-6
_FEW_SUBJECTS = 3  # for each parameter
_INDEFINITE = "The observed information is not positive definite"


def opg_covariance(found: Maximum, names: Sequence[str]) -> Covariance:
    """Eq. 8."""
    # The paper has no links that follow a trajectory. Under them eq. 8 alone overstates what is
    # known of the marker's trend.
    shapes = () if found.likelihood.cohort.paths is None else found.metric.shapes
    with np.errstate(all="ignore"):  # what overflows is reported below, by name
        information = outer_product_of_scores(
            found.likelihood, found.state, [own.values for own in shapes]
        )
    inverse, lost = _invert(found, information, _SINGULAR_SCORES)
    notes = _note(found, "The outer product of the scores is singular", lost, names, "observed")
    notes += _few_subjects(
        found,
        "the outer product of the scores gives standard errors that are too large. "
        'Try cov_type="observed".',
    )
    return Covariance("opg", _to_user(found, inverse, lost), "outer product of scores", notes)


def curvature_at(found: Maximum) -> Curvature:
    """The observed curvature, or none at all where a fit has run too far to difference."""
    found = with_adaptive_nodes(found)
    if found.curvature is not None:
        return found.curvature
    try:
        with np.errstate(all="ignore"):
            return observed_curvature(found)
    except np.linalg.LinAlgError:
        size = found.likelihood.layout.size
        return Curvature(np.zeros((size, size)), np.zeros((size, len(found.state.point) - size)))


def observed_covariance(found: Maximum, curvature: Curvature, names: Sequence[str]) -> Covariance:
    inverse, lost = _invert(found, curvature.information, _SINGULAR_DIFFERENCES)
    notes = _note(found, _INDEFINITE, lost, names, "opg")
    notes += _few_subjects(found, "standard errors are only a rough guide. Simplify the model.")
    return Covariance("observed", _to_user(found, inverse, lost), "observed information", notes)


def robust_covariance(
    found: Maximum, curvature: Curvature, names: Sequence[str], groups: Ints | None = None
) -> Covariance:
    """The sandwich. `groups` (n,) numbers the independent groups, in the study's order."""
    inverse, lost = _invert(found, curvature.information, _SINGULAR_DIFFERENCES)
    notes = _note(found, _INDEFINITE, lost, names, "opg")
    scores, description = efficient_scores(with_adaptive_nodes(found), curvature), "robust"
    if groups is not None:
        in_order = groups[found.likelihood.cohort.origin]
        scores = np.array([np.bincount(in_order, row) for row in scores])
        description += f", {scores.shape[1]} groups"
    count = pooling.total(scores.shape[1])
    notes += too_few(count, "subjects" if groups is None else "groups", len(names))
    sandwich = inverse @ pooling.total(scores @ scores.T) @ inverse
    return Covariance("robust", _to_user(found, sandwich, lost), description, notes)


def sandwich_parts(found: Maximum, curvature: Curvature) -> tuple[Floats, Floats]:
    """Axes (P, P) and scores (P, n), whose product is each subject's influence on the estimates."""
    inverse, _ = _invert(found, curvature.information, _SINGULAR_DIFFERENCES)
    axes = found.likelihood.layout.jacobian(found.state.point) @ inverse
    return axes, efficient_scores(found, curvature)


def inverse_outer_product(found: Maximum, scores: Floats) -> Floats:
    """The variances (P,) of the user's parameters, by the outer product of `scores` (P, n)."""
    return np.diag(_to_user(found, *_invert(found, scores @ scores.T, _SINGULAR_SCORES)))


def _few_subjects(found: Maximum, consequence: str) -> tuple[str, ...]:
    n_subjects, size = found.likelihood.n_subjects, found.likelihood.layout.size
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


def _invert(found: Maximum, information: Floats, floor: float) -> tuple[Floats, Bools]:
    """Invert the information where it is positive. Mark the user's parameters where it is not."""
    information = np.nan_to_num(information, posinf=0.0, neginf=0.0)
    diagonal = np.abs(np.diag(information))
    scale = np.maximum(diagonal, 1e-24 * max(diagonal.max(), 1.0)) ** -0.5
    values, vectors = np.linalg.eigh(information * scale * scale[:, None])
    kept = values > floor
    root = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    lost = np.zeros(len(values), bool)
    if not kept.all():
        loadings = (found.likelihood.layout.jacobian(found.state.point) * scale) @ vectors
        lost = (loadings[:, ~kept] ** 2).sum(axis=1) > 1e-5 * (loadings**2).sum(axis=1)
    return root @ root.T, lost


def _to_user(found: Maximum, working: Floats, lost: Bools) -> Floats:
    jacobian = found.likelihood.layout.jacobian(found.state.point)
    matrix = jacobian @ working @ jacobian.T
    matrix[lost] = matrix[:, lost] = np.nan
    return without_unidentified(found, (matrix + matrix.T) / 2)


def without_unidentified(found: Maximum, matrix: Floats) -> Floats:
    """Blank, in place, the rows and columns of the parameters that the fit's warnings name."""
    positions = list(unidentified(found))
    matrix[positions] = matrix[:, positions] = np.nan
    return matrix


def _note(
    found: Maximum, problem: str, lost: Bools, names: Sequence[str], other: str
) -> tuple[str, ...]:
    if lost.any():  # no other covariance helps a parameter that is not identified
        lost = lost & ~np.isin(np.arange(len(lost)), unidentified(found))
    if not lost.any():
        return ()
    listed = ", ".join(name for name, is_lost in zip(names, lost, strict=True) if is_lost)
    cause = "The data say too little about them: simplify the model there"
    if found.stopped:
        cause = "The fit ended short of a maximum: see its warning"
    return (
        f"{problem}, so these have no standard error: {listed}. {cause}, or for a rough guide "
        f'try cov_type="{other}".',
    )
