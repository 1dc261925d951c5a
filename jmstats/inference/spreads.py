"""The standard deviations of the hazards' covariates, among the subjects at their entry."""

from __future__ import annotations

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.cohort.rows import is_first
from jmstats.common.arrays import Floats, Ints

_TWO_VALUES = 1e-7


def covariate_sds(cohort: Cohort, multipliers: list[str]) -> dict[str, float]:
    """By the label of each column with more than two values. `multipliers` label the cohort's."""
    labels = [label for hazard in cohort.structure.hazards for label in hazard.labels] + multipliers
    n = cohort.n_subjects
    if not labels or n < 3:
        return {}
    with np.errstate(all="ignore"):
        means = cohort.total(lambda part: _at_entry(part).sum(axis=1)) / n
        second, third, fourth = cohort.total(_central_sums, means) / n
        # Pearson's bound on the kurtosis is reached by two values alone.
        is_graded = fourth / second**2 - third**2 / second**3 - 1 > _TWO_VALUES
        is_graded &= second > (1e-12 * means) ** 2
    sds = np.sqrt(second * n / (n - 1)).tolist()
    return {label: sd for label, sd, own in zip(labels, sds, is_graded, strict=True) if own}


def _at_entry(part: Cohort) -> Floats:
    """Every cause's covariates and then the multipliers (columns, n), in the user's units."""
    first: Ints | slice = slice(None)
    if len(part.exit) > part.n_subjects:
        first = np.flatnonzero(is_first(part.rows_by_subject.repeat(np.arange(part.n_subjects))))
    columns = [
        np.linalg.inv(hazard.coefficient_map).T @ hazard.covariates[:, first]
        + (hazard.centre if hazard.stratum is None else hazard.centre[:, hazard.stratum[first]])
        for hazard in part.hazards
    ]
    return np.vstack(columns + ([] if part.multipliers is None else [part.multipliers[:, first]]))


def _central_sums(part: Cohort, means: Floats) -> Floats:
    centred = _at_entry(part) - means[:, None]
    squares = centred**2
    return np.array(
        [
            np.einsum("cn,cn->c", *pair)
            for pair in ((centred, centred), (squares, centred), (squares, squares))
        ]
    )
