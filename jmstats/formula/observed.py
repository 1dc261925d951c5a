"""What a transform may ask of the values that it learns from."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.errors import JointModelError


class Observed:
    """Values that are not missing. Dask's lie in many pieces, so they are read by reductions."""

    def __init__(self, values: Any) -> None:
        self.values = values

    def each(self, function: Callable[[Floats], Any]) -> list[Any]:
        """A function of each piece, which may be empty."""
        return [function(self.values)]

    def where(self, test: Callable[[Floats], Any]) -> Observed:
        return Observed(self.values[test(self.values)])

    def quantiles(self, probabilities: Any) -> Floats:
        """Of R's type 7."""
        return np.asarray(np.quantile(self.values, probabilities))

    def distinct(self) -> Floats:
        return np.unique(self.values)

    @cached_property
    def count(self) -> int:
        return int(sum(self.each(len)))

    def total(self, function: Callable[[Floats], Any] = np.asarray) -> Any:
        """Sum a function that gives (..., values)."""
        return np.sum(self.each(lambda x: function(x).sum(axis=-1)), axis=0)

    def mean(self, function: Callable[[Floats], Any] = np.asarray) -> Any:
        return self.total(function) / self.count

    @cached_property
    def extremes(self) -> tuple[float, float]:
        lows, highs = np.transpose(
            self.each(lambda x: (x.min(initial=np.inf), x.max(initial=-np.inf)))
        )
        return float(lows.min()), float(highs.max())

    def has_distinct(self, count: int) -> bool:
        """Whether so many of the values differ."""

        def some(x: Floats) -> Floats:
            first = np.unique(x[:1000])
            return (first if len(first) >= count else np.unique(x))[:count]

        return len(np.unique(np.concatenate(self.each(some)))) >= count

    def required(self, *, finite: bool = True) -> Observed:
        """Refuse to learn from nothing, or from what is not finite."""
        if not self.count:
            raise JointModelError("all values are missing.")
        if finite and np.isinf(self.extremes).any():
            raise JointModelError(
                f"{self.total(np.isinf)} values are infinite (the log of 0?). Correct them or set "
                "them to missing."
            )
        return self


def present(*columns: Floats) -> Floats:
    joined = (
        np.ravel(columns[0]) if len(columns) == 1 else np.concatenate([*map(np.ravel, columns)])
    )
    return joined[~np.isnan(joined)]


class Learning(dict[str, Any]):
    """The state of a transform that `observes` its arguments on all the rows of the table."""

    whole: Callable[[], Observed] | None = None  # gives them, if only some rows are at hand

    def observed(self, *columns: Floats, finite: bool = True) -> Observed:
        found = Observed(present(*columns)) if self.whole is None else self.whole()
        return found.required(finite=finite)
