"""The few operations that look beyond the rows at hand.

With all the rows in memory, each gives back what it is given. `jmstats.distributed` runs the same
functions on every part of a cohort, and answers these calls with the value for the whole. So a
function must make the same calls in the same order on every part, whatever rows it has there.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any, Protocol, TypeVar

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.errors import POOL

Value = TypeVar("Value")
Label = TypeVar("Label", bound=Hashable)
_DIGIT = 13  # bits of a float64 that one count of all the parts settles


class Pool(Protocol):
    """The other parts, as one part sees them."""

    is_first: bool

    def combined(self, value: Any, combine: Callable[[list[Any]], Any]) -> Any: ...

    def carried(self, value: Any, backwards: bool) -> Any: ...

    def warn(self, message: str, category: type[Warning]) -> None: ...


current: Callable[[], Pool | None] = POOL.get


@contextmanager
def within(pool: Pool | None) -> Iterator[None]:
    """Answer the calls from `pool`. With None, the rows at hand are all that count."""
    token = POOL.set(pool)
    try:
        yield
    finally:
        POOL.reset(token)


def is_split() -> bool:
    """Whether the rows at hand are only a part."""
    return current() is not None


def is_first() -> bool:
    """Whether this is the one part that counts what all of them hold alike."""
    pool = current()
    return pool is None or pool.is_first


def pooled(value: Value, combine: Callable[[list[Value]], Value]) -> Value:
    """Combine the parts' values by a module-level function."""
    pool = current()
    return value if pool is None else pool.combined(value, combine)


def total(value: Value) -> Value:
    return pooled(value, _sum)


def greatest(value: Value) -> Value:
    return pooled(value, _greatest)


def anywhere(condition: Any) -> bool:
    return pooled(bool(condition), any)


def everywhere(condition: Any) -> bool:
    return pooled(bool(condition), all)


def defer_unless(has_examples: Any) -> None:
    """Leave a refusal to the parts that can show the rows at fault, if there are any."""
    if anywhere(has_examples) and not has_examples:
        raise LookupError("The rows at fault are in another part.")


def union(labels: Iterable[Label]) -> list[Label]:
    """The distinct labels of all parts, in order of first appearance."""
    return pooled(list(labels), _union)


def _sum(values: list[Any]) -> Any:
    return reduce(np.add, values)


def _greatest(values: list[Any]) -> Any:
    return reduce(np.maximum, values)


def _union(lists: list[list[Any]]) -> list[Any]:
    return list(dict.fromkeys(label for labels in lists for label in labels))


def earlier(value: Any) -> Any:
    """The sum of a value over the parts before this one."""
    pool = current()
    return 0.0 if pool is None else pool.carried(value, backwards=False)


def carry(sums: Floats, *, backwards: bool = False) -> Floats:
    """Continue cumulative sums (..., N ≥ 1) from the earlier parts, or the later, in place."""
    if (pool := current()) is not None:
        sums += pool.carried(sums[..., -1:].copy(), backwards)
    return sums


def mean(values: Floats) -> Any:
    """Average over the last axis."""
    return total(values.sum(axis=-1)) / total(values.shape[-1])


def extremes(values: Floats) -> tuple[float, float]:
    low, high = greatest(np.array([-values.min(initial=np.inf), values.max(initial=-np.inf)]))
    return float(-low), float(high)


def quantiles(values: Floats, probabilities: Any) -> Floats:
    """Exact quantiles of R's type 7, of values (N,) without NaN."""
    if not is_split():
        return np.asarray(np.quantile(values, probabilities))
    last = total(len(values)) - 1
    places = np.ravel(probabilities) * last
    below = np.floor(places).astype(np.int64)
    pairs = ranked(values, np.append(below, np.minimum(below + 1, last))).reshape(2, -1).T
    found = [np.quantile(*each) for each in zip(pairs, places - below, strict=True)]
    return np.reshape(found, np.shape(probabilities))


def ranked(values: Floats, ranks: Sequence[int] | Any) -> Floats:
    """The values of given ranks from 0, selected by counting their bits a digit at a time."""
    sign = np.uint64(1 << 63)
    bits = np.add(values, 0.0, dtype=np.float64).view(np.uint64)
    keys = np.sort(np.where(bits >= sign, ~bits, bits | sign))  # ordered as the values are
    found = np.zeros(len(ranks), np.uint64)
    for top in range(64, 0, -_DIGIT):
        shift = max(top - _DIGIT, 0)
        digits = np.arange(2 ** (top - shift), dtype=np.uint64) << np.uint64(shift)
        starts, shared = np.unique(found, return_inverse=True)
        smaller = total(np.searchsorted(keys, starts[:, None] + digits))[shared]
        found += digits[(smaller <= np.reshape(ranks, (-1, 1))).sum(axis=1) - 1]
    return np.where(found >= sign, found ^ sign, ~found).view(np.float64)
