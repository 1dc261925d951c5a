"""The nodes of the paper's pseudo-adaptive rule, from a REML fit of the mixed model alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from jmstats.common.algebra import apply, mix, product, transpose
from jmstats.common.arrays import Floats
from jmstats.integration.posterior import centred_at_mode
from jmstats.integration.rules import PseudoAdaptiveRule
from jmstats.likelihood.evaluation import Likelihood
from jmstats.likelihood.part import Part
from jmstats.submodels.outcomes import HazardTerms


@dataclass(frozen=True)
class _MixedFit:
    """The mixed model at given variances, with β at its generalised least-squares value."""

    restricted_llf: float
    mean: Floats  # (q, n) of the working b; eq. 11
    root: Floats  # (q, q + p, n) root @ root' is the variance of eq. 12


def _mixed_fit(likelihood: Likelihood, parameters: Floats) -> _MixedFit:
    cohort, layout = likelihood.cohort, likelihood.layout
    working, n, q = layout.split(parameters), cohort.n_subjects, layout.n_effects
    markers = Part(cohort, layout, parameters).markers(working)
    integrand: Any = markers.integrand(HazardTerms.none(q, n))
    normal, n_fixed = centred_at_mode(integrand), layout.places.fixed[-1].stop
    llf = (sum(marker.log_constant for marker in markers.sums) + normal.log_scale).sum()
    mean, factor = working.factor @ normal.centre, mix(working.factor, normal.factor)

    random_fixed = np.zeros((layout.n_effects, n_fixed, n))  # Z'WX
    score, information = np.zeros(n_fixed), np.zeros((n_fixed, n_fixed))
    for m, (block, rows) in enumerate(zip(markers.sums, layout.places.fixed, strict=True)):
        basis_residual, basis_random = block.by_basis()
        random_fixed[layout.effects.of_marker[m], rows] = [
            block.with_fixed(column) for column in transpose(basis_random)
        ]
        score[rows] = block.with_fixed(basis_residual).sum(axis=1)
        weight = block.counts.sum() * np.exp(-working.family[m][0])
        information[rows, rows] = weight * np.eye(rows.stop - rows.start)
    score -= apply(transpose(random_fixed), mean).sum(axis=1)
    explained = product(transpose(factor), random_fixed)
    information -= (explained @ explained.swapaxes(1, 2)).sum(axis=0)  # X'V⁻¹X, made once

    triangle = np.linalg.cholesky(information)
    step = np.linalg.solve(information, score)
    response = product(factor, explained)  # of the mean to β
    return _MixedFit(
        llf + score @ step / 2 - np.log(np.diag(triangle)).sum(),
        mean - step @ response,
        np.concatenate([factor, np.linalg.inv(triangle) @ response], axis=1),
    )


def pseudo_adaptive_rule(likelihood: Likelihood, point: Floats, order: int) -> PseudoAdaptiveRule:
    """Centre and scale each subject's nodes once (eq. 11-13), seeking REML from near `point`."""
    from scipy.optimize import minimize

    layout = likelihood.layout
    parameters = point[: layout.size].copy()
    variances = np.r_[(*layout.places.family, layout.places.factor)]

    def loss(values: Floats) -> float:
        parameters[variances] = values
        try:
            with np.errstate(all="ignore"):
                llf = _mixed_fit(likelihood, parameters).restricted_llf
        except np.linalg.LinAlgError:
            return np.inf
        return -llf / likelihood.cohort.n_subjects if np.isfinite(llf) else np.inf

    parameters[variances] = minimize(loss, parameters[variances].copy(), method="BFGS").x
    fit = _mixed_fit(likelihood, parameters)

    # The square root is symmetric in the user's units.
    left, values, _ = np.linalg.svd(
        np.moveaxis(mix(layout.effect_map, fit.root), 2, 0), full_matrices=False
    )
    root = np.moveaxis((left * values[:, None]) @ left.swapaxes(1, 2), 0, 2)
    return PseudoAdaptiveRule(order, fit.mean, mix(np.linalg.inv(layout.effect_map), root))
