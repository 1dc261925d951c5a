"""Find the parameters whose maximum lies at a limit: infinity, zero or a correlation of ±1."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jmstats import pooling
from jmstats.core.driver import Maximum
from jmstats.core.profile import cox_information, detail_of

_NO_INFORMATION = 1e-3  # in events, about a coefficient per standard deviation
_HUGE_ASSOCIATION = 8.0  # log hazard ratio per standard deviation of a random effect


@dataclass(frozen=True)
class Limits:
    """Positions among the user's parameters."""

    infinite: tuple[int, ...]
    zero: tuple[int, ...]
    dependent: tuple[int, ...]  # the covariances of random effects that determine each other


def find_limits(found: Maximum) -> Limits:
    return Limits(infinite_coefficients(found), *_degenerate_variances(found))


def infinite_coefficients(found: Maximum) -> tuple[int, ...]:
    """The hazards' coefficients along which the likelihood has gone flat."""
    likelihood, layout = found.likelihood, found.likelihood.layout
    working = layout.split(found.state.point)
    places = np.arange(layout.size)
    links = places[layout.association].reshape(layout.n_causes, -1)
    flagged: set[int] = set()
    for cause, part in enumerate(layout.hazard):
        own = np.concatenate([places[part], links[cause]])
        if layout.shared and np.linalg.norm(working.association[cause]) > _HUGE_ASSOCIATION:
            flagged.update(links[cause])
        # The metric is at hand, and rules most fits out.
        if not len(own) or np.trace(found.metric.inverse[np.ix_(own, own)]) < 0.2:
            continue
        curvature = cox_information(likelihood, found.state, cause).curvature
        values, vectors = np.linalg.eigh(np.nan_to_num(curvature[: len(own), : len(own)]))
        to_user = np.eye(len(own))
        hazard_map = layout.hazard_maps[cause]
        spreads = np.linalg.norm(np.linalg.inv(hazard_map), axis=0)
        to_user[: len(spreads), : len(spreads)] = spreads[:, None] * hazard_map
        for vector in vectors.T[values < _NO_INFORMATION]:
            sizes = np.abs(to_user @ vector)
            flagged.update(own[sizes > 0.05 * sizes.max()])
    return tuple(sorted(map(int, flagged)))


def _degenerate_variances(found: Maximum) -> tuple[tuple[int, ...], tuple[int, ...]]:
    cohort, layout = found.likelihood.cohort, found.likelihood.layout
    working, scores = layout.split(found.state.point), detail_of(found.state).scores
    zero = []
    # An effect's signal is its variance over the noise in one subject's estimate of it. One
    # below about half its own standard error cannot be told from none.
    no_signal = (0.5 / found.likelihood.n_subjects) ** 0.5
    precision = np.eye(layout.n_effects)  # of the working b, from a typical subject's visits
    for marker, scale, part, effects in zip(
        cohort.markers, working.scale, layout.scale, layout.effects, strict=True
    ):
        counts, variance = marker.products[0, 0], marker.variance
        log_variance = scale[0]
        if variance is not None:
            precision[0, 0] = counts.mean() / 2
            log_variance = np.mean(variance.offset) + scale @ variance.design.mean(axis=1)
        elif pooling.total(scores[part.start] @ scores[part.start]) < _NO_INFORMATION:
            zero.append(part.start)
        weight = np.exp(-log_variance) * pooling.mean(counts)
        precision[effects, effects] *= weight

    root = layout.effect_map @ working.factor
    design_precision = np.linalg.inv(
        layout.effect_map @ np.linalg.solve(precision, layout.effect_map.T)
    )
    variances = (root**2).sum(axis=1)
    vanished = variances * np.diag(design_precision) < no_signal
    zero += (layout.factor.start + np.flatnonzero(vanished)).tolist()
    signals = np.linalg.eigvalsh(working.factor.T @ precision @ working.factor)
    rest = np.flatnonzero(~vanished)
    if layout.diagonal or len(rest) < 2 or np.sum(signals < no_signal) <= vanished.sum():
        return tuple(zero), ()
    standardised = root[rest] / np.sqrt(variances[rest])[:, None]
    null = np.abs(np.linalg.eigh(standardised @ standardised.T)[1][:, 0])
    involved = rest[null >= min(0.1, np.sort(null)[-2])]
    rows, columns = layout.free
    pairs = (rows != columns) & np.isin(rows, involved) & np.isin(columns, involved)
    return tuple(zero), tuple((layout.factor.start + np.flatnonzero(pairs)).tolist())
