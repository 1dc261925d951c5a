"""Working coefficients for products, which a covariate or a marker far from 0 makes collinear.

A product's working coefficient multiplies what is left of it after the cause's other terms.
"""

from __future__ import annotations

import numpy as np

from jmstats.cohort.association_designs import AssociationDesign
from jmstats.cohort.cohort import Cohort
from jmstats.common.arrays import Floats, Ints
from jmstats.submodels.families import family_for

_NODES = 5  # of the grid, which stand for the rest
_LEAST = 1e-12  # share of its variance that is taken to be left of any product


def mixing_matrices(cohort: Cohort) -> tuple[Floats, ...]:
    """By cause, from the working coefficients of its covariates and terms to their own.

    There are none without a product.
    """
    designs = cohort.association_terms
    if not any(own.term.multipliers or own.term.time_functions for own in designs):
        return ()
    nodes = np.unique(np.linspace(0, len(designs[0].random) - 1, _NODES + 2)[1:-1].astype(np.intp))
    matrices = []
    for cause, hazard in enumerate(cohort.hazards):
        count, sums, products = cohort.total(_moments, cause, nodes)
        covariance = (products - sums @ sums.T / count) / (count * len(nodes))
        terms = [own.term for own in designs if own.term.is_in(cause)]
        is_product = [bool(term.multipliers or term.time_functions) for term in terms]
        is_done = ~np.array([False] * len(hazard.covariates) + is_product, bool)
        matrix = np.eye(len(is_done))
        for j in np.flatnonzero(~is_done):
            done = matrix[:, is_done]
            on_done = np.linalg.lstsq(
                done.T @ covariance @ done, done.T @ covariance[j], rcond=1e-9
            )
            matrix[:, j] -= done @ on_done[0]
            left = matrix[:, j] @ covariance @ matrix[:, j]
            matrix[:, j] /= np.sqrt(left) if left > _LEAST * covariance[j, j] else 1.0
            is_done[j] = True
        matrices.append(matrix)
    return tuple(matrices)


def _moments(part: Cohort, cause: int, nodes: Ints) -> tuple[int, Floats, Floats]:
    """The rows, the sums (C, nodes) of a cause's C columns, and their expected products (C, C)."""
    designs = [own for own in part.association_terms if own.term.is_in(cause)]
    covariates, terms = part.hazards[cause].covariates, [_typical(part, d, nodes) for d in designs]
    levels = [np.repeat(covariates[:, None], len(nodes), axis=1), *(own[0][None] for own in terms)]
    columns = np.concatenate(levels)
    products = np.tensordot(columns, columns, ([1, 2], [1, 2]))
    for a, b in np.ndindex(len(terms), len(terms)):
        if designs[a].term.marker == designs[b].term.marker:
            (_, first, left), (_, second, right) = terms[a], terms[b]
            of_effects = (first * second).sum(axis=1) @ (left * right).sum(axis=1)
            products[len(covariates) + a, len(covariates) + b] += of_effects
    return len(part.exit), columns.sum(axis=2), products


def _typical(part: Cohort, design: AssociationDesign, nodes: Ints) -> tuple[Floats, Floats, Floats]:
    """A term as level + scale · loadings'u, at least squares' β: (J, R), (J, R) and (J, q)."""
    fixed: Floats
    fixed, loadings, m = np.ones(1), design.random[nodes], design.term.marker
    if m is not None:
        fixed, loadings = (
            part.markers[m].units.fixed_origin,
            loadings @ part.markers[m].units.random_map,
        )
    level = np.tensordot(fixed[design.varying_columns], design.time_varying[:, nodes], 1)
    level += fixed[design.constant_columns] @ design.time_constant
    scale = np.ones(level.shape) * (1.0 if design.multiplier is None else design.multiplier)
    if design.outside is not None and m is not None:
        scale *= design.outside[nodes, None]
        level, scale = scale * np.array(family_for(part.structure.markers[m]).inverse_link(level))
    return level / design.unit, scale / design.unit, loadings
