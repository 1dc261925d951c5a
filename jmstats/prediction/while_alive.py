"""∫ S dM given the random effects, for an M that rises without ending the follow-up.

With the recurrences' cumulative hazard for M, that is their expected number. With the time, it is
the mean survival. In a panel, S's mean under M is known if M rises before the terminal hazard H
does, after it, or in proportion. A parabola in M's centre of mass joins those three cases, and
needs only the sums that all subjects share.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jmstats.common.arrays import Floats, Ints
from jmstats.prediction.panels import NOBODY_LEFT, Panels, Sums, weighted
from jmstats.prediction.places import Places, read
from jmstats.submodels.outcomes import Outcome

_SAME_SIGN = 10.0  # these panels' errors add up, where those of the incidences cancel
_FINEST = 12  # a level, with a few thousand panels; they bound the cost of an absurd hazard
_PANELS_AT_ONCE = 32
_NUMBERS_AT_ONCE = 200_000
_TINY = 1e-300


class Span(NamedTuple):
    """The places between which N nodes move in one segment, and what they bring to it."""

    start: Places  # (N or 1,)
    stops: Places  # (T,) ascending
    end: Places | None  # (N,) from which a node stands still
    survived: Floats | None  # (N,) the terminal hazard before `start`, if the outcome needs it

    def take(self, nodes: Ints) -> Span:
        start = self.start if len(self.start) == 1 else self.start[nodes]
        end, survived = (None if own is None else own[nodes] for own in self[2:])
        return Span(start, self.stops, end, survived)


def while_alive(
    outcome: Outcome, sums: Sums, panels: Panels, rates: Floats, span: Span, allowed: Floats
) -> Floats:
    """The integrals (T, N), with a relative error of about `allowed` (N,).

    `rates` (K + 1, J, N) are those of the K terminal causes and then of M, as in `sums`.
    """
    _, order, n = rates.shape
    totals = sums.hazard[:-order, -1].reshape(-1, order).sum(axis=1)
    risk = (rates[:-1].max(axis=1) * totals[:, None]).max(axis=0, initial=0.0)
    if span.survived is not None:
        risk = risk * outcome.slope(span.survived) * np.sqrt(1 + outcome.transformation)
    levels = np.minimum(panels.levels(risk, allowed / _SAME_SIGN), _FINEST)
    levels[allowed > 1] = 0  # no error exceeds M itself
    levels += levels % 2  # fewer groups
    found, rates = np.empty((len(span.stops), n)), rates.reshape(-1, n)
    width = max(_NUMBERS_AT_ONCE // max(len(span.stops), _PANELS_AT_ONCE, len(rates) ** 2), 16)
    for level in np.unique(levels).tolist():
        group = np.flatnonzero(levels == level)
        for part in np.array_split(group, -(-len(group) // width)):
            walk = _Walk(outcome, sums, rates.take(part, axis=1), span.take(part))
            found[:, part] = walk.over(panels.edges(level))
    return found


@dataclass
class _Walk:
    outcome: Outcome
    sums: Sums
    rates: Floats  # (C, N)
    span: Span

    def __post_init__(self) -> None:
        self.first = self._totals(self.span.start[None])
        end = self.span.end
        self.last = np.inf if end is None else np.maximum(self._totals(end[None]), self.first)

    def over(self, edges: Ints) -> Floats:
        """The integrals (T, N), by the panels between `edges`."""
        stops = self.span.stops
        edges = edges[np.searchsorted(edges, self.span.start.min(), "right") - 1 :]
        panel = np.maximum(np.searchsorted(edges, stops) - 1, 0)
        found = self._gains(self._at(edges[panel]), self._at(stops))[0]
        for begin in range(0, panel[-1], _PANELS_AT_ONCE):
            totals = self._at(edges[begin : min(begin + _PANELS_AT_ONCE, panel[-1]) + 1])
            gains, alive = self._gains(totals[:, :-1], totals[:, 1:])
            found += (begin + np.arange(len(gains)) < panel[:, None]).astype(float) @ gains
            if alive[-1].max() < NOBODY_LEFT:
                break
        return found

    def _totals(self, places: Places) -> Floats:
        """H, M and ∫ H dM (3, P, N) from the segment's beginning to places (P, N or 1)."""
        sums, split = self.sums, len(self.rates) - len(self.rates) // self.sums.n_causes
        hazard, ending, own = read(sums.hazard, places), self.rates[:split], self.rates[split:]
        found = np.zeros((3, len(places), own.shape[1]))
        found[1] = weighted(hazard[split:], own)
        if split:
            found[0] = weighted(hazard[:split], ending)
            pairs = (own[:, None] * ending).reshape(-1, own.shape[1])
            cross = sums.cross_at(places)[split:, :split]
            found[2] = weighted(cross.reshape(len(pairs), *places.shape), pairs)
        return found

    def _at(self, places: Places) -> Floats:
        """Likewise at places (P,), held within each node's span. All three only ever rise."""
        return np.asarray(
            np.minimum(np.maximum(self._totals(places[:, None]), self.first), self.last)
        )

    def _gains(self, since: Floats, until: Floats) -> tuple[Floats, Floats]:
        """The integrals (P, N) between two sets of totals, and survival to the first."""
        outcome, survived = self.outcome, self.span.survived
        hazard, mass, crossed = np.maximum(until - since, 0.0)
        passed = since[0] - self.first[0]
        alive = outcome.survival(passed, survived)
        scaled = hazard + _TINY
        if survived is not None:
            scaled = hazard * outcome.slope(survived + passed) + _TINY
        accrued = outcome.accrued(scaled)
        loss = -np.expm1(-accrued)
        # The mean of exp(-G) over the panel's hazard, where dH = exp(ρG) dG.
        rho = outcome.transformation
        mean = (accrued if rho == 1 else np.expm1((rho - 1) * accrued) / (rho - 1)) / scaled
        # How far through the panel's hazard M's centre of mass lies.
        centre = np.clip(crossed - since[0] * mass, 0.0, hazard * mass) / (hazard * mass + _TINY)
        early = 0.5 - centre
        mean += early * (loss + early * (4 - 2 * loss - 4 * mean))
        return alive * mass * np.clip(mean, 1 - loss, 1.0), alive
