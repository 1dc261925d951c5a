"""Survival and the cumulative incidences of a block of subjects, averaged over their posteriors."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jmstats.arrays import Floats, Ints
from jmstats.prediction.baselines import Jumps
from jmstats.prediction.histories import LARGEST_LOG_RATE, Histories, Posterior
from jmstats.prediction.nodes import Nodes, place_nodes
from jmstats.prediction.panels import Panels, Sums, incidence
from jmstats.prediction.values import Blocks, Values

_FEW_NODES = 400  # at one level; so few are quicker walked together with other levels
_NODES_AT_ONCE = 16_000
_NUMBERS_AT_ONCE = 1_000_000


def average_curves(
    histories: Histories, blocks: Blocks, values: Values, jumps: Jumps, asked: Ints, error: float
) -> Floats:
    """Return survival, then each cause's incidence, as (1 + K, T, n).

    `asked` (T,) are ascending places among the event times, none before a history's end.
    `error` is allowed to the nodes along each axis, and again to the panels.
    """
    posterior = histories.posterior(blocks, values, jumps)
    n = len(histories.subjects)
    curves, total = np.zeros((1 + len(histories.strata), len(asked), n)), np.zeros(n)
    for nodes in place_nodes(posterior.integrand, error / 2):
        total += np.bincount(nodes.owner, nodes.weight, n)
        _add_curves(curves, histories, posterior, jumps, nodes, asked, error)
    curves /= total
    curves[0, ~curves[1:].any(axis=0)] = 1.0
    # Rounding error alone could make a curve turn back, or leave [0, 1].
    np.minimum.accumulate(curves[0], axis=0, out=curves[0])
    np.maximum.accumulate(curves[1:], axis=1, out=curves[1:])
    return np.asarray(np.clip(curves, 0.0, 1.0, out=curves))


def _add_curves(
    curves: Floats,
    histories: Histories,
    posterior: Posterior,
    jumps: Jumps,
    nodes: Nodes,
    asked: Ints,
    error: float,
) -> None:
    """Add the nodes' weighted curves to their owners', one segment after another."""
    timeline, strata, n = histories.timeline, histories.strata, curves.shape[2]
    segments, owner = timeline.segments, nodes.owner
    common = histories.place.min() == histories.place.max()
    alive = np.ones(len(owner))
    done = 0  # how many of the asked times lie in earlier segments
    for segment in range(len(segments)):
        places = timeline.stretch(strata, segment).places
        if not len(places) or places[-1] < histories.place.min():
            continue
        if done == len(asked):
            return
        inside = int(np.searchsorted(asked, places[-1] + 1, "right"))
        # The segment's end stands for every later time.
        stops = np.searchsorted(places, asked[done : inside + 1])
        start = np.searchsorted(places, histories.place[:1] if common else histories.place)
        start = start if common else start[owner]

        log_rates = posterior.log_rate[:, segment].take(owner, axis=2)
        log_rates += posterior.loadings[:, segment] @ nodes.effects
        rates = segments.coefficients(segment, np.exp(np.minimum(log_rates, LARGEST_LOG_RATE)))
        sums = jumps.sums(strata, segment)
        panels = timeline.fitted.panels(strata, segment) if len(strata) > 1 else None
        weight = nodes.weight * alive
        # Half the error is shared equally among the nodes, and half by weight.
        allowed = error * (1 + 1 / (nodes.relative * alive + 1e-12)) / 2
        owners, totals = [], []
        for part, own in _walks(sums, panels, rates, start, stops, allowed):
            if inside < len(asked):
                alive[part] *= own[0, -1]
            own *= weight[part]
            whose = owner[part]
            runs = np.flatnonzero(np.append(True, whose[1:] != whose[:-1]))
            owners.append(whose[runs])
            totals.append(np.add.reduceat(own, runs, axis=2))
        cells = np.concatenate(owners) + n * np.arange(len(curves) * len(stops))[:, None]
        found = np.bincount(cells.ravel(), np.concatenate(totals, axis=2).ravel(), n * len(cells))
        found = found.reshape(len(curves), len(stops), n)
        curves[:, done:inside] += found[:, : inside - done]
        curves[1:, inside:] += found[1:, -1:]
        done = inside
    curves[0, done:] += np.bincount(owner, nodes.weight * alive, n)


def _walks(
    sums: Sums, panels: Panels | None, rates: Floats, start: Ints, stops: Ints, allowed: Floats
) -> Iterator[tuple[Ints, Floats]]:
    """Yield some of the nodes with `rates` (K, J, N), and their own curves (1 + K, T, nodes)."""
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
            hazard = sums.between(since[None], np.maximum(stops[:, None], since), own)
            found = np.empty((1 + n_causes, *hazard.shape))
            np.exp(-hazard, out=found[0])
            if panels is None:
                found[1] = -np.expm1(-hazard)
            else:
                level = levels[part]
                level = level[:1] if level.min() == level.max() else level
                found[1:] = incidence(sums, panels, level, own, since, stops)
            yield part, found
