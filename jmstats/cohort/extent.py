"""What the fitted data spanned, by which new data are judged. It holds no patient rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jmstats.formula.plain import reading

MOST_CUTS = 100


@dataclass(frozen=True)
class Periods:
    """A survival covariate that changes by the clock: at common times, or as time does."""

    cuts: tuple[float, ...]  # ascending
    values: tuple[Any, ...] | None  # from each cut on, if it is a function of time alone


@dataclass(frozen=True)
class VisitTimes:
    """The scale of a column of visit times."""

    name: str
    latest: float
    least_gap: float  # from a subject's first visit to their second; 0 if nobody has two
    usual_gap: float
    unit_ratio: float | None  # of last visits to exits, if that suggests two units of time


@dataclass(frozen=True)
class Extent:
    """All of it is optional in a saved fit."""

    visits: VisitTimes | None = None
    rounding: float = 0.0  # the relative error that the event times may carry
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)  # of plausible values
    varying: tuple[str, ...] = ()  # the markers' covariates that change within subjects
    periods: dict[str, Periods] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        return {
            "visits": None if self.visits is None else dict(vars(self.visits)),
            "rounding": self.rounding,
            "bounds": {name: list(pair) for name, pair in self.bounds.items()},
            "varying": list(self.varying),
            "periods": {
                name: {"cuts": list(p.cuts), "values": p.values and list(p.values)}
                for name, p in self.periods.items()
            },
        }

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any] | None) -> Extent:
        if saved is None:
            return cls()
        with reading("extent of the data"):
            visits = saved["visits"]
            if visits is not None:
                latest, *gaps = (_number(visits[k]) for k in ("latest", "least_gap", "usual_gap"))
                ratio = None if visits["unit_ratio"] is None else _number(visits["unit_ratio"])
                visits = VisitTimes(str(visits["name"]), latest, gaps[0], gaps[1], ratio)
            if not 0 <= _number(saved["rounding"]) < 1e-6:
                raise ValueError("its rounding error is too large")
            return cls(
                visits,
                saved["rounding"],
                {name: (_number(a), _number(b)) for name, (a, b) in saved["bounds"].items()},
                tuple(map(str, saved["varying"])),
                {name: _periods(**each) for name, each in saved["periods"].items()},
            )


def _number(value: Any) -> float:
    if type(value) not in (int, float) or not abs(value) < 1e308:
        raise TypeError(f"{value!r:.40} is not a finite number")
    return float(value)


def _periods(cuts: Any, values: Any, **unknown: Any) -> Periods:
    cuts = tuple(map(_number, cuts))
    if not 0 < len(cuts) <= MOST_CUTS or (np.diff(cuts) <= 0).any():
        raise ValueError("its periods are out of order")
    if values is None:
        return Periods(cuts, None)
    if len(values) != len(cuts) or not all(
        isinstance(v, str | bool) or _number(v) == v for v in values
    ):
        raise ValueError("its periods lack values")
    return Periods(cuts, tuple(values))
