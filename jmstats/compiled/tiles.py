"""Move `WIDTH` subjects at a time between arrays (..., n) and tiles (...) of `Lanes`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jmstats.common.arrays import Floats, Ints
from jmstats.compiled.compiling import allocator, helper, inlined
from jmstats.compiled.lanes import (
    WIDTH,
    Lanes,
    as_lanes,
    keep_out_of_line,
    load,
    numbers,
    prefetch,
    store,
)


class Run(NamedTuple):
    """The subjects in the lanes, who ascend. The last fills any spare lanes."""

    members: Any  # a pointer
    first: int
    last: int
    is_consecutive: bool


@inlined
def run_of(members: Ints, first: int, stop: int) -> Run:
    """The first of members[first:stop]. The members must outlive it."""
    last = min(first + WIDTH, stop) - 1
    is_consecutive = members[last] - members[first] == WIDTH - 1 == last - first
    return Run(numbers(members), first, last, is_consecutive)


@allocator
def vector(size: int) -> Lanes:
    keep_out_of_line()
    return as_lanes(np.zeros((size, WIDTH)))


@allocator
def matrix(rows: int, columns: int) -> Lanes:
    keep_out_of_line()
    return as_lanes(np.zeros((rows, columns, WIDTH)))


@inlined
def along(square: Any, row: int, values: Lanes) -> Lanes:
    """A row of a matrix, of floats or of `Lanes`, times the first of some values."""
    total = square[row, 0] * values[0]
    for column in range(1, square.shape[1]):
        total += square[row, column] * values[column]
    return total


@inlined
def down(square: Any, column: int, values: Lanes) -> Lanes:
    """Likewise for a column."""
    total = square[0, column] * values[0]
    for row in range(1, len(square)):
        total += square[row, column] * values[row]
    return total


@inlined
def gather(tile: Lanes, source: Floats, run: Run) -> None:
    _gather(numbers(tile), numbers(source), tile.size, source.shape[-1], run)


@inlined
def scatter(tile: Lanes, target: Floats, run: Run) -> None:
    _scatter(numbers(tile), numbers(target), tile.size, target.shape[-1], run)


@inlined
def _subject(run: Run, lane: int) -> int:
    return run.members[min(run.first + lane, run.last)]  # type: ignore[no-any-return]


@inlined
def _look_ahead(values: Any, start: int, run: Run) -> None:
    """A processor follows only a few rows by itself."""
    for ahead in (WIDTH + 8, WIDTH + 16):
        prefetch(values, start + _subject(run, WIDTH - 1) + ahead)


@helper
def _gather(tile: Any, source: Any, rows: int, n: int, run: Run) -> None:
    keep_out_of_line()
    for row in range(rows):
        _look_ahead(source, row * n, run)
        if run.is_consecutive:
            store(tile, row * WIDTH, load(source, row * n + _subject(run, 0)))
        else:
            for lane in range(WIDTH):
                tile[row * WIDTH + lane] = source[row * n + _subject(run, lane)]


@helper
def _scatter(tile: Any, target: Any, rows: int, n: int, run: Run) -> None:
    keep_out_of_line()
    for row in range(rows):
        _look_ahead(target, row * n, run)
        if run.is_consecutive:
            store(target, row * n + _subject(run, 0), load(tile, row * WIDTH))
        else:
            for lane in range(WIDTH):
                target[row * n + _subject(run, lane)] = tile[row * WIDTH + lane]
