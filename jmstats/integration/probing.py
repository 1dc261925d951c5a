"""Choose each subject's nodes by trial, where visits make the posterior's shape unknown.

Along each axis, rules of rising order are tried on a few parallel lines until two in a row agree.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jmstats.common.arrays import Floats, Ints
from jmstats.compiled import exp
from jmstats.integration.node_sums import NodeTerms, log_densities
from jmstats.integration.posterior import CentredIntegrand, node_terms
from jmstats.integration.quadrature import (
    LADDER,
    Grid,
    NodeGroup,
    Resolution,
    grouped,
    wide_rule,
)
from jmstats.integration.visit_sums import runs_of_subjects
from jmstats.integration.visit_terms import Visits

_OFFSET = 1.7  # of the lines beside the axis, in widths of the posterior
_LOG_OFFSET_WEIGHT = np.log(1 / 4) + _OFFSET**2 / 2  # as in the Gauss-Hermite rule of three
_FALLS = np.array([-2.5, -1.0, 0.0, 1.0, 2.5])  # where survival may fall, along an axis
_COARSEST_STEP = 1.6  # between nodes, at which another mode is sure to be noticed
_AT_ONCE = 3  # orders that are tried together


class Rivals(NamedTuple):
    """R further modes of n subjects."""

    distance: Floats  # (R, d, n) along each axis
    share: Floats  # (R, n) of the mass, or 0 if it is the same mode


def probed_groups(
    centred: CentredIntegrand,
    visits: Sequence[Visits],
    rivals: Rivals | None,
    resolution: Resolution,
) -> tuple[NodeGroup, ...]:
    """Group the subjects by the nodes that a fit needs."""
    # With u held fixed, a score is the posterior's slope, which is steep where that is narrow.
    widths = np.linalg.norm(centred.factor[:, : len(centred.slope)], axis=0)
    errors = resolution.error * np.minimum(np.nan_to_num(3 * widths), 1.0)
    indices = probed_indices(centred, visits, rivals, errors)
    load = len(centred.hazards) + 2 + 3 * np.sum([marker.counts for marker in visits], axis=0)
    return grouped(indices, load, resolution)


def probed_indices(
    centred: CentredIntegrand,
    visits: Sequence[Visits],
    rivals: Rivals | None,
    errors: Floats,
    spread: Floats | None = None,
) -> Ints:
    """The places (d, n) in `LADDER` of rules whose moments are within `errors` (d, n).

    With a `spread` (d, n), so is the mean of any survival exp(-A exp(spread x)).
    """
    terms, indices = node_terms(centred)[0], np.empty(errors.shape, np.intp)
    for axis, error in enumerate(errors):
        least = np.zeros(len(error), np.intp) if rivals is None else _reaching(rivals, axis, error)
        steep = None if spread is None else spread[axis]
        indices[axis] = _first_to_agree(terms, visits, axis, error, least, steep)
    return indices


def _first_to_agree(
    terms: NodeTerms,
    visits: Sequence[Visits],
    axis: int,
    error: Floats,
    least: Ints,
    spread: Floats | None,
) -> Ints:
    chosen, own = np.full(len(error), len(LADDER) - 1), np.arange(len(error))
    before: Floats = np.empty((0, 0, 0))
    for first in range(0, len(LADDER), _AT_ONCE):
        orders = LADDER[first : first + _AT_ONCE]
        found = _summaries(terms, visits, axis, orders, None if spread is None else spread[own])
        found = np.concatenate([before, found]) if first else found
        places = np.arange(max(first - 1, 0), first + len(orders) - 1)[:, None]
        change = np.abs(np.diff(found, axis=0)).max(axis=1)
        # A subject whose density is NaN gains nothing from more nodes.
        agrees = ~(change > error[own]) & (places >= least[own])
        settled = agrees.any(axis=0)
        chosen[own[settled]] = places[agrees.argmax(axis=0)[settled], 0]
        if not len(rest := np.flatnonzero(~settled)):
            break
        own, before = own[rest], found[-1:, :, rest]
        terms, visits = terms.take(rest), [marker.take(rest) for marker in visits]
    return chosen


def _summaries(
    terms: NodeTerms,
    visits: Sequence[Visits],
    axis: int,
    orders: tuple[int, ...],
    spread: Floats | None,
) -> Floats:
    """By each rule, the log integral over the lines and some means along them: (orders, ·, n)."""
    grid, x, members = _lines(terms.loadings.shape[1], axis, orders)
    n_lines, found = grid.shape[0], []
    for part in runs_of_subjects(len(grid.nodes), terms, visits):
        density = log_densities(grid, terms, part)[0].reshape(n_lines, len(x), -1)
        for marker in (marker.take(part) for marker in visits):
            nodes = grid.nodes if axis < len(marker.loadings) else grid.nodes[:: len(x)]
            own = marker.runs.total(next(marker.at_nodes(nodes)))
            density += own.reshape(n_lines, -1, density.shape[2])
        density -= (largest := density.max(axis=(0, 1)))
        weight = exp(density, overwrite=True).sum(axis=0)
        sums = (members[:, None] * np.array([np.ones(len(x)), x, x * x / 2])) @ weight
        if spread is not None:
            log_hazard = np.subtract.outer(x, _FALLS).T[:, :, None] * spread[part]
            survival = np.exp(-np.exp(np.minimum(log_hazard, 5.0)))
            sums = np.hstack([sums, (members @ (survival * weight)).swapaxes(0, 1)])
        sums[:, 0] = np.maximum(sums[:, 0], 1e-300)
        sums[:, 1:] /= sums[:, :1]
        # A wide posterior has large moments, and it is their relative error that counts.
        sums[:, 1:3] = np.arcsinh(sums[:, 1:3])
        sums[:, 0] = np.log(sums[:, 0]) + largest
        found.append(sums)
    return np.concatenate(found, axis=2)


@lru_cache(maxsize=256)
def _lines(rank: int, axis: int, orders: tuple[int, ...]) -> tuple[Grid, Floats, Floats]:
    """The nodes of some rules along lines; their places (M,) on one, and rules (orders, M)."""
    x, log_weight = np.hstack([wide_rule(order) for order in orders])
    members = np.repeat(np.eye(len(orders)), orders, axis=1)
    others = _OFFSET * np.delete(np.eye(rank), axis, axis=0)
    origins = np.vstack([np.zeros(rank), others, -others])
    nodes = origins[:, None] + x[:, None] * np.eye(rank)[axis]
    log_weights = log_weight + _LOG_OFFSET_WEIGHT * origins.any(axis=1, keepdims=True)
    return Grid.of(nodes.reshape(-1, rank), log_weights.ravel(), log_weights.shape), x, members


def _reaching(rivals: Rivals, axis: int, error: Floats) -> Ints:
    """The lowest rules (n,) that have close nodes as far out as any mode that matters."""
    distance = (rivals.distance[:, axis] * (rivals.share > error / 10)).max(axis=0)
    return np.minimum(np.searchsorted(_fine_reaches(), np.nan_to_num(distance)), len(LADDER) - 2)


@lru_cache(maxsize=1)
def _fine_reaches() -> Floats:
    nodes = (wide_rule(order)[0] for order in LADDER)
    return np.maximum.accumulate([x[1:][np.diff(x) < _COARSEST_STEP].max(initial=0) for x in nodes])
