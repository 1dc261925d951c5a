"""Wald tests of linear restrictions. No decision here depends on the parameters' units."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jmstats.common.arrays import Floats, Ints
from jmstats.errors import JointModelError, warn
from jmstats.inference.hypotheses import Restrictions
from jmstats.inference.intervals import standard_errors
from jmstats.inference.record import FitRecord

# A sum this much smaller than its terms is rounding error.
_CANCELLED = 1e-12


def chi2_pvalue(statistic: float, df: int) -> float:
    """The upper tail of the chi-squared distribution."""
    from scipy.special import chdtrc

    return float(chdtrc(df, np.maximum(statistic, 0.0)))


def combination_covariance(matrix: Floats, covariance: Floats) -> Floats:
    """(m, m) R V R'. An undetermined parameter spoils only the rows that involve it."""
    unknown = ~np.isfinite(covariance)
    involved = (matrix != 0).astype(float)
    product = matrix @ np.where(unknown, 0.0, covariance) @ matrix.T
    return np.where(involved @ unknown @ involved.T > 0, np.nan, product)


def contrasts(restrictions: Restrictions, record: FitRecord) -> tuple[Floats, Floats]:
    """(m,) each: R θ and its standard errors."""
    matrix, covariance = restrictions.matrix, record.covariance.matrix
    used = np.flatnonzero(matrix.any(axis=0))
    _warn_if_undetermined(used, record)
    effects = (matrix * np.where(matrix != 0, record.estimates, 0.0)).sum(axis=1)
    variances = np.diag(combination_covariance(matrix, covariance))
    uncorrelated = (matrix**2 * np.where(matrix != 0, standard_errors(covariance), 0) ** 2).sum(1)
    for row in np.flatnonzero(variances <= _CANCELLED * uncorrelated):
        _warn_singular(restrictions.labels[row : row + 1], record)
    return effects, np.sqrt(np.where(variances > _CANCELLED * uncorrelated, variances, np.nan))


def wald_statistic(restrictions: Restrictions, record: FitRecord) -> tuple[float, int]:
    """(Rθ - q)' (R V R')⁻¹ (Rθ - q) over the independent restrictions, and their number."""
    used = np.flatnonzero(restrictions.matrix.any(axis=0))
    covariance = record.covariance.matrix[np.ix_(used, used)]
    errors = standard_errors(covariance)
    matrix, constants = _independent_rows(
        restrictions.matrix[:, used], restrictions.constants, np.nan_to_num(errors, nan=1.0)
    )
    df = len(matrix)
    if _warn_if_undetermined(used, record):
        return np.nan, df

    lengths = np.linalg.norm(matrix * errors, axis=1)
    matrix, constants = matrix / lengths[:, None], constants / lengths
    spread = matrix @ covariance @ matrix.T
    if np.isfinite(spread).all():
        values, vectors = np.linalg.eigh(spread)
        if values[0] > _CANCELLED * df:
            distances = vectors.T @ (matrix @ record.estimates[used] - constants)
            return float(np.sum(distances**2 / values)), df
    _warn_singular(restrictions.labels, record)
    return np.nan, df


def term_positions(record: FitRecord) -> dict[str, list[int]]:
    """The coefficients of each formula term, and of each cause's association."""
    terms: dict[str, list[int]] = {}
    for j, parameter in enumerate(record.parameters):
        if parameter.kind in ("fixed", "scale", "hazard", "association"):
            terms.setdefault(parameter.term, []).append(j)
    return terms


def _independent_rows(matrix: Floats, constants: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Reduce (R, q) to an equivalent system of full rank, by Gauss-Jordan elimination.

    An entry is zero when it cancels against the terms that formed it, which no scaling of a row
    or a column can change; a threshold on singular values would. Each pivot is the parameter
    that gives its row the most variance, so the reduced R V R' is well conditioned.
    """
    system = np.column_stack([matrix, constants])
    sizes = np.abs(system)
    shares = np.eye(len(system))  # the most of each given row that has entered each row
    kept: list[int] = []
    pivots: list[int] = []
    for i in range(len(system)):
        if not system[i, :-1].any():
            if system[i, -1] != 0:
                raise JointModelError(
                    f"Restriction {i + 1} of the hypothesis contradicts those before it. Remove it."
                )
            continue
        pivot = int(np.argmax(np.abs(system[i, :-1]) * errors))
        kept.append(i)
        pivots.append(pivot)
        shares[i] /= abs(system[i, pivot])
        system[i] /= system[i, pivot]
        others = np.setdiff1d(np.flatnonzero(system[:, pivot]), i)
        shares[others] = np.maximum(shares[others], np.outer(abs(system[others, pivot]), shares[i]))
        system[others] -= np.outer(system[others, pivot], system[i])
        # To first order, rounding reaches an entry from its own column and through the pivots'.
        terms = shares[others] @ sizes
        terms += terms[:, pivots] @ np.abs(system[kept])
        system[others] *= np.abs(system[others]) > _CANCELLED * terms
    return system[kept, :-1], system[kept, -1]


def _warn_if_undetermined(used: Ints, record: FitRecord) -> bool:
    errors = standard_errors(record.covariance.matrix)
    names = [record.parameters[j].name for j in used if np.isnan(errors[j])]
    if names:
        warn(
            f"There is no standard error for {', '.join(names)}, so a test that involves "
            f"{'it' if len(names) == 1 else 'them'} is NaN. See the notes of summary(), "
            "or use lr_test."
        )
    return bool(names)


def _warn_singular(labels: Sequence[str], record: FitRecord) -> None:
    shown = ", ".join([*labels[:2], "..."] if len(labels) > 3 else labels)
    warn(
        f"The covariance ({record.covariance.description}) is singular for the hypothesis "
        f"'{shown}', so its test is NaN. Test fewer restrictions than there are "
        "groups or bootstrap samples, or use another cov_type."
    )
