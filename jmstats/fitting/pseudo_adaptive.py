"""The nodes of the paper's pseudo-adaptive rule, from a REML fit of the mixed model alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jmstats.common.algebra import apply, inner, log_determinant, mix, product, solve, transpose
from jmstats.common.arrays import Floats
from jmstats.likelihood.evaluation import FixedRule, Likelihood
from jmstats.likelihood.markers import Markers


@dataclass(frozen=True)
class _MixedFit:
    """The mixed model at given variances, with β at its generalised least-squares value."""

    restricted_llf: float
    mean: Floats  # (q, n) of the working b; eq. 11
    root: Floats  # (q, q + p, n) root @ root' is the variance of eq. 12


def _mixed_fit(likelihood: Likelihood, parameters: Floats) -> _MixedFit:
    cohort, layout = likelihood.cohort, likelihood.layout
    working, n, n_fixed = layout.split(parameters), cohort.n_subjects, layout.fixed[-1].stop
    markers = Markers(cohort.markers, slice(0, n), layout, working)
    quadratic = markers.quadratic()
    identity = np.eye(layout.n_effects)[:, :, None]
    mean, factor = solve(quadratic.precision + identity, quadratic.linear.copy())
    llf = quadratic.log_constant + log_determinant(factor).sum()
    llf += (inner(mean, quadratic.linear) - quadratic.squares).sum() / 2
    mean, factor = working.factor @ mean, mix(working.factor, factor)

    random_fixed = np.zeros((layout.n_effects, n_fixed, n))  # Z'WX
    score, information = np.zeros(n_fixed), np.zeros((n_fixed, n_fixed))
    for m, (block, rows) in enumerate(zip(markers.blocks, layout.fixed, strict=True)):
        random_fixed[layout.effects[m], rows] = [
            block.with_fixed(column) for column in transpose(block.basis_random)
        ]
        score[rows] = block.with_fixed(block.basis_residual).sum(axis=1)
        weight = block.counts.sum() * np.exp(-working.scale[m][0])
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


def pseudo_adaptive_rule(likelihood: Likelihood, point: Floats, order: int) -> FixedRule:
    """Centre and scale each subject's nodes once (eq. 11-13), seeking REML from near `point`."""
    from scipy.optimize import minimize

    layout = likelihood.layout
    parameters = point[: layout.size].copy()
    variances = slice(layout.scale[0].start, layout.size)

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
    return FixedRule(order, fit.mean, mix(np.linalg.inv(layout.effect_map), root))
