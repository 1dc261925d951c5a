"""Cumulative incidence given the random effects, from a few panels of event times.

With H the total cumulative hazard since a panel began, cause k's incidence in it is
∫ exp(-H) dH_k, where H rises linearly through each event time's jump. The tangent to exp(-H) at
the panel's middle gives nearly all of that from sums that every subject shares. What remains of
the exact loss of survival goes to the causes in proportion to their hazards in the panel. Both
parts only ever rise, so the incidences never fall, and they add up to exactly 1 - survival.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from jmstats.common.arrays import Floats, Ints
from jmstats.prediction.places import Places, are_whole, read, split

_UNMEASURED = 8  # in a panel this short, assume the worst about how the causes alternate
_SLACK, _ROOT = 40.0, 1 / 2.5
_NUMBERS_AT_ONCE = 100_000
NOBODY_LEFT = 7e-13  # a survival
_TINY = 1e-300


@dataclass(frozen=True)
class Sums:
    """Running sums over E event times of C = K·J components, J for each cause in turn.

    Cause k's hazard is Σ_j rate_kj dΛ_kj, with rates that are never negative.
    """

    n_causes: int
    hazard: Floats  # (C, E + 1) Λ_c
    cross: Floats  # (C, C, E + 1) ∫ Λ_d dΛ_c

    @classmethod
    def of(cls, jumps: Floats) -> Sums:
        """Accumulate jumps (K, J, E)."""
        flat = jumps.reshape(-1, jumps.shape[2])
        hazard = np.zeros((len(flat), flat.shape[1] + 1))
        np.cumsum(flat, axis=1, out=hazard[:, 1:])
        cross = np.zeros((len(flat), *hazard.shape))
        if len(jumps) > 1:
            np.cumsum(flat[:, None] * (hazard[:, 1:] - flat / 2), axis=2, out=cross[:, :, 1:])
        return cls(len(jumps), hazard, cross)

    def cross_at(self, places: Places) -> Floats:
        """(C, C, *places.shape). It is quadratic within a step."""
        if are_whole(places):
            return self.cross.take(places, 2)
        step, share = split(places, self.hazard.shape[1] - 1)
        before = self.hazard.take(step, 1)
        rise = share * (self.hazard.take(step + 1, 1) - before)
        return np.asarray(self.cross.take(step, 2) + rise[:, None] * (before + rise / 2))

    def between(self, start: Places, stop: Places, rates: Floats) -> Floats:
        """The total hazard (P, N) between places (P or 1, N or 1), at `rates` (C, N)."""
        return weighted(self._rise(start, stop), rates)

    def by_cause(self, start: Places, stop: Places, rates: Floats) -> Floats:
        """Likewise each cause's hazard, (K, P, N)."""
        rise = self._rise(start, stop)
        if len(rise) == self.n_causes:
            return rise * rates[:, None]
        parts = zip(np.split(rise, self.n_causes), np.split(rates, self.n_causes), strict=True)
        return np.array([weighted(*part) for part in parts])

    def crossed(self, start: Places, stop: Places, rates: Floats) -> Floats:
        """Likewise ∫ H dH_k, (K, P, N), with H counted from `start`."""
        before = read(self.hazard, start)
        moments = self.cross_at(stop) - self.cross_at(start)
        moments -= (read(self.hazard, stop) - before)[:, None] * before
        found = weighted(moments.swapaxes(0, 1), rates)
        found *= rates[:, None]
        if len(found) == self.n_causes:
            return found
        return np.asarray(found.reshape(self.n_causes, -1, *found.shape[1:]).sum(axis=1))

    def _rise(self, start: Places, stop: Places) -> Floats:
        return read(self.hazard, stop) - read(self.hazard, start)


def weighted(sums: Floats, rates: Floats) -> Floats:
    """Contract (C, ..., N or 1) with (C, N)."""
    if sums.shape[-1] > 1:
        return np.asarray(np.einsum("c...n,cn->...n", sums, rates))
    return (sums.reshape(len(sums), -1).T @ rates).reshape(*sums.shape[1:-1], -1)


class Panels:
    """Nested cuts of E event times, fixed by the baselines. Higher risks get finer ones.

    A panel with total hazard x, in which the causes' shares of their own totals drift apart by
    at most D, misplaces at most x³ D / 16. About 1 / x panels matter, with errors of either sign,
    so a panel is cut in two when x^2.5 D is large.
    """

    def __init__(self, jumps: Floats, drift: float) -> None:
        """Measure the halves, quarters, ... of the jumps (K, E). `drift` is added to each D."""
        n_causes, n_times = jumps.shape
        size = 1 << (n_times - 1).bit_length()
        shares = np.zeros((n_causes, size))
        shares[:, :n_times] = jumps / (jumps.sum(axis=1, keepdims=True) + _TINY)
        running = np.cumsum(shares, axis=1)
        # A cut is made from the level -log2(need) on.
        self._need = np.full(size + 1, np.inf)
        need, width = np.array([np.inf]), size
        while width > 1:
            mass = shares.reshape(n_causes, -1, width).sum(axis=2)
            apart = np.ones(mass.shape[1])
            if width > _UNMEASURED:
                path = running.reshape(n_causes, -1, width)
                path = (path - (path[:, :, -1] - mass)[:, :, None]) / (mass + _TINY)[:, :, None]
                present = (mass > 0)[:, :, None]
                gap = np.where(present, path, 0.0).max(axis=0)
                gap -= np.where(present, path, 1.0).min(axis=0)
                apart = np.minimum(gap.max(axis=1) + drift, 1.0)
            apart *= (mass > 0).sum(axis=0) > 1
            need = np.minimum(need, mass.sum(axis=0) * (apart / _SLACK) ** _ROOT)
            self._need[width // 2 :: width] = need
            need, width = np.repeat(need, 2), width // 2
        self._need = np.append(self._need[:n_times], np.inf)
        self._edges: dict[int, Ints] = {}
        self._finest = int(-np.log2(self._need[self._need > 0].min().clip(max=1))) + 1

    def levels(self, risk: Floats, error: Floats) -> Ints:
        """The level for the greatest cumulative hazard of any cause over all E times."""
        level = np.ceil(np.log2(risk + _TINY) - _ROOT * np.log2(error))
        return np.asarray(np.clip(level, 0, self._finest).astype(np.intp))

    def edges(self, level: int) -> Ints:
        """The places from 0 to E at which the panels of a level meet."""
        if level not in self._edges:
            self._edges[level] = np.flatnonzero(self._need > 2.0**-level)
        return self._edges[level]


def incidence(
    sums: Sums, panels: Panels, levels: Ints, rates: Floats, start: Places, asked: Places
) -> Floats:
    """Each cause's incidence (K, T, N) from `start` (N or 1) to the ascending places `asked` (T,).

    `levels` is (N or 1). Where it is (1,), the sums are looked up once for all the nodes, unless
    each has its own places (T, N).
    """
    if asked.ndim == 2:
        start = np.broadcast_to(start, asked.shape[1])
    distinct, which = np.unique(levels, return_inverse=True)
    edges = [panels.edges(level) for level in distinct.tolist()]
    # The levels' edges are laid end to end, so that one search serves them all.
    stride = sums.hazard.shape[1]
    keys = np.concatenate([part + number * stride for number, part in enumerate(edges)])
    origin, last = which * stride, np.cumsum([len(part) for part in edges])[which] - 1
    walk, left = _Walk(sums, keys, origin, last, start), np.ones(rates.shape[1])
    if len(levels) > 1 or len(start) == 1 or asked.ndim == 2:
        return walk.to(rates, asked.reshape(len(asked), -1), left)

    # Each node finishes its first panel alone, and then joins the others.
    joins = walk.edge(np.ones((1, 1), np.intp))
    early = int(np.searchsorted(asked, joins.max()))
    found = walk.to(rates, np.minimum(asked[: early + 1, None], joins), left)
    found = found.take(np.minimum(np.arange(len(asked)), early), axis=1)
    together = _Walk(sums, keys, origin, last, joins.min(axis=1))
    left = np.exp(-sums.between(start[None], joins, rates)[0])
    return found + together.to(rates, asked[:, None], left, start)


class _Walk:
    """The panels that lie ahead of N nodes. `origin`, `last` and `start` are (N or 1)."""

    def __init__(self, sums: Sums, keys: Ints, origin: Ints, last: Ints, start: Places) -> None:
        self.sums, self.keys, self.origin, self.last, self.start = sums, keys, origin, last, start
        self.first = np.searchsorted(keys, origin + start, "right") - 1

    def edge(self, number: Ints) -> Places:
        """Where the panels with these numbers (P, 1) begin, counted from the start: (P, N or 1)."""
        place = self.keys[np.minimum(self.first + number, self.last)] - self.origin
        return np.asarray(np.maximum(place, self.start))

    def to(
        self, rates: Floats, stop: Places, left: Floats, own_start: Places | None = None
    ) -> Floats:
        """The incidences (K, T, N) at the places `stop` (T, N or 1), given survival `left` (N,).

        With `own_start` (N,), a node waits until the end of the panel in which that lies.
        """
        sums, n = self.sums, rates.shape[1]
        stop = np.maximum(stop, self.start)
        # A stop on an edge counts as the end of the panel before it.
        panel = np.maximum(np.searchsorted(self.keys, self.origin + stop) - 1 - self.first, 0)
        n_panels = int(panel.max()) + 1
        found = np.zeros((sums.n_causes, len(stop), n))
        total = np.zeros((sums.n_causes, 1, n))
        at_once = max(_NUMBERS_AT_ONCE // (n * (len(rates) if len(self.first) > 1 else 1)), 4)
        for begin in range(0, n_panels, at_once):
            if left.max() < NOBODY_LEFT:
                return np.where(panel >= begin, total, found)
            count = min(at_once, n_panels - begin)
            edges = self.edge(np.arange(begin, begin + count + 1)[:, None])
            shares = sums.by_cause(edges[:-1], edges[1:], rates)
            if own_start is not None:
                begun = edges[:-1] > own_start
                shares *= begun
            middle = shares.sum(axis=0)
            shares *= 1 / (middle + _TINY)
            middle /= 2
            slope = np.expm1(-middle)
            loss = slope * (-2 - slope)
            slope += 1
            alive, left = _running_product(left, slope * slope)
            if own_start is not None:
                alive *= begun
            if middle.max() >= 1:  # a steeper tangent would turn negative
                slope *= middle < 1
            loss += 2 * slope * middle * middle
            gains = sums.crossed(edges[:-1], edges[1:], rates)
            gains *= slope
            np.subtract(shares * loss, gains, out=gains)
            gains *= alive

            inside = (panel >= begin) & (panel < begin + count)
            times = np.flatnonzero(inside.any(axis=1))
            if len(times):
                at = np.clip(panel[times] - begin, 0, count - 1)
                since = _pick(edges, at)
                until = np.clip(stop[times], since, _pick(edges, at + 1))
                tangent = [_pick(part, at) for part in (shares, middle, slope)]
                gain = _part_of_panel(sums, rates, since, until, tangent)
                gain *= _pick(alive, at)
                if at.shape[1] == 1:
                    gain += (np.arange(count) < at).astype(float) @ gains
                else:
                    gain += _pick(np.cumsum(gains, axis=1) - gains, at)
                if count == n_panels:
                    return gain
                gain += total
                keep = inside[times]
                found[:, times] = gain if keep.all() else np.where(keep, gain, found[:, times])
            total += gains.sum(axis=1, keepdims=True)
        return found


def _running_product(first: Floats, factors: Floats) -> tuple[Floats, Floats]:
    """Multiply `first` (N,) by the rows of `factors` (P, N): the product before each, and after."""
    products = np.vstack([first, factors])
    if len(first) < len(factors):
        np.cumprod(products, axis=0, out=products)
    else:  # cumprod is slow across long rows
        for before, row in pairwise(products):
            row *= before
    return products[:-1], products[-1]


def _part_of_panel(
    sums: Sums, rates: Floats, since: Places, until: Places, tangent: list[Floats]
) -> Floats:
    """The incidences (K, T, N) from a panel's beginning, with the whole panel's tangent."""
    gain, (shares, middle, slope) = sums.by_cause(since, until, rates), tangent
    rest = gain.sum(axis=0)
    np.expm1(np.negative(rest, out=rest), out=rest)  # minus the loss of survival
    gain *= 1 + middle
    gain -= sums.crossed(since, until, rates)
    gain *= slope
    for own in gain:
        rest += own
    shares *= rest
    gain -= shares
    return gain


def _pick(values: np.ndarray, rows: Ints) -> np.ndarray:
    """Take rows (T, N or 1) of (..., P, N or 1)."""
    if rows.shape[1] == 1:
        return values.take(rows[:, 0], axis=-2)
    n = values.shape[-1]
    return values.reshape(*values.shape[:-2], -1).take(rows * n + np.arange(n), axis=-1)
