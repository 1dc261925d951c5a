"""The laws that a prior is a product of, each for m quantities."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jmstats.common.arrays import Floats, Ints

Terms = tuple[float, Floats, Floats]
_STEP = 1e-4  # of a law's spread, for its derivatives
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
    def _spread(self) -> float:
        return float(np.diff(self.distribution.ppf([0.3, 0.7]))[0])

    @cached_property
    def _bounds(self) -> Floats:
        return np.array([bound for bound in self.distribution.support() if np.isfinite(bound)])

    def terms(self, values: Floats) -> Terms:
        room = np.abs(values - self._bounds[:, None]).min(axis=0, initial=self._spread)
        step = _STEP * np.minimum(room, np.abs(values) if self.are_positive else np.inf)
        below, here, above = self.distribution.logpdf([values - step, values, values + step])
        # At the kink of a Laplace law, a second difference is as large as the step is small.
        curvature = np.clip((2 * here - below - above) / step**2, 0.0, 100 * (_STEP / step) ** 2)
        return here.sum(), (above - below) / (2 * step), curvature

    def barrier(self, values: Floats) -> Terms:
        bounds = self._bounds[self._bounds > 0] if self.are_positive else self._bounds
        gaps = values - bounds[:, None]
        return np.log(np.abs(gaps)).sum(), (1 / gaps).sum(axis=0), (gaps**-2.0).sum(axis=0)

    def describe(self, number: int) -> str:
        own = self.distribution
        named = (f"{key}={float(value):.4g}" for key, value in own.kwds.items())
        return f"{own.dist.name}({', '.join([*(f'{float(x):.4g}' for x in own.args), *named])})"
