"""Sums over one product rule's nodes, of an integrand that has visits among its terms."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.integration.node_sums import NodeTerms, add_sums, empty_sums, log_densities
from jmstats.integration.quadrature import Grid
from jmstats.integration.visit_terms import VISIT_COST, Visits

_CACHE_NUMBERS = 250_000


def runs_of_subjects(n_nodes: int, terms: NodeTerms, visits: Sequence[Visits]) -> Iterator[slice]:
    """Split the subjects into runs whose arrays over the nodes stay in the cache."""
    _, n_terms, n = terms.hazards.shape
    load = (n_terms + 2) * np.arange(1, n + 1) + VISIT_COST * sum(m.runs.bounds[1:] for m in visits)
    stops = np.flatnonzero(np.diff(load * n_nodes // _CACHE_NUMBERS)) + 1
    return map(slice, [0, *stops.tolist()], [*stops.tolist(), n])


def add_visits(density: Floats, marker: Visits, grid: Grid) -> Iterator[Floats]:
    """Add a marker to log densities (M, n). Return its later `terms`, at the nodes that differ."""
    repeats = math.prod(grid.shape[len(marker.loadings) :])
    terms, n = marker.at_nodes(grid.nodes[::repeats]), density.shape[1]
    density.reshape(-1, repeats, n)[:] += marker.runs.total(next(terms))[:, None]
    return terms


def sums_with_visits(
    grid: Grid, terms: NodeTerms, n_terms: int, visits: Sequence[Visits]
) -> tuple[Floats, list[Floats]]:
    """`node_sums`, and for each marker's N visits the sums (1 + d + S, N) of their derivatives.

    Those are f' times (1, x), and then each derivative by the family's `extra`.
    """
    sums, found = empty_sums(grid, terms, n_terms), []
    for part in runs_of_subjects(len(grid.nodes), terms, visits):
        density, relative, weights = log_densities(grid, terms, part)
        own = [marker.take(part) for marker in visits]
        later = [add_visits(density, marker, grid) for marker in own]
        add_sums(sums, grid, part, (density, relative, weights), near_mode=False)
        pairs = zip(own, later, strict=True)
        found.append([_derivative_sums(density, grid, *pair) for pair in pairs])
    return sums, [np.hstack(parts) for parts in zip(*found, strict=True)]


def _derivative_sums(
    density: Floats, grid: Grid, marker: Visits, derivatives: Iterator[Floats]
) -> Floats:
    k, repeat = len(marker.loadings), marker.runs.repeat
    repeats, slope = math.prod(grid.shape[k:]), next(derivatives)
    density = density.reshape(-1, repeats, density.shape[1])
    weight = repeat(density.sum(axis=1) if repeats > 1 else density[:, 0])
    sums = [*grid.monomials[::repeats, : 1 + k].T @ (weight * slope)]
    sums += [np.einsum("mn,mn->n", repeat(x @ density), slope) for x in grid.nodes[:repeats, k:].T]
    sums += [np.einsum("mn,mn->n", weight, term) for term in derivatives]
    return np.array(sums)
