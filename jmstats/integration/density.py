"""Find the modes of log densities that need not be concave, by Newton's steps uphill."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from jmstats.common.algebra import inner, solve
from jmstats.common.arrays import Floats, Ints

_MOST_STEPS, _MOST_HALVINGS = 200, 40
_SETTLED = 0.05  # the length of a step, in widths of the posterior


class Density(ABC):
    """The log densities of n subjects in d dimensions."""

    @abstractmethod
    def take(self, subjects: Ints) -> Density: ...

    @abstractmethod
    def at(self, point: Floats) -> Floats:
        """Its value (n,) at each subject's point (d, n)."""

    @abstractmethod
    def expansion(self, point: Floats) -> tuple[Floats, Floats]:
        """Its gradient (d, n), and a positive stand-in (d, d, n) for minus its Hessian."""

    def mode(self, start: Floats) -> tuple[Floats, Floats]:
        """Climb from `start` (d, n). Return the mode and a factor (d, d, n) of its covariance.

        They only place the nodes, so they need not be exact.
        """
        mode, factor = start.copy(), np.empty((len(start), *start.shape))
        own, density, height = np.arange(start.shape[1]), self, np.full(start.shape[1], np.nan)
        for _ in range(_MOST_STEPS):
            point = mode[:, own]
            gradient, curvature = density.expansion(point)
            step, factor[:, :, own] = solve(curvature, gradient.copy())
            length = np.sqrt(np.abs(inner(step, gradient)))
            mode[:, own] = point + step
            if not len(moving := np.flatnonzero(length > _SETTLED)):
                break
            own, density, point = own[moving], density.take(moving), point[:, moving]
            height = density.at(point) if np.isnan(height).all() else height[moving]
            mode[:, own], height = density._uphill(point, step[:, moving], height)
            if not len(moving := np.flatnonzero((mode[:, own] != point).any(axis=0))):
                break
            own, density, height = own[moving], density.take(moving), height[moving]
        return mode, factor

    def _uphill(self, point: Floats, step: Floats, height: Floats) -> tuple[Floats, Floats]:
        """Shorten each step until it rises. Return where it ends, and the height there."""
        end, reached, own, density = point.copy(), height.copy(), np.arange(len(height)), self
        for _ in range(_MOST_HALVINGS):
            trial = point[:, own] + step
            with np.errstate(all="ignore"):  # a long step may overflow
                there = density.at(trial)
            rose = there > height[own]
            end[:, own[rose]], reached[own[rose]] = trial[:, rose], there[rose]
            if not len(fell := np.flatnonzero(~rose)):
                break
            own, density, step = own[fell], density.take(fell), step[:, fell] / 3
        return end, reached
