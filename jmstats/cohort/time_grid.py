"""A few times whose values stand in for a smooth function at every event time."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial import legendre

from jmstats.common.arrays import Floats, Ints

ORDER = 6  # nodes in a panel
POINTS = legendre.leggauss(ORDER)[0]
_HIGHEST = np.linalg.inv(legendre.legvander(POINTS, ORDER - 1))[-1]  # polynomial's coefficient
_FIRST_PANELS = 2
MOST_HALVINGS = 12


def lagrange(local: Floats, points: Floats = POINTS) -> Floats:
    """The weights (len(local), J) of the nodes at `points` (J,), at positions from -1 to 1."""
    powers = np.empty((len(points), *np.shape(local)))
    powers[0] = 1.0
    for power in range(1, len(points)):
        np.multiply(powers[power - 1], local, out=powers[power, ...])
    return np.asarray(np.moveaxis(powers, 0, -1) @ _on_powers(tuple(points.tolist())))


@lru_cache(maxsize=16)
def _on_powers(points: tuple[float, ...]) -> Floats:
    return np.asarray(np.linalg.inv(np.vander(points, increasing=True)))


def tolerances(values: Floats) -> Floats:
    """How closely (c,) to follow curves that take these values (c, panels, times)."""
    return 1e-4 * np.ptp(values, axis=(1, 2)) + 1e-8 * np.abs(values).max(axis=(1, 2))


def misses(values: Floats, probes: Floats) -> Floats:
    """The interpolant's largest error (c, panels) at the `probes` that follow the nodes."""
    miss = np.abs(values[..., :ORDER] @ lagrange(probes[ORDER:]).T - values[..., ORDER:])
    return np.asarray(miss.max(axis=2))


def panel_errors(firsts: Ints, values: Floats, exposure: Floats) -> Floats:
    """Estimate the error (panels, R) in each panel's sum of `values` (J, R) times `exposure`.

    It is the highest term of the panel's polynomial, which is small if that can follow them.
    """
    panels = [slice(first, first + ORDER) for first in firsts]
    return np.array([_HIGHEST @ values[nodes] * exposure[nodes].sum(axis=0) for nodes in panels])


@dataclass(frozen=True)
class TimeGrid:
    """Every event time is a node of its own, or lies in a panel with a polynomial of its own."""

    times: Floats  # (E,) the distinct event times, ascending
    panels: tuple[tuple[int, int], ...]  # the start and stop in `times` of each panel

    is_too_fine = False  # halving ends at the event times

    @classmethod
    def exact(cls, times: Floats) -> TimeGrid:
        return cls(times, ())

    @classmethod
    def choose(
        cls, times: Floats, knots: Iterable[float], curves: Callable[[Floats], Floats]
    ) -> TimeGrid:
        """Break at the knots, and wherever a polynomial cannot follow `curves(t)` (c, len(t)).

        An event time on a knot gets its own node, as a design may jump on either side of it.
        """
        knots = sorted(knots)
        stops = [0, *np.searchsorted(times, knots, side="right")]
        starts = [*np.searchsorted(times, knots, side="left"), len(times)]
        pending = cls._panels(times, zip(stops, starts, strict=True))
        longest = 1.01 * (times[-1] - times[0]) / _FIRST_PANELS
        done: list[tuple[int, int]] = []
        probes = np.concatenate([POINTS, [-1.0, 0.0, 1.0]])
        for halvings in range(MOST_HALVINGS):
            if not pending.panels:
                break
            at = pending._at(probes)
            values = curves(at.ravel()).reshape(-1, *at.shape)
            if halvings == 0:
                allowed = tolerances(values)
            fine = (misses(values, probes) <= allowed[:, None]).all(axis=0)
            fine &= np.diff(pending._at(np.array([-1.0, 1.0])))[:, 0] <= longest
            done += [panel for panel, ok in zip(pending.panels, fine, strict=True) if ok]
            rough = tuple(panel for panel, ok in zip(pending.panels, fine, strict=True) if not ok)
            pending = cls(times, rough).halved()
        return cls(times, tuple(sorted([*done, *pending.panels])))

    @classmethod
    def _panels(cls, times: Floats, panels: Iterable[tuple[int, int]]) -> TimeGrid:
        """A run of no more times than a panel has nodes is better left exact."""
        return cls(times, tuple((int(a), int(b)) for a, b in panels if b - a > ORDER))

    def halved(self, panels: Container[int] | None = None) -> TimeGrid:
        """Cut the panels with these numbers in two, or all of them."""
        middles = np.searchsorted(self.times, self._at(np.zeros(1))[:, 0])
        halves = [((a, m), (m, b)) for (a, b), m in zip(self.panels, middles, strict=True)]
        cut = [
            pair if panels is None or number in panels else (self.panels[number],)
            for number, pair in enumerate(halves)
        ]
        return self._panels(self.times, [panel for panels in cut for panel in panels])

    def errors(self, values: Floats, exposure: Floats) -> Floats:
        firsts = np.searchsorted(self.nodes, self.times[[start for start, _ in self.panels]])
        return panel_errors(firsts, values, exposure)

    def _at(self, local: Floats) -> Floats:
        """The times (panels, len(local)) at positions from -1 to 1."""
        ends = self.times[np.array([(a, b - 1) for a, b in self.panels], np.intp).reshape(-1, 2)]
        return ends[:, :1] + np.diff(ends) * (local + 1) / 2

    @cached_property
    def nodes(self) -> Floats:
        """(J,), ascending."""
        own = np.ones(len(self.times), bool)
        for start, stop in self.panels:
            own[start:stop] = False
        return np.sort(np.concatenate([self.times[own], self._at(POINTS).ravel()]))

    def weights(self, times: Floats) -> Floats:
        """Return (J, len(times)) with f(times) ≈ f(nodes) @ weights, for event times."""
        weights = np.zeros((len(self.nodes), len(times)))
        own = np.ones(len(times), bool)
        for start, stop in self.panels:
            first, last = self.times[start], self.times[stop - 1]
            inside = np.flatnonzero((times >= first) & (times <= last))
            node = np.searchsorted(self.nodes, first)
            local = 2 * (times[inside] - first) / (last - first) - 1
            weights[node : node + ORDER, inside] = lagrange(local).T
            own[inside] = False
        weights[np.searchsorted(self.nodes, times[own]), np.flatnonzero(own)] = 1.0
        return weights
