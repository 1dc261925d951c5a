"""Survival and the cumulative incidences of a block of subjects, averaged over their posteriors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.integration.risk_nodes import LARGEST_LOG_RATE, WeightedNodes, place_nodes
from jmstats.prediction.baselines import Jumps
from jmstats.prediction.histories import Histories, Period, Posterior
from jmstats.prediction.panels import Panels, Sums, incidence
from jmstats.prediction.places import Places, among
from jmstats.prediction.while_alive import Span, while_alive
from jmstats.submodels.model import Submodels
from jmstats.submodels.outcomes import Outcome
from jmstats.submodels.parameters import Values

_FEW_NODES = 400  # at one level; so few are quicker walked together with other levels
_NODES_AT_ONCE = 16_000
_NUMBERS_AT_ONCE = 1_000_000


class Wanted(NamedTuple):
    """The curves to give: survival, then any incidences, then any integral while alive."""

    terminal: tuple[int, ...]  # the causes that end survival, from 0
    incidences: bool
    counted: int | None  # the baseline to integrate while alive: a cause's, or the clock's

    @property
    def n_risks(self) -> int:
        return 1 + len(self.terminal) * self.incidences

    @property
    def n_curves(self) -> int:
        return self.n_risks + (self.counted is not None)


def average_curves(
    histories: Histories,
    model: Submodels,
    values: Values,
    jumps: Jumps,
    wanted: Wanted,
    asked: Places,
    error: float,
    ends: Places | None = None,
) -> Floats:
    """Return the wanted curves as (curves, T, n).

    `asked` (T,) are ascending places, none before a history's end.
    `error` is allowed to the nodes along each axis, and again to the panels. With `ends` (n,), T is
    1 and each subject's curves are read at their own end, which is no later than the asked place.
    """
    posterior, n = histories.posterior(model, values, jumps), len(histories.subjects)
    curves, total = np.zeros((wanted.n_curves, len(asked), n)), np.zeros(n)
    periods = [p for p in histories.periods if p.is_first or p.start.min() < asked[-1]]
    at = asked[:, None] if ends is None else ends[None]
    read_at = [at if ends is None else at[:, p.members] for p in periods]
    holds = [
        (p.is_first | (own > p.start)) & (own <= p.stop)
        for p, own in zip(periods, read_at, strict=True)
    ]
    if ends is not None:
        periods = [replace(p, stop=np.clip(ends[p.members], p.start, p.stop)) for p in periods]
    course = _Course(model.outcome, values, jumps, posterior, wanted, asked, error)
    for nodes in place_nodes(posterior.integrand, error / 2, not model.is_cox_given_effects):
        total += np.bincount(nodes.owner, nodes.weight, n)
        alive, survived = np.ones(len(nodes.owner)), None
        if posterior.integrand.law is not None:
            survived = posterior.survived(nodes.owner, nodes.effects)
        for period, is_current in zip(periods, holds, strict=True):
            member = np.full(n, -1)
            member[period.members] = np.arange(len(period.members))
            own = np.flatnonzero(member[nodes.owner] >= 0)
            if not len(own):
                continue
            owner, effects = member[nodes.owner[own]], nodes.effects.take(own, axis=1)
            part = WeightedNodes(owner, nodes.weight[own], nodes.relative[own], effects)
            left, passed = alive[own], None if survived is None else survived[own]
            found = course.through(period, part, left, passed)
            alive[own] = left
            if survived is not None:
                survived[own] = passed
            found[0] *= is_current
            curves[:, :, slice(None) if len(period.members) == n else period.members] += found
    curves /= np.where(total > 0, total, np.nan)
    if wanted.incidences:
        _settle(curves[: wanted.n_risks], _possible(histories, periods, wanted.terminal, asked))
    if wanted.counted is not None:
        np.maximum.accumulate(curves[-1], axis=0, out=curves[-1])
        if wanted.counted < model.n_causes:  # a trace of rounding error would get wide limits
            curves[-1] *= _possible(histories, periods, (wanted.counted,), asked)[0]
    return curves


def _possible(
    histories: Histories, periods: list[Period], causes: tuple[int, ...], asked: Places
) -> Bools:
    """Mark (causes, T, n) where the baseline has risen since the history's end."""
    possible = np.zeros((len(causes), len(asked), len(histories.subjects)), bool)
    for period in periods:
        for own, k in zip(possible, causes, strict=True):
            row = partial(histories.timeline.rows, k, period.strata[k])
            until = np.minimum(row(asked)[:, None], row(period.stop))
            own[:, period.members] |= until > row(period.start)
    return possible


def _settle(curves: Floats, possible: Bools) -> None:
    """Make survival and the incidences (1 + K, T, n) exact where that is known."""
    # Within a panel a cause gets a trace of risk even before its first event, which survival takes.
    if not possible.all():
        curves[0] += (curves[1:] * ~possible).sum(axis=0)
        curves[1:] *= possible
    curves[0, ~curves[1:].any(axis=0) & ~np.isnan(curves[0])] = 1.0
    # Rounding error alone could make a curve turn back, or leave [0, 1].
    if (curves[0, 1:] > curves[0, :-1]).any() or (curves[1:, 1:] < curves[1:, :-1]).any():
        np.minimum.accumulate(curves[0], axis=0, out=curves[0])
        np.maximum.accumulate(curves[1:], axis=1, out=curves[1:])
    np.clip(curves, 0.0, 1.0, out=curves)


@dataclass(frozen=True)
class _Course:
    """What lies ahead of a block's nodes."""

    outcome: Outcome
    values: Values
    jumps: Jumps
    posterior: Posterior
    wanted: Wanted
    asked: Places
    error: float

    def through(
        self, period: Period, nodes: WeightedNodes, alive: Floats, survived: Floats | None
    ) -> Floats:
        """Sum the nodes' weighted curves by owner (curves, T, m), one segment after another.

        The curves stand still outside the period. `alive` (N,) is survival to its start, and
        `survived` the hazard until then. Both move on to its stop, or to the last asked time.
        """
        timeline = self.jumps.timeline
        asked = self.asked
        n = len(period.members)
        owner = nodes.owner
        strata = period.strata + (0,) * (len(timeline.places) - len(period.strata))  # the clock's
        segments, in_block = timeline.segments, period.members[owner]
        log_rate = period.log_rate(self.values, self.jumps, self.posterior.level_of(period.rows))
        curves = np.zeros((self.wanted.n_curves, len(asked), n))
        first, last = period.start.min(), period.stop.max()
        done = 0  # how many of the asked times lie in earlier segments
        for segment in range(len(segments)):
            places = timeline.stretch(strata, segment).places
            if not len(places) or places[-1] + 1 <= first:
                continue
            if done == len(asked) or places[0] >= last:
                break
            inside = int(np.searchsorted(asked, places[-1] + 1, "right"))
            # The segment's end stands for every later time.
            stops = among(places, np.minimum(asked[done : inside + 1], last))
            start, ends = among(places, period.start), among(places, period.stop)
            start = start[:1] if start.min() == start.max() else start[owner]
            span = Span(start, stops, ends[owner] if ends.min() < stops[-1] else None, survived)

            log_rates = log_rate[:, segment].take(owner, axis=2)
            log_rates += self.posterior.added(segment, in_block, nodes.effects)
            rates = segments.coefficients(segment, np.exp(np.minimum(log_rates, LARGEST_LOG_RATE)))
            found = self._in_segment(strata, segment, rates, span, nodes, alive, n)
            curves[:, done:inside] += found[:, : inside - done]
            curves[1:, inside:] += found[1:, -1:]
            done = inside
        curves[0, done:] += np.bincount(owner, nodes.weight * alive, n)
        return curves

    def _in_segment(
        self,
        strata: tuple[int, ...],
        segment: int,
        rates: Floats,
        span: Span,
        nodes: WeightedNodes,
        alive: Floats,
        n: int,
    ) -> Floats:
        """The curves at the span's stops for `rates` (K, J, N). It moves `alive` to the last."""
        jumps = self.jumps
        fitted = self.jumps.timeline.fitted
        terminal, incidences, counted = self.wanted
        weight, relative = nodes.weight * alive, nodes.relative * alive
        found = np.zeros((self.wanted.n_curves, len(span.stops), n))
        firsts = np.arange(0, found.size, n).reshape(len(found), -1, 1)
        ending = rates if len(terminal) == len(rates) else rates[list(terminal)]
        if counted is not None:
            both = strata, segment, (*terminal, counted)
            sums, size = jumps.sums(*both), 1.0
            if counted < len(rates):  # a node's error then grows with its own count
                own = rates[counted]
                size += sums.hazard[-len(own) :, -1] @ own
            else:
                own = np.full(rates.shape[1:], np.exp(jumps.log_unit[counted][0, segment]))
            walk = sums, fitted.panels(*both), np.concatenate([ending, own[None]]), span
            counts = while_alive(self.outcome, *walk, self._allowed(relative * size)) * weight
            np.add.at(found.ravel(), (firsts[-1] + nodes.owner).ravel(), counts.ravel())
        if not terminal:
            found[0] = np.bincount(nodes.owner, weight, n)
            return found
        sums, panels = jumps.sums(strata, segment, terminal), None
        if incidences and len(terminal) > 1:
            panels = fitted.panels(strata, segment, terminal)
        walks = _walks(
            self.outcome, sums, panels, ending, span, self._allowed(relative), self.wanted.n_risks
        )
        for part, curves in walks:
            alive[part] *= curves[0, -1]
            curves *= weight[part]
            at = firsts[: len(curves)] + nodes.owner[part]
            np.add.at(found.ravel(), at.ravel(), curves.ravel())
        return found

    def _allowed(self, relative: Floats) -> Floats:
        """Half the error is shared equally among the nodes, and half by weight."""
        return self.error * (1 + 1 / (relative + 1e-12)) / 2


def _walks(
    outcome: Outcome,
    sums: Sums,
    panels: Panels | None,
    rates: Floats,
    span: Span,
    allowed: Floats,
    n_curves: int,
) -> Iterator[tuple[Ints, Floats]]:
    """Yield some of the nodes with `rates` (K, J, N), and their own curves (n_curves, T, nodes).

    What the span has `survived` moves on to its last stop.
    """
    (n_causes, _, n), stops = rates.shape, span.stops
    groups = [np.arange(n)]
    if panels is not None:
        totals = sums.hazard[:, -1].reshape(n_causes, -1).sum(axis=1)
        levels = panels.levels((rates.max(axis=1) * totals[:, None]).max(axis=0), allowed)
        few = np.bincount(levels) < _FEW_NODES
        groups = [np.flatnonzero(levels == level) for level in np.flatnonzero(~few)]
        groups.append(np.flatnonzero(few[levels]))
    rates = rates.reshape(-1, n)
    width = min(max(_NUMBERS_AT_ONCE // (len(stops) * len(rates) ** 2), 16), _NODES_AT_ONCE)
    for group in groups:
        for begin in range(0, len(group), width):
            part = group[begin : begin + width]
            own, (since, _, end, survived) = rates.take(part, axis=1), span.take(part)
            until = stops[:, None] if end is None else np.minimum(stops[:, None], end)
            hazard = sums.between(since[None], np.maximum(until, since), own)
            found = np.empty((n_curves, *hazard.shape))
            found[0] = outcome.survival(hazard, survived)
            if span.survived is not None:
                span.survived[part] += hazard[-1]
            if panels is None and n_curves > 1:
                found[1] = outcome.risk(hazard, survived)
            elif panels is not None:
                level = levels[part]
                level = level[:1] if level.min() == level.max() else level
                places = stops if end is None else until
                found[1:] = incidence(sums, panels, level, own, since, places)
            yield part, found
