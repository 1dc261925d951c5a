"""Survival and the cumulative incidences of a block of subjects, averaged over their posteriors."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from jmstats.common.arrays import Floats, Ints
from jmstats.integration.risk_nodes import LARGEST_LOG_RATE, WeightedNodes, place_nodes
from jmstats.prediction.baselines import Jumps
from jmstats.prediction.histories import Histories, Period
from jmstats.prediction.panels import Panels, Sums, incidence
from jmstats.submodels.model import Submodels
from jmstats.submodels.outcomes import Outcome
from jmstats.submodels.parameters import Values

_FEW_NODES = 400  # at one level; so few are quicker walked together with other levels
_NODES_AT_ONCE = 16_000
_NUMBERS_AT_ONCE = 1_000_000


def average_curves(
    histories: Histories, model: Submodels, values: Values, jumps: Jumps, asked: Ints, error: float
) -> Floats:
    """Return survival, then each cause's incidence, as (1 + K, T, n).

    `asked` (T,) are ascending places among the event times, none before a history's end.
    `error` is allowed to the nodes along each axis, and again to the panels.
    """
    posterior, timeline = histories.posterior(model, values, jumps), histories.timeline
    n = len(histories.subjects)
    curves, total = np.zeros((1 + len(histories.strata), len(asked), n)), np.zeros(n)
    periods = [p for p in histories.periods if p.is_first or p.start.min() < asked[-1]]
    over = partial(_period_curves, model.outcome, jumps, asked, error)
    for nodes in place_nodes(posterior.integrand, error / 2):
        total += np.bincount(nodes.owner, nodes.weight, n)
        alive = np.ones(len(nodes.owner))
        for period in periods:
            member = np.full(n, -1)
            member[period.members] = np.arange(len(period.members))
            own = np.flatnonzero(member[nodes.owner] >= 0)
            if not len(own):
                continue
            owner, effects = member[nodes.owner[own]], nodes.effects.take(own, axis=1)
            part = WeightedNodes(owner, nodes.weight[own], nodes.relative[own], effects)
            log_hazard = period.log_rate(values, jumps, posterior.level), posterior.loadings
            found, alive[own] = over(period, log_hazard, part, alive[own])
            at = asked[:, None]
            found[0] *= (period.is_first | (at > period.start)) & (at <= period.stop)
            curves[:, :, slice(None) if len(period.members) == n else period.members] += found
    curves /= np.where(total > 0, total, np.nan)

    # Within a panel a cause gets a trace of risk even before its first event, which survival takes.
    possible = np.zeros(curves[1:].shape, bool)
    for period in periods:
        for k, stratum in enumerate(period.strata):
            row = partial(timeline.rows, k, stratum)
            until = np.minimum(row(asked)[:, None], row(period.stop))
            possible[k][:, period.members] |= until > row(period.start)
    if not possible.all():
        curves[0] += (curves[1:] * ~possible).sum(axis=0)
        curves[1:] *= possible
    curves[0, ~curves[1:].any(axis=0)] = 1.0
    # Rounding error alone could make a curve turn back, or leave [0, 1].
    if (curves[0, 1:] > curves[0, :-1]).any() or (curves[1:, 1:] < curves[1:, :-1]).any():
        np.minimum.accumulate(curves[0], axis=0, out=curves[0])
        np.maximum.accumulate(curves[1:], axis=1, out=curves[1:])
    return np.asarray(np.clip(curves, 0.0, 1.0, out=curves))


def _period_curves(
    outcome: Outcome,
    jumps: Jumps,
    asked: Ints,
    error: float,
    period: Period,
    log_hazard: tuple[Floats, Floats],
    nodes: WeightedNodes,
    alive: Floats,
) -> tuple[Floats, Floats]:
    """Sum the nodes' weighted curves by owner (1 + K, T, m), one segment after another.

    The curves stand still outside the period. `alive` (N,) is survival to its start; that to its
    stop, or to the last asked time, is returned too. `log_hazard` is a `Posterior`'s two parts.
    """
    timeline, strata, n = jumps.timeline, period.strata, len(period.members)
    segments, owner, (log_rate, loadings) = timeline.segments, nodes.owner, log_hazard
    curves = np.zeros((1 + len(strata), len(asked), n))
    first, last = period.start.min(), period.stop.max()
    done = 0  # how many of the asked times lie in earlier segments
    for segment in range(len(segments)):
        places = timeline.stretch(strata, segment).places
        if not len(places) or places[-1] < first:
            continue
        if done == len(asked) or places[0] >= last:
            break
        inside = int(np.searchsorted(asked, places[-1] + 1, "right"))
        # The segment's end stands for every later time.
        stops = np.searchsorted(places, np.minimum(asked[done : inside + 1], last))
        start = np.searchsorted(places, period.start)
        start = start[:1] if first == period.start.max() else start[owner]
        ends = np.searchsorted(places, period.stop)
        end = ends[owner] if ends.min() < stops[-1] else None

        log_rates = log_rate[:, segment].take(owner, axis=2)
        log_rates += loadings[:, segment] @ nodes.effects
        rates = segments.coefficients(segment, np.exp(np.minimum(log_rates, LARGEST_LOG_RATE)))
        sums = jumps.sums(strata, segment)
        panels = timeline.fitted.panels(strata, segment) if len(strata) > 1 else None
        weight = nodes.weight * alive
        # Half the error is shared equally among the nodes, and half by weight.
        allowed = error * (1 + 1 / (nodes.relative * alive + 1e-12)) / 2
        found = np.zeros((len(curves), len(stops), n))
        firsts = np.arange(0, found.size, n)[:, None]
        for part, own in _walks(outcome, sums, panels, rates, start, stops, end, allowed):
            alive[part] *= own[0, -1]
            own *= weight[part]
            np.add.at(found.ravel(), (firsts + owner[part]).ravel(), own.ravel())
        curves[:, done:inside] += found[:, : inside - done]
        curves[1:, inside:] += found[1:, -1:]
        done = inside
    curves[0, done:] += np.bincount(owner, nodes.weight * alive, n)
    return curves, alive


def _walks(
    outcome: Outcome,
    sums: Sums,
    panels: Panels | None,
    rates: Floats,
    start: Ints,
    stops: Ints,
    end: Ints | None,
    allowed: Floats,
) -> Iterator[tuple[Ints, Floats]]:
    """Yield some of the nodes with `rates` (K, J, N), and their own curves (1 + K, T, nodes).

    A node's curves stand still from its `end` (N,), if there is one.
    """
    n_causes, _, n = rates.shape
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
            own, since = rates.take(part, axis=1), start if len(start) == 1 else start[part]
            until = stops[:, None] if end is None else np.minimum(stops[:, None], end[part])
            hazard = sums.between(since[None], np.maximum(until, since), own)
            found = np.empty((1 + n_causes, *hazard.shape))
            found[0] = outcome.survival(hazard)
            if panels is None:
                found[1] = outcome.risk(hazard)
            else:
                level = levels[part]
                level = level[:1] if level.min() == level.max() else level
                places = stops if end is None else until
                found[1:] = incidence(sums, panels, level, own, since, places)
            yield part, found
