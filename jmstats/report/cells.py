"""What a report is made of, and how its numbers are rounded."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

from jmstats.inference.intervals import beyond_floats

_DIGITS = 3  # the fewest significant digits that a number shows


@dataclass(frozen=True)
class Number:
    """A number with its rounded form. Unlike a label, it is never escaped."""

    value: float
    text: str
    exact: str = ""  # unrounded, if `value` cannot hold it

    def __str__(self) -> str:
        return self.text


Cell = str | Number


@dataclass(frozen=True)
class Table:
    """Rows of a label followed by numbers, under a heading for each number."""

    title: str
    headings: tuple[str, ...]
    rows: tuple[tuple[Cell, ...], ...]


@dataclass(frozen=True)
class Report:
    """A title, labelled facts, tables and notes, in that order."""

    title: str
    facts: tuple[tuple[str, Cell], ...] = ()
    tables: tuple[Table, ...] = ()
    notes: tuple[str, ...] = ()
    alert: str = ""  # shown before everything else


def shared_decimals(values: Iterable[float]) -> int:
    """Choose 4 to 6 decimals for a table, so that its columns line up."""
    needed = (_DIGITS - 1 - _exponent(value) for value in values if _is_sized(value))
    return max([4, *(decimals for decimals in needed if decimals <= 6)])


def rounded(value: float, decimals: int = 4, error: float = math.nan) -> Number:
    """Round to `decimals`, or finer to keep three significant digits and two of `error`."""
    value = float(value)
    if not _is_sized(value):
        return fixed(value, decimals)
    exponent = _exponent(value)
    last = exponent - _DIGITS + 1  # the power of ten of the last digit that must show
    if _is_sized(error):
        last = max(min(last, _exponent(error) - 1), exponent - 14)
    if -4 <= exponent < 6:
        return fixed(value, max(decimals if exponent < 3 else 1, -last))
    return Number(value, f"{value:.{max(_DIGITS, exponent - last)}e}")


def exponential(log: float, error: float = math.nan) -> Number:
    """Round exp(log), given the log's standard error. Beyond the range of floats, write it so."""
    if beyond_floats(log):
        return Number(math.nan, f"exp({log:.5g})", f"exp({float(log)!r})")
    return rounded(math.exp(log), 3, math.exp(log) * error)


def fixed(value: float, decimals: int) -> Number:
    """Round to a set number of decimals."""
    return Number(float(value), f"{value:.{decimals}{'e' if abs(value) >= 1e12 else 'f'}}")


def count(value: int) -> Number:
    """A whole number."""
    return Number(int(value), str(value))


def probability(value: float) -> Number:
    """Round a p-value without ever showing it as 0."""
    if value < 1e-300:
        return Number(float(value), "<1e-300")
    return Number(float(value), f"{value:.1e}" if value < 0.001 else f"{value:.4f}")


def _is_sized(value: float) -> bool:
    return math.isfinite(value) and value != 0


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))
