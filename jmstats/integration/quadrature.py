"""Gauss-Hermite rules, and the choice of how many nodes each subject needs along each axis."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from jmstats.common.arrays import Floats, Ints

LADDER = (3, 4, 5, 6, 7, 8, 10, 12, 15, 19, 24, 31, 40, 52, 68, 90, 120, 160)
_FOR_CHECKS = (200, 260, 340)  # the steps above it; beyond these the weights underflow
MOST_POINTS = _FOR_CHECKS[-1]  # along one axis
MOST_NODES = 200_000  # for one subject
MOST_DIMENSIONS = 6
_MOST_FIRST_NODES = 20_000  # before a check has shown that more are needed

# Evaluating one more group costs about as much as this many evaluations of a hazard at a node.
_GROUP_COST = 10_000

# Orders, and the h and a of `wide_rule` that did best on binary, count and Student posteriors.
_STRETCHES = (
    (10, 12, 15, 19, 24, 40, 90, 200, 340),
    (0.91, 0.87, 0.82, 0.77, 0.71, 0.6, 0.48, 0.38, 0.3),
    (4.5, 4.0, 3.4, 3.0, 2.7, 2.5, 2.5, 2.5, 2.5),
)

# The error table's cells: spreads 2^(i/3) from 1/128 to 8, and odds 2^(1.5 i) from 2^-24 to 64.
_SPREAD_STEP, _SPREAD_CELLS = 1 / 3, np.arange(-21, 10)
_ODDS_STEP, _ODDS_CELLS = 1.5, np.arange(-16, 5)


@dataclass(frozen=True)
class Resolution:
    """How finely to integrate."""

    error: float  # allowed in one subject's posterior moments
    least: int = LADDER[0]  # nodes along any axis
    extra: int = 0  # steps up the ladder beyond what seems enough


@dataclass(frozen=True)
class NodeGroup:
    """The subjects of a block who share one rule."""

    orders: tuple[int, ...]
    members: Ints | slice


@dataclass(frozen=True)
class Grid:
    """A product rule with M nodes in d dimensions: ∫ f(x) dx / √(2π)^d ≈ Σ exp(log_weight) f."""

    nodes: Floats  # (M, d)
    log_weight: Floats  # (M,)
    monomials: Floats  # (M, 1 + d + d²): 1, x, xx'
    exponents: Floats  # (M, 2 + d + d²): log_weight, then the same
    shape: tuple[int, ...]  # the nodes are in C order
    reach: float  # the greatest sum of a node's coordinates, without their signs

    @classmethod
    def of(cls, nodes: Floats, log_weight: Floats, shape: tuple[int, ...]) -> Grid:
        squares = (nodes[:, :, None] * nodes[:, None]).reshape(len(nodes), -1)
        monomials = np.column_stack([np.ones(len(nodes)), nodes, squares])
        exponents, reach = np.column_stack([log_weight, monomials]), np.abs(nodes).sum(axis=1).max()
        return cls(nodes, log_weight, monomials, exponents, shape, reach)


@cache
def _hermite(order: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    return nodes, np.log(weights / weights.sum()) + nodes**2 / 2


@cache
def wide_rule(order: int) -> tuple[Floats, Floats]:
    """Nodes and log weights for a posterior that may have a cliff or a long tail.

    Beyond the lowest orders it is the Gauss-Hermite rule in t, with x = a sinh(h t / a). The nodes
    then reach further and lie closer than the plain rule's, which needs half as many again.
    """
    t, log_weight = _hermite(order)
    if order < _STRETCHES[0][0]:
        return t, log_weight
    h, a = (np.interp(order, _STRETCHES[0], row) for row in _STRETCHES[1:])
    return a * np.sinh(h * t / a), log_weight + np.log(h * np.cosh(h * t / a))


def _product(rules: list[tuple[Floats, Floats]]) -> Grid:
    orders = tuple(len(nodes) for nodes, _ in rules)
    index = np.indices(orders).reshape(len(orders), -1)
    nodes = np.column_stack([rule[0][at] for rule, at in zip(rules, index, strict=True)])
    log_weight = np.sum([rule[1][at] for rule, at in zip(rules, index, strict=True)], axis=0)
    return Grid.of(nodes, log_weight, orders)


@lru_cache(maxsize=256)
def product_grid(orders: tuple[int, ...]) -> Grid:
    return _product(list(map(_hermite, orders)))


@lru_cache(maxsize=256)
def product_axes(rules: tuple[tuple[int, ...], ...]) -> tuple[Ints, Floats, Floats]:
    """G such rules with their axes end to end: the bounds (G, d + 1), nodes and log weights."""
    bounds = np.cumsum([(0, *orders) for orders in rules], axis=1, dtype=np.intp)
    found = np.zeros((2, len(rules), bounds.max()))
    for number, orders in enumerate(rules):
        found[:, number, : sum(orders)] = np.hstack(list(map(_hermite, orders)))
    return bounds, found[0], found[1]


@lru_cache(maxsize=256)
def wide_grid(orders: tuple[int, ...]) -> Grid:
    return _product(list(map(wide_rule, orders)))


def difficulty(hazards: Floats, loadings: Floats) -> Floats:
    """The spread⁶ and the odds² of the share (2, d, n), as in `_rule_errors`.

    At x, term t of the cumulative hazard is hazards[t] exp(loadings[t] @ x), with `hazards`
    (T, n) and `loadings` (T, d, n), and the posterior has mode 0 and unit curvature there.
    """
    squares = loadings * loadings
    shares = np.abs(hazards)[:, None] * squares
    share = shares.sum(axis=0) + 1e-300
    # A high power lets the steepest term that matters speak for the axis.
    steepest = np.einsum("tdn,tdn->dn", shares, squares * squares * squares) / share
    return np.array([steepest, _odds(share) ** 2])


def _odds(share: Floats) -> Floats:
    return share / np.maximum(1 - share, 1e-3)


def choose_groups(powers: Floats, n_terms: int, resolution: Resolution) -> tuple[NodeGroup, ...]:
    """Group subjects by the nodes that their `difficulty` calls for."""
    indices = _order_indices(powers, resolution)
    return grouped(indices, n_terms + 2, resolution)


def grouped(indices: Ints, loads: Ints | int, resolution: Resolution) -> tuple[NodeGroup, ...]:
    """Group subjects who want the places (d, n) in `LADDER`, and cost `loads` (n,) at a node."""
    shape, codes = (indices.max(axis=1) + 1).tolist(), indices[0]
    for size, row in zip(shape[1:], indices[1:], strict=True):
        codes = codes * size + row
    if math.prod(shape) > 10 * len(codes) + 10_000:
        distinct, codes = np.unique(codes, return_inverse=True)
    else:  # so small that they need no sort
        distinct = np.arange(math.prod(shape))
    totals = np.bincount(codes) * loads if isinstance(loads, int) else np.bincount(codes, loads)
    found = np.flatnonzero(totals)
    wanted = np.transpose(np.unravel_index(distinct[found], shape)).tolist()
    merged, merged_into = _merge(wanted, totals[found].astype(int).tolist())
    if len(merged) == 1:
        return (NodeGroup(_orders(merged[0], resolution), slice(None)),)
    by_code = np.zeros(len(totals), np.int16)
    by_code[found] = merged_into
    group = by_code.take(codes)
    return tuple(
        NodeGroup(_orders(joint, resolution), (group == number).nonzero()[0])
        for number, joint in enumerate(merged)
    )


def order_for_all(spread: Floats, share: Floats, resolution: Resolution) -> int:
    """One order along one axis for a whole block; `_rule_errors` explains the arguments."""
    powers = np.array([spread**6, _odds(np.maximum(share, 0.0)) ** 2])
    return _step_up(LADDER[int(_order_indices(powers, resolution).max())], resolution)


def _order_indices(powers: Floats, resolution: Resolution) -> Ints:
    """From a `difficulty`. Its powers are those whose binary exponents tell the table's cell."""
    spread, odds = powers.view(np.int64) >> 52
    cells = _cells_by_exponent()
    return _indices_needed(resolution.error).take(cells[0].take(spread) + cells[1].take(odds))


@cache
def _cells_by_exponent() -> tuple[Ints, Ints]:
    """A cell's number is the sum of the two. What is not finite gets the first."""
    logs = np.append(np.arange(2047) - 1022.5, -np.inf)
    spread, odds = (
        (np.ceil(np.clip(logs / step, cells[0], cells[-1])) - cells[0]).astype(np.intp)
        for step, cells in ((6 * _SPREAD_STEP, _SPREAD_CELLS), (2 * _ODDS_STEP, _ODDS_CELLS))
    )
    return spread * len(_ODDS_CELLS), odds


def _step_up(order: int, resolution: Resolution) -> int:
    """The order to use along an axis that seems to need `order` nodes."""
    order = max(order, resolution.least)
    for _ in range(resolution.extra):
        order = next((higher for higher in LADDER + _FOR_CHECKS if higher > order), MOST_POINTS)
    return order


def capped(indices: list[int], most: int) -> tuple[int, ...]:
    """The orders at some places in `LADDER`, lowered until they have at most so many nodes."""
    while math.prod([LADDER[order_index] for order_index in indices]) > most:
        indices[indices.index(max(indices))] -= 1
    return tuple(LADDER[order_index] for order_index in indices)


def _orders(indices: list[int], resolution: Resolution) -> tuple[int, ...]:
    return tuple(_step_up(order, resolution) for order in capped(indices, _MOST_FIRST_NODES))


def _merge(wanted: list[list[int]], loads: list[int]) -> tuple[list[list[int]], list[int]]:
    """Let a group join a finer one when that is cheaper than nodes of its own."""
    groups: list[tuple[int, ...]] = []
    merged_loads: list[int] = []
    merged_into, places = [0] * len(wanted), list(map(tuple, wanted))
    for group in sorted(range(len(wanted)), key=lambda group: -_size(places[group])):
        indices, load = places[group], loads[group]
        best, least, best_rungs = len(groups), _GROUP_COST + _size(indices) * load, indices
        for number, (node_group, its_load) in enumerate(zip(groups, merged_loads, strict=True)):
            joined = tuple(map(max, node_group, indices))
            cost = _size(joined) * (load + its_load) - _size(node_group) * its_load
            if cost < least:
                best, least, best_rungs = number, cost, joined
        if best == len(groups):
            groups.append(indices)
            merged_loads.append(0)
        groups[best] = best_rungs
        merged_loads[best] += load
        merged_into[group] = best
    return list(map(list, groups)), merged_into


@lru_cache(maxsize=4096)
def _size(indices: tuple[int, ...]) -> int:
    return math.prod([LADDER[order_index] for order_index in indices])


@lru_cache(maxsize=32)
def _indices_needed(error: float) -> Ints:
    """For each cell of the table, the lowest order from which every rule meets `error`."""
    return np.minimum((_rule_errors() > error).sum(axis=0), len(LADDER) - 1)


@cache
def _rule_errors() -> Floats:
    """Measure each rule on posteriors with one axis and one hazard: (orders, cells).

    Such a posterior depends on two numbers alone: the hazard's loading (its spread), and the
    share of the curvature at the mode that the hazard supplies.
    """
    spread = np.repeat(2.0 ** (_SPREAD_CELLS * _SPREAD_STEP), len(_ODDS_CELLS))[:, None]
    odds = np.tile(2.0 ** (_ODDS_CELLS * _ODDS_STEP), len(_SPREAD_CELLS))[:, None]
    share = odds / (1 + odds)

    def moments(order: int) -> Floats:
        x, log_weight = _hermite(order)
        step = spread * x
        hazard = share / spread**2 * np.expm1(step)
        exponent = log_weight - (1 - share) * x**2 / 2 + share / spread**2 * step - hazard
        weight = np.exp(np.maximum(exponent, -600.0))
        powers = np.column_stack([np.ones(order), x, x**2])
        sums = np.hstack([weight @ powers, (weight * hazard) @ powers[:, :2]])
        return sums[:, 1:] / sums[:, :1]

    exact = moments(_FOR_CHECKS[0])
    errors = np.array([np.abs(moments(order) - exact).max(axis=1) for order in LADDER])
    return np.maximum.accumulate(errors[::-1])[::-1]
