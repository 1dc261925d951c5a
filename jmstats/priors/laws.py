"""The laws that a prior is a product of, each for m quantities."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jmstats.common.arrays import Floats, Ints

Terms = tuple[float, Floats, Floats]
# Of a law's spread: for its slope, to round a corner, and for a curvature that ignores one.
_NARROW, _NEAR, _WIDE = 1e-4, 0.01, 0.5
_TAIL = 0.001


@dataclass(frozen=True)
class Law(ABC):
    positions: Ints  # (m,) among the parameters

    @abstractmethod
    def terms(self, values: Floats) -> Terms:
        """The log density but for a constant, its slopes (m,), and positive curvatures (m,)."""

    def barrier(self, values: Floats) -> Terms:
        """What keeps a mode off the bounds at which the density does not vanish by itself."""
        return 0.0, 0 * values, 0 * values

    def rounded(self, values: Floats) -> Terms:
        """The `terms` with any corner rounded off, for the search for a mode."""
        return self.terms(values)

    @abstractmethod
    def describe(self, number: int) -> str:
        """That of one of the quantities."""


@dataclass(frozen=True)
class Normal(Law):
    mean: Floats
    sd: Floats

    def terms(self, values: Floats) -> Terms:
        standard = (values - self.mean) / self.sd
        return -float(standard @ standard) / 2, -standard / self.sd, self.sd**-2.0

    def describe(self, number: int) -> str:
        return f"normal({self.mean[number]:.3g}, {self.sd[number]:.3g})"


@dataclass(frozen=True)
class Gamma2(Law):
    """Shape 2, which vanishes at 0 and yet lets an SD be as small as the data say."""

    scale: Floats

    def terms(self, values: Floats) -> Terms:
        density = np.sum(np.log(values) - values / self.scale)
        return density, 1 / values - 1 / self.scale, values**-2.0

    def describe(self, number: int) -> str:
        return f"gamma(2, scale {self.scale[number]:.3g})"


@dataclass(frozen=True)
class Ridge(Law):
    """Normal about 0, with one variance for all. That is integrated out, which leaves a t."""

    unit: Floats
    DF, SCALE = 3, 0.25

    def terms(self, values: Floats) -> Terms:
        standard, power = values / self.unit, self.DF + len(values)
        squares = self.DF * self.SCALE**2 + standard @ standard
        precision = power / squares / self.unit**2
        return -power / 2 * float(np.log(squares)), -precision * values, precision

    def describe(self, number: int) -> str:
        return f"ridge, t({self.DF}, 0, {self.SCALE * self.unit[number]:.3g}) with a shared scale"


@dataclass(frozen=True)
class Given(Law):
    """A frozen distribution of SciPy's."""

    distribution: Any
    are_positive: bool  # the parameters, so that a bound of 0 is their own

    @cached_property
    def bulk(self) -> Floats:
        """Two values well within the support, and nearly all the mass between them."""
        below = self.distribution.cdf(0.0) if self.are_positive else 0.0
        return np.asarray(self.distribution.ppf(below + (1 - below) * np.array([_TAIL, 1 - _TAIL])))

    @cached_property
    def _median(self) -> float:
        return float(self.distribution.median())

    @cached_property
    def _spread(self) -> float:
        return float(np.diff(self.distribution.ppf([0.3, 0.7]))[0])

    @cached_property
    def _bounds(self) -> Floats:
        return np.array([bound for bound in self.distribution.support() if np.isfinite(bound)])

    def _differences(self, values: Floats, shares: Floats) -> tuple[Floats, Floats, Floats]:
        """The log density (m,), and slopes and curvatures (·, m) over `shares` of its spread."""
        room = np.abs(values - self._bounds[:, None]).min(axis=0, initial=self._spread)
        steps = shares[:, None] * np.minimum(room, np.abs(values) if self.are_positive else np.inf)
        below, here, above = self.distribution.logpdf(values + np.multiply.outer([-1, 0, 1], steps))
        return here[0], (above - below) / (2 * steps), (2 * here - below - above) / steps**2

    def terms(self, values: Floats) -> Terms:
        here, slopes, curvatures = self._differences(values, np.array([_NARROW, _WIDE]))
        return here.sum(), slopes[0], np.maximum(curvatures[1], 0.0)

    def rounded(self, values: Floats) -> Terms:
        """A quadratic B-spline on a fine lattice, which leaves a normal law as it is."""
        if len(self._bounds) or self.are_positive:
            return self.terms(values)
        step, median = _NEAR * self._spread, self._median
        nearest = np.round((values - median) / step)
        rest = (values - median) / step - nearest
        below, here, above = self.distribution.logpdf(
            median + step * np.add.outer([-1, 0, 1], nearest)
        )
        slope, bend = (above - below) / 2, above + below - 2 * here
        density = np.sum(here + slope * rest + bend * (rest**2 / 2 + 1 / 8))
        return density, (slope + bend * rest) / step, np.maximum(-bend / step**2, 0.0)

    def barrier(self, values: Floats) -> Terms:
        bounds = self._bounds[self._bounds > 0] if self.are_positive else self._bounds
        gaps = values - bounds[:, None]
        return np.log(np.abs(gaps)).sum(), (1 / gaps).sum(axis=0), (gaps**-2.0).sum(axis=0)

    def describe(self, number: int) -> str:
        own = self.distribution
        named = (f"{key}={float(value):.4g}" for key, value in own.kwds.items())
        return f"{own.dist.name}({', '.join([*(f'{float(x):.4g}' for x in own.args), *named])})"
