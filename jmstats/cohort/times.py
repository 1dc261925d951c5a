"""Treat times that differ only by rounding error as equal."""

from __future__ import annotations

from typing import Any

import numpy as np

from jmstats.common.arrays import Bools, Floats, Ints

LOOSEST = 1.5e-8  # the square root of double precision, as in R's survival package
TIGHTEST = 1e-12
SINGLE = 2.0**-22  # two units in the last place of a float32
_CHANCE = 1e-3  # the expected number of truly distinct times that get merged


def is_single_precision(values: Floats) -> bool:
    """Whether these fractions were once float32, whatever their dtype is now."""
    with np.errstate(over="ignore"):
        fits = all(
            np.array_equal(part.astype(np.float32), part, equal_nan=True)
            for part in (values[:64], values)
        )
    if not fits:
        return False
    # Whole numbers, halves and the like fit a float32 without having been rounded.
    short = values * 16
    return bool((np.abs(short - np.rint(short)) > 0).any())


def _closeness(distinct: Floats, floor: float) -> tuple[float, Floats]:
    """Give the tolerance for m sorted distinct times, and what each later one's is relative to."""
    size = np.maximum(distinct[1:], distinct[len(distinct) // 2])
    count = 1 + np.count_nonzero(np.diff(distinct) / size > LOOSEST)
    first, last = float(distinct[0]), float(distinct[-1])
    crowding = last / max(last - first, 1e-4 * last) if last else 1.0  # high for calendar years
    return max(floor, min(LOOSEST, _CHANCE / (crowding * float(count) ** 2))), size


def merge_close(times: Floats, floor: float = TIGHTEST) -> Floats:
    """Replace each cluster of nearly equal `times` (R,), in any order, by its smallest.

    The tolerance is relative to the larger of a time and the median distinct time. Among m
    distinct times about m² x tolerance pairs are that close by chance, so it shrinks with m,
    down to `floor`. No time moves by more than the tolerance. NaN stays; the input is returned
    when nothing moves.
    """
    ordered = np.sort(times)
    ordered = ordered[np.searchsorted(ordered, 0.0) : np.searchsorted(ordered, np.inf)]
    gaps = np.diff(ordered)
    apart = gaps > 0
    if not len(ordered):
        return times
    if not apart.all():
        ordered = ordered[np.append(True, apart)]
        gaps = gaps[apart]
    tolerance, size = _closeness(ordered, floor)
    close = np.flatnonzero(gaps / size <= tolerance)
    if not len(close):
        return times

    # A run of close neighbours is cut into pieces one tolerance wide, so that it cannot chain.
    opens_run = np.append(True, np.diff(close) > 1)
    run_start = np.maximum.accumulate(np.where(opens_run, close, 0))
    piece = np.ceil((ordered[close + 1] - ordered[run_start]) / (tolerance * size[run_start]))
    opens_piece = piece != np.where(opens_run, 1.0, np.roll(piece, 1))
    smallest = np.maximum.accumulate(np.where(opens_piece, close + 1, run_start))
    old, new = ordered[close + 1], ordered[smallest]
    place = np.minimum(np.searchsorted(old, times), len(old) - 1)
    return np.where(old[place] == times, new[place], times)


def inclusive(times: Any, rounding: float = 0.0) -> Floats:
    """Raise times just enough to include those that equal them as the user stored them."""
    return _moved(times, rounding, 1.0)


def lowered(times: Any, rounding: float = 0.0) -> Floats:
    """Likewise lower them."""
    return _moved(times, rounding, -1.0)


def is_after(times: Any, limits: Any, rounding: float = 0.0) -> Bools:
    """Mark the `times` that exceed their `limits` by more than the rounding error of either.

    `rounding` is the relative error that the times are known to carry.
    """
    return np.asarray(lowered(times, rounding) > inclusive(limits))


def earliest_forms(event_times: Floats, rounding: float) -> Floats:
    """Lower ascending event times for `count_passed`, and keep them ascending."""
    return np.minimum.accumulate(lowered(event_times, rounding)[::-1])[::-1].copy()


def count_passed(earliest: Floats, times: Floats) -> Ints:
    """How many events have come by each of `times`, with those equal to it but for rounding."""
    return np.searchsorted(earliest, inclusive(times), "right")


def _moved(times: Any, rounding: float, side: float) -> Floats:
    """Each value shows its own precision, so columns, fits and arguments may all differ in it.

    A fraction whose last bits are 0 was once a float32, or is the sum of two.
    """
    times = np.asarray(times, np.float64)
    with np.errstate(over="ignore"):
        is_short = times.view(np.uint64) & np.uint64(0xFFFF) == 0
        single = is_short & (np.rint(16 * times) != 16 * times)
        error = np.where(single, SINGLE, max(rounding, 10 * TIGHTEST))
        return np.asarray(times * (1 + side * np.copysign(error, times)) + side * TIGHTEST)
