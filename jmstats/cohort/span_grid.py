"""A few times whose values stand in for a smooth function over the whole follow-up.

A parametric baseline needs this. A free one needs the function at the event times alone.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from jmstats.cohort.time_grid import (
    MOST_HALVINGS,
    ORDER,
    POINTS,
    lagrange,
    misses,
    panel_errors,
    tolerances,
)
from jmstats.common.arrays import Floats, Ints

_NEAR_END = 0.999  # of a panel; a design such as log(t) has no value at the very end
_MOST_FIRST_PANELS = 48  # more would follow the examples' own kinks, which others do not share
_MOST_NODES = 800
_SECTIONS, _ROUNDS = 64, 9  # of the search for a jump, which then has every bit of its time


@dataclass(frozen=True)
class SpanGrid:
    """Panels, closed on the right, that each have a polynomial. It stands in for a `TimeGrid`."""

    edges: tuple[float, ...]
    own_times: tuple[float, ...] = ()  # edges that are nodes too, for the events at them

    @classmethod
    def choose(
        cls,
        span: tuple[float, float],
        times: Floats,
        knots: Iterable[float],
        curves: Callable[[Floats], Floats],
        least: int,
    ) -> SpanGrid:
        """Break at the knots, and wherever a polynomial cannot follow `curves(t)` (c, len(t)).

        There are at `least` so many panels. A knot at one of the event `times` gets its own
        node, as a design may jump on either side.
        """
        inside = sorted(float(knot) for knot in knots if span[0] < knot < span[1])
        on_knots = tuple(np.intersect1d(list(knots), times).tolist())
        grid, length = cls((span[0], *inside, span[1]), on_knots), span[1] - span[0]
        while len(long := np.flatnonzero(np.diff(grid.edges) > 1.01 * length / least)):
            grid = grid.halved(long.tolist())
        probes = np.concatenate([POINTS, np.linspace(-_NEAR_END, _NEAR_END, 7)])
        for halvings in range(MOST_HALVINGS):
            at, shares = grid._at(probes), np.diff(grid.edges) / length
            values = curves(at.ravel()).reshape(-1, *at.shape)
            if halvings == 0:
                allowed = tolerances(values)
            # A kink can never be followed, but in a short panel it does no harm.
            miss = misses(values, probes) * np.minimum(1.0, 16 * shares)
            fine = (miss <= allowed[:, None]).all(axis=0)
            if fine.all() or len(shares) > _MOST_FIRST_PANELS + len(inside):
                break
            jumps = _jumps(at[~fine][:, [ORDER, -1]], curves, allowed)
            halved = np.setdiff1d(np.flatnonzero(~fine), np.searchsorted(grid.edges, jumps) - 1)
            edges = np.r_[grid.halved(halved.tolist()).edges, jumps]
            grid = cls(tuple(np.unique(edges).tolist()), on_knots)
        return grid

    @property
    def panels(self) -> tuple[tuple[float, float], ...]:
        return tuple(pairwise(self.edges))

    @property
    def is_too_fine(self) -> bool:
        """To search on. Unlike the event times, a span could be halved for ever."""
        return len(self.nodes) > _MOST_NODES

    def halved(self, panels: Container[int] | None = None) -> SpanGrid:
        """Cut the panels with these numbers in two, or all of them."""
        each = enumerate(self.panels)
        middles = [(a + b) / 2 for number, (a, b) in each if panels is None or number in panels]
        return SpanGrid(tuple(sorted({*self.edges, *middles})), self.own_times)

    def errors(self, values: Floats, exposure: Floats) -> Floats:
        return panel_errors(self._firsts, values, exposure)

    def _at(self, local: Floats) -> Floats:
        """The times (panels, len(local)) at positions from -1 to 1."""
        edges = np.array(self.edges)
        return edges[:-1, None] + np.diff(edges)[:, None] * (local + 1) / 2

    @cached_property
    def nodes(self) -> Floats:
        """(J,), ascending."""
        return np.sort(np.append(self._at(POINTS), self.own_times))

    @cached_property
    def _firsts(self) -> Ints:
        return np.searchsorted(self.nodes, self.edges[:-1], "right")

    def within_panels(self, times: Floats) -> tuple[Ints, Floats]:
        """For rows (C, D) of times that each lie in one panel: its nodes and their weights.

        The shapes are (C, ORDER) and (C, D, ORDER).
        """
        edges = np.array(self.edges)
        panel = np.searchsorted(edges[1:-1], times[:, times.shape[1] // 2], "left")
        local = 2 * (times - edges[panel, None]) / np.diff(edges)[panel, None] - 1
        return self._firsts[panel, None] + np.arange(ORDER), lagrange(np.clip(local, -1.0, 1.0))

    def weights(self, times: Floats) -> Floats:
        """Return (J, len(times)) with f(times) ≈ f(nodes) @ weights."""
        nodes, values = self.within_panels(times[:, None])
        weights = np.zeros((len(self.nodes), len(times)))
        np.put_along_axis(weights, nodes.T, values[:, 0].T, axis=0)
        own = np.flatnonzero(np.isin(times, self.own_times))
        weights[:, own] = self.nodes[:, None] == times[own]
        return weights


def _jumps(spans: Floats, curves: Callable[[Floats], Floats], allowed: Floats) -> Floats:
    """The last time before each jump, as of floor(t), within some `spans` (S, 2)."""
    for _ in range(_ROUNDS):
        if not len(spans):
            break
        times = np.linspace(spans[:, 0], spans[:, 1], _SECTIONS + 1, axis=1)
        steps = np.abs(np.diff(curves(times.ravel()).reshape(-1, *times.shape)))
        steps = (steps / np.maximum(allowed, 1e-300)[:, None, None]).max(axis=0)
        largest = np.argsort(-steps, axis=None)[:_MOST_FIRST_PANELS]
        largest = largest[steps.flat[largest] > 10]  # a smooth curve's steps soon vanish
        span, section = np.unravel_index(largest, steps.shape)
        spans = times[span[:, None], section[:, None] + np.arange(2)]
    return spans[:, 0]
