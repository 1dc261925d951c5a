"""The features of a marker's trajectory that a hazard may follow."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jmstats.cohort.structure import FeatureChoice


class Curve(Protocol):
    """A design as a function of time. Each operation gives another."""

    def derivative(self) -> Curve: ...

    def second_derivative(self) -> Curve: ...

    def integral(self) -> Curve:
        """From time 0."""

    def delayed(self, lag: float) -> Curve:
        """Its value that long ago, or else at time 0."""

    def change(self, window: float) -> Curve:
        """Its value less the `delayed` one."""

    def per_time(self, window: float = math.inf) -> Curve:
        """Divided by the time since 0, or by the `window` if that is shorter."""


class Feature(NamedTuple):
    """A linear operation on x(t)'β + z(t)'b, which can therefore be applied to x and z."""

    description: str  # for the summary
    apply: Callable[[Curve], Curve]
    has_fixed_part: bool = True
    sees_constants: bool = True  # whether a term without time affects it
    in_window: Callable[[Curve, float], Curve] | None = None
    has_response_scale: bool = False


FEATURES = {
    "value": Feature("current value", lambda curve: curve, has_response_scale=True),
    "slope": Feature(
        "current slope",
        lambda curve: curve.derivative(),
        sees_constants=False,
        in_window=lambda curve, window: curve.change(window).per_time(window),
    ),
    "acceleration": Feature(
        "current acceleration", lambda curve: curve.second_derivative(), sees_constants=False
    ),
    "deviation": Feature(
        "current deviation from the mean trajectory", lambda c: c, has_fixed_part=False
    ),
    "area": Feature(
        "mean so far",
        lambda curve: curve.integral().per_time(),
        in_window=lambda curve, window: curve.integral().change(window).per_time(window),
    ),
    "cumulative": Feature(
        "integral so far",
        lambda curve: curve.integral(),
        in_window=lambda curve, window: curve.integral().change(window),
    ),
}


def has_fixed_part(choice: FeatureChoice) -> bool:
    """One of the shared random effects has none."""
    return choice.name in FEATURES and FEATURES[choice.name].has_fixed_part


def sees_constants(choice: FeatureChoice) -> bool:
    """A change over a window sees the steps of a covariate, although no slope does."""
    return has_fixed_part(choice) and (FEATURES[choice.name].sees_constants or bool(choice.window))


def feature_of(curve: Curve, choice: FeatureChoice) -> Any:
    """Another curve of the same type."""
    feature = FEATURES[choice.name]
    if choice.window and feature.in_window:
        return feature.in_window(curve, choice.window).delayed(choice.lag)
    return feature.apply(curve).delayed(choice.lag)
