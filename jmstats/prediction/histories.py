"""What is known of a block of subjects, and the posterior of their random effects (eq. 7)."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from jmstats.common.algebra import congruence
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.integration.posterior import Integrand, Loadings
from jmstats.integration.variance_effect import VarianceIntegrand
from jmstats.likelihood.markers import Quadratic
from jmstats.prediction.baselines import Jumps, Timeline
from jmstats.prediction.values import Blocks, Values

LARGEST_LOG_RATE = 80.0  # beyond this an event is certain; squares of rates must stay finite


@dataclass(frozen=True)
class Measurements:
    """One marker's N known rows, sorted by subject."""

    subject: Ints  # (N,)
    response: Floats  # (N,)
    fixed: Floats  # (p, N)
    random: Floats  # (q, N)
    scale: Floats | None  # (s, N)


@dataclass(frozen=True)
class Exposure:
    """One cause's R rows of follow-up, cut off where the history ends."""

    covariates: Floats  # (r, R)
    offset: Floats | float  # (R,)
    stratum: Ints  # (R,)
    start: Ints  # (S, R) the first and
    stop: Ints  # (S, R) one past the last baseline row survived in each segment


@dataclass(frozen=True)
class Period:
    """A stretch after the history, over which m subjects keep their covariates and `strata`."""

    members: Ints  # (m,) in the block
    is_first: bool
    strata: tuple[int, ...]  # by cause
    start: Ints  # (m,) places among the event times
    stop: Ints  # (m,)
    covariates: tuple[Floats, ...]  # by cause, (r, m)
    offsets: tuple[Floats | float, ...]  # by cause, (m,)

    def log_rate(self, values: Values, jumps: Jumps, path: Floats) -> Floats:
        """Add the covariates' part to the block's `path`: (K, S, J, m), as `Jumps` scales it."""
        log_rate = path.take(self.members, axis=3)
        for k, stratum in enumerate(self.strata):
            level = values.hazard[k] @ self.covariates[k] + self.offsets[k]
            log_rate[k] += level + jumps.log_unit[k][stratum][:, None, None]
        return log_rate


@dataclass(frozen=True)
class Link:
    """One association of a hazard with a marker's trajectory, x(t)'β + z(t)'b."""

    marker: int
    fixed: Floats  # (p, S·J, n) x at the nodes
    random: Floats  # (S·J, q) z at the nodes
    at_event: Floats | None  # (q, n) z at each subject's exit, if outcomes are known


@dataclass(frozen=True)
class Posterior:
    """A block's posteriors, and what the markers add to its log hazards.

    At node j of segment s, that is path[k, s, j] + loadings[k, s, j] @ u for cause k.
    """

    integrand: Integrand | VarianceIntegrand
    path: Floats  # (K, S, J, n)
    loadings: Floats  # (K, S, J, q)


@dataclass(frozen=True)
class Histories:
    """n subjects who share a timeline and end in the same strata."""

    subjects: Ints  # (n,) their numbers in the study
    timeline: Timeline
    strata: tuple[int, ...]  # by cause
    periods: tuple[Period, ...]  # each subject's are in order of time
    measurements: tuple[Measurements, ...]
    first_row: Ints | None  # (n,) of the exposures; None when each subject has one
    exposures: tuple[Exposure, ...]
    associations: tuple[Link, ...]
    events: Bools | None  # (K, n), if outcomes are known
    is_extreme: bool

    def quietly(self) -> AbstractContextManager[Any]:
        """Let extreme subjects overflow. They get NaN, and are named."""
        return np.errstate(all="ignore") if self.is_extreme else nullcontext()

    def posterior(self, blocks: Blocks, values: Values, jumps: Jumps) -> Posterior:
        n, q, segments = len(self.subjects), blocks.n_effects, self.timeline.segments
        shape = len(self.exposures), len(segments), segments.order
        path, loadings, event_loadings = self._associations(blocks, values, shape)
        weights = np.empty((*shape, n))
        for k, rows in enumerate(self.exposures):
            level = values.hazard[k] @ rows.covariates + rows.offset
            level = level + jumps.log_unit[k].T.take(rows.stratum, axis=1)
            survived = jumps.running[k].take(rows.stop, 1) - jumps.running[k].take(rows.start, 1)
            if self.first_row is None:
                level = level[:, None] + path[k]
            else:
                owner = np.repeat(np.arange(n), np.diff(self.first_row, append=level.shape[1]))
                level = level[:, None] + path[k].take(owner, axis=2)
            by_row = survived.swapaxes(0, 1) * np.exp(np.minimum(level, LARGEST_LOG_RATE))
            weights[k] = (
                by_row if self.first_row is None else np.add.reduceat(by_row, self.first_row, 2)
            )

        markers, counts = self._markers(blocks, values)
        terms, flat = weights.reshape(-1, n), loadings.reshape(-1, q)
        integrand: Integrand | VarianceIntegrand
        if blocks.has_scale:
            spread = float(values.factor[-1, 0])
            integrand = VarianceIntegrand(markers, counts, spread, event_loadings, terms, flat)
        else:
            precision = markers.precision + np.eye(q)[:, :, None]
            linear = markers.linear + event_loadings
            integrand = Integrand(precision, linear, terms, Loadings.of(flat))
        return Posterior(integrand, path, loadings)

    def _associations(
        self, blocks: Blocks, values: Values, shape: tuple[int, int, int]
    ) -> tuple[Floats, Floats, Floats]:
        """The links' fixed part (K, S, J, n), their loadings, and those of the events (q, n)."""
        n, q = len(self.subjects), blocks.n_effects
        path, loadings = np.zeros((*shape, n)), np.zeros((*shape, q))
        event_loadings = np.zeros((q, n))
        if blocks.shared:
            loadings += values.association[:, None, None]
            if self.events is not None:
                event_loadings += values.association.T @ self.events
        for link, strength in zip(self.associations, values.association.T, strict=False):
            factor = values.factor[blocks.effects[link.marker]]
            mean = np.tensordot(values.fixed[link.marker], link.fixed, 1)
            path += np.multiply.outer(strength, mean).reshape(path.shape)
            loadings += np.multiply.outer(strength, link.random @ factor).reshape(loadings.shape)
            if self.events is not None and link.at_event is not None:
                event_loadings += factor.T @ link.at_event * (strength @ self.events)
        return path, loadings, event_loadings

    def _markers(self, blocks: Blocks, values: Values) -> tuple[Quadratic, Floats]:
        """The weighted squared residuals as a quadratic in u, and the counts (n,) of rows."""
        n, q = len(self.subjects), blocks.n_effects
        precision, linear = np.zeros((q, q, n)), np.zeros((q, n))
        squares, counts = np.zeros(n), np.zeros(n)
        for m, rows in enumerate(self.measurements):
            log_variance = values.log_variance[m]
            weight = np.exp(-(log_variance if rows.scale is None else log_variance @ rows.scale))
            residual = rows.response - values.fixed[m] @ rows.fixed
            for a, column in enumerate(rows.random * weight, blocks.effects[m].start):
                linear[a] = np.bincount(rows.subject, column * residual, n)
                for b, other in zip(
                    range(blocks.effects[m].start, a + 1), rows.random, strict=False
                ):
                    precision[a, b] = precision[b, a] = np.bincount(rows.subject, column * other, n)
            if rows.scale is not None:
                squares += np.bincount(rows.subject, weight * residual**2, n)
                counts += np.bincount(rows.subject, minlength=n)
        on_u = values.factor.T
        return Quadratic(congruence(on_u, precision), on_u @ linear, squares, 0.0), counts
