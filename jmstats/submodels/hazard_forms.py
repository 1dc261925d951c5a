"""The parametric forms of a baseline hazard, each for one stratum of one cause."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.polynomial import legendre

from jmstats.cohort.structure import TimeAxis
from jmstats.common.arrays import Floats, Ints


@dataclass(frozen=True)
class HazardForm(ABC):
    """λ0(t), as a function of B `values` in the units in which they are reported.

    The fit moves working values instead, which are unconstrained and free of the unit of time.
    Both maps take leading axes, and complex numbers for differentiation.
    """

    axis: TimeAxis
    start: float = 0.0  # the earliest time at which a fit uses the hazard

    description: ClassVar[str]  # for the summary, as is
    meaning: ClassVar[str] = ""  # that of its parameters, given words for {rate} and its {total}
    positive: ClassVar[tuple[str, ...]] = ()  # the labels whose values are above 0
    is_held: ClassVar[bool] = False  # whether it is constant outside the follow-up

    @property
    @abstractmethod
    def labels(self) -> tuple[str, ...]:
        """Of its B parameters."""

    @property
    def layout(self) -> str:
        """What the summary adds to its `description`."""
        if not self.axis.knots:
            return ", no interior knots" * self.is_held
        knots = ", ".join(f"{knot:.6g}" for knot in self.axis.knots)
        return f", knot{'s' * (len(self.axis.knots) > 1)} at {knots}"

    @abstractmethod
    def log_hazard(self, values: Floats, times: Floats) -> Floats:
        """At any times (T,) from 0."""

    @abstractmethod
    def gradient(self, values: Floats, times: Floats) -> Floats:
        """Of `log_hazard` by the values: (B, T)."""

    @abstractmethod
    def scaled(self, values: Floats, log_factor: Floats | float) -> Floats:
        """The values (..., B) of exp(log_factor) (..., 1) times the hazard."""

    @abstractmethod
    def constant(self, log_rate: float) -> Floats:
        """The values of a constant hazard."""

    @abstractmethod
    def from_working(self, working: Floats) -> Floats: ...

    @abstractmethod
    def to_working(self, values: Floats) -> Floats: ...

    def unitless(self, working: Floats) -> Floats:
        """Each value as a prior sees it: in logs if it is positive, and in the typical time."""
        return working

    @abstractmethod
    def cells(self, end: float) -> Floats:
        """Ascending times up to at least `end`, between which the hazard is nearly a polynomial.

        They start above 0 only if the form has a `head`.
        """

    def head(self, values: Floats, times: Floats) -> Floats:
        """Λ0 and then its gradient (1 + B, T), at times before the first cell."""
        return np.zeros((1 + len(values), len(times)))

    def normalised(self, values: Floats) -> tuple[Floats, float]:
        """The values of a hazard that is 1 at the typical time, and the log factor taken out.

        Covariates of 0 may be so far from the data that the hazard itself would overflow.
        """
        level = self.log_hazard(values, np.array([self.axis.typical]))[0]
        return self.scaled(values, -level), level

    def jacobian(self, working: Floats) -> Floats:
        """Of `from_working`, by complex steps: (working, values)."""
        return self.from_working(working + 1e-30j * np.eye(len(working))).imag / 1e-30


class Weibull(HazardForm):
    """Λ0(t) = exp(log_scale) t^shape. It is fitted by log Λ0 at a typical time, and log shape."""

    description, positive = "Weibull", ("shape",)
    meaning = (
        "Under a Weibull baseline, {total} = exp(log_scale) t^shape, so a shape of 1 is a constant "
        "{rate}."
    )

    @property
    def labels(self) -> tuple[str, ...]:
        return "log_scale", "shape"

    def log_hazard(self, values: Floats, times: Floats) -> Floats:
        power = (values[1] - 1) * _log(times) if values[1] != 1 else np.zeros(len(times))
        return values[0] + np.log(values[1]) + power

    def gradient(self, values: Floats, times: Floats) -> Floats:
        return np.array([np.ones(len(times)), 1 / values[1] + _log(times)])

    def scaled(self, values: Floats, log_factor: Floats | float) -> Floats:
        return values + log_factor * np.array([1.0, 0.0])

    def constant(self, log_rate: float) -> Floats:
        return np.array([log_rate, 1.0])

    def from_working(self, working: Floats) -> Floats:
        values = working.copy()
        values[..., 1] = np.exp(working[..., 1])
        values[..., 0] = working[..., 0] - values[..., 1] * math.log(self.axis.typical)
        return values

    def to_working(self, values: Floats) -> Floats:
        level = values[..., 0] + values[..., 1] * np.log(self.axis.typical)
        return np.stack([level, np.log(values[..., 1])], axis=-1)

    def cells(self, end: float) -> Floats:
        """They shrink in proportion to the time, as the hazard is not smooth at 0."""
        typical, last = self.axis.typical, self.axis.last
        later = np.arange(-9, np.log(max(end, last) / typical) / np.log(1.25) + 1)
        in_proportion = typical * np.append(2.0 ** np.arange(-24, -2), 1.25**later)
        return np.union1d(in_proportion, np.linspace(self.axis.first, last, 25)[1:])

    def head(self, values: Floats, times: Floats) -> Floats:
        logs = _log(times)
        cumulative = np.exp(values[0] + values[1] * logs)
        return np.array([cumulative, cumulative, cumulative * np.where(times > 0, logs, 0.0)])


class _LogSpline(HazardForm):
    """log λ0 is a B-spline with boundary knots at 0 and the end of follow-up.

    Its pieces are closed on the right. It is fitted in a basis that is orthonormal if each piece
    holds as many events. Outside the follow-up it is held, as a cubic would run wild there.
    """

    degree: ClassVar[int]
    stem: ClassVar[str]
    is_held = True

    @property
    def labels(self) -> tuple[str, ...]:
        size = len(self.axis.knots) + self.degree + 1
        return tuple(f"{self.stem}{j}" for j in range(1, size + 1))

    @cached_property
    def _edges(self) -> Floats:
        return np.array([0.0, *self.axis.knots, self.axis.last])

    @cached_property
    def _polynomials(self) -> Floats:
        """(power, function, piece) of the functions alive on each piece, in its own time 0 to 1."""
        degree, edges = self.degree, self._edges
        knots, local = np.pad(edges, degree, "edge"), np.linspace(0, 1, degree + 1)[:, None]
        times, piece = edges[:-1] + local * np.diff(edges), np.arange(len(edges) - 1) + degree
        alive = [np.ones(times.shape)]
        for order in range(1, degree + 1):  # the recursion of Cox and de Boor
            raised = [np.zeros(times.shape)]
            for j, lower in enumerate(alive):
                left, right = knots[piece + j + 1 - order], knots[piece + j + 1]
                rising = (times - left) / (right - left) * lower
                raised[j:] = raised[j] + lower - rising, rising
            alive = raised
        to_powers = np.linalg.inv(local ** np.arange(degree + 1))
        return np.einsum("pt,ftc->pfc", to_powers, alive)

    def _alive(self, times: Floats) -> tuple[Ints, Floats]:
        """The numbers and values, each (degree + 1, T), of the functions that are not 0."""
        edges, times = self._edges, np.clip(times, self.axis.first, self.axis.last)
        piece = np.searchsorted(edges[1:-1], times, "left")
        local = (times - edges[piece]) / np.diff(edges)[piece]
        values, *lower = self._polynomials[::-1].take(piece, axis=2)
        for coefficients in lower:
            values = values * local + coefficients
        return piece + np.arange(self.degree + 1)[:, None], values

    def log_hazard(self, values: Floats, times: Floats) -> Floats:
        numbers, basis = self._alive(times)
        return np.einsum("ft,ft->t", values[numbers], basis)

    def gradient(self, values: Floats, times: Floats) -> Floats:
        basis = np.zeros((len(values), len(times)))
        np.put_along_axis(basis, *self._alive(times), axis=0)
        return basis

    def scaled(self, values: Floats, log_factor: Floats | float) -> Floats:
        return values + log_factor

    def constant(self, log_rate: float) -> Floats:
        return np.full(len(self.labels), log_rate)

    @cached_property
    def _roots(self) -> tuple[Floats, Floats]:
        """The square root of the basis's mean products, and its inverse."""
        (points, weights), edges = legendre.leggauss(4), np.maximum(self._edges, self.axis.first)
        times = edges[:-1, None] + np.diff(edges)[:, None] * (points + 1) / 2
        shares = np.tile(weights / 2, len(times)) / len(times)
        basis = self.gradient(self.constant(0.0), times.ravel()) * np.sqrt(shares)
        vectors, sizes, _ = np.linalg.svd(basis, full_matrices=False)
        return vectors * sizes @ vectors.T, vectors / sizes @ vectors.T

    def from_working(self, working: Floats) -> Floats:
        return self.unitless(working) - np.log(self.axis.typical)

    def unitless(self, working: Floats) -> Floats:
        return working @ self._roots[1]

    def to_working(self, values: Floats) -> Floats:
        return (values + np.log(self.axis.typical)) @ self._roots[0]

    def cells(self, end: float) -> Floats:
        edges = np.maximum(self._edges, self.axis.first)
        within = np.linspace(edges[:-1], edges[1:], 1 + 4 * self.degree, endpoint=False)
        return np.union1d(within, [0.0, self.axis.last, max(end, self.axis.last)])


class Piecewise(_LogSpline):
    description, degree, stem = "piecewise constant", 0, "piece"
    meaning = "A piece is the log of the {rate} after one knot, up to and including the next."


class Spline(_LogSpline):
    description, degree, stem = "cubic B-spline", 3, "spline"
    meaning = "A spline's coefficients give the log of the {rate}."

    @property
    def layout(self) -> str:
        return f"{super().layout}; boundary knots at 0 and {self.axis.last:.6g}"


FORMS: dict[str, type[HazardForm]] = {"weibull": Weibull, "piecewise": Piecewise, "spline": Spline}


def _log(times: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(times)
