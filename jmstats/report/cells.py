"""What a report is made of, and how its numbers are rounded."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from jmstats.inference.intervals import beyond_floats

_DIGITS = 3  # the fewest significant digits that a number shows
_MOST_DECIMALS, _LARGEST_PLAIN = 7, 1e7  # beyond either, a column has powers of ten


@dataclass(frozen=True)
class Number:
    """A number with its rounded form. Unlike a label, it is never escaped."""

    value: float
    text: str
    exact: str = ""  # unrounded, if `value` cannot hold it

    def __str__(self) -> str:
        return self.text


Cell = str | Number


class Column(NamedTuple):
    heading: str
    cells: Sequence[Cell]
    is_shown: bool = True

    def only(self, rows: Iterable[bool]) -> Column:
        """Blank the others."""
        pairs = zip(self.cells, rows, strict=True)
        return self._replace(cells=[cell if is_kept else "" for cell, is_kept in pairs])


@dataclass(frozen=True)
class Table:
    """Rows of a label followed by numbers, under a heading for each number."""

    title: str
    headings: tuple[str, ...]
    rows: tuple[tuple[Cell, ...], ...]
    unshown: frozenset[int] = frozenset()  # the headings that only the CSV has room for

    @classmethod
    def of(cls, title: str, labels: Sequence[str], columns: Sequence[Column]) -> Table:
        rows = tuple(zip(labels, *(column.cells for column in columns), strict=True))
        unshown = frozenset(j for j, column in enumerate(columns) if not column.is_shown)
        return cls(title, tuple(column.heading for column in columns), rows, unshown)

    def with_columns(self, kept: Sequence[int]) -> Table:
        rows = tuple((row[0], *(row[1 + j] for j in kept)) for row in self.rows)
        return Table(self.title, tuple(self.headings[j] for j in kept), rows)


@dataclass(frozen=True)
class Report:
    """A title, labelled facts, tables and notes, in that order."""

    title: str
    facts: tuple[tuple[str, Cell], ...] = ()
    tables: tuple[Table, ...] = ()
    notes: tuple[str, ...] = ()
    alert: str = ""  # shown before everything else

    def shown(self) -> Report:
        """Without the columns that are only for the CSV."""
        tables = (
            table.with_columns([j for j in range(len(table.headings)) if j not in table.unshown])
            for table in self.tables
        )
        return replace(self, tables=tuple(tables))


class Precision(NamedTuple):
    """How all the numbers of a column are rounded."""

    decimals: int
    mantissa: int = _DIGITS  # the decimals that go with powers of ten

    @classmethod
    def of(
        cls, values: Iterable[float], errors: Iterable[float], least: int, digits: int | None
    ) -> Precision:
        """The user's `digits`, or else enough decimals for every row.

        That is two significant digits of each error, and three of each value that exceeds its own.
        """
        if digits is not None:
            return cls(digits, digits)
        needed, mantissa, largest = [1], _DIGITS, 0.0
        for value, error in zip(values, errors, strict=True):
            if _is_sized(error):
                needed.append(1 - _exponent(error))
            if _is_sized(value) and not abs(value) < error:
                needed.append(_DIGITS - 1 - _exponent(value))
                largest = max(largest, abs(value))
                if _is_sized(error):
                    mantissa = max(mantissa, min(_exponent(value) - _exponent(error) + 1, 14))
        return cls(max(*needed, least if largest < 1000 else 1), mantissa)

    def numbers(self, values: Iterable[float]) -> list[Number]:
        values = list(map(float, values))
        is_large = any(_LARGEST_PLAIN <= abs(value) < math.inf for value in values)
        if is_large or self.decimals > max(_MOST_DECIMALS, self.mantissa):
            return [Number(value, f"{value:.{self.mantissa}e}") for value in values]
        return [fixed(value, self.decimals) for value in values]

    def exponentials(self, logs: Iterable[float]) -> list[Number]:
        """Beyond the range of floats, write them so."""
        logs = list(map(float, logs))
        plain = self.numbers(math.nan if beyond_floats(log) else math.exp(log) for log in logs)
        return [
            as_power(log) if beyond_floats(log) else own
            for log, own in zip(logs, plain, strict=True)
        ]


def as_power(log: float) -> Number:
    return Number(math.nan, f"exp({log:.5g})", f"exp({float(log)!r})")


def fixed(value: float, decimals: int) -> Number:
    """Round to a set number of decimals."""
    return Number(float(value), f"{value:.{decimals}{'e' if abs(value) >= 1e12 else 'f'}}")


def count(value: int) -> Number:
    """A whole number."""
    return Number(int(value), str(value))


def probability(value: float, decimals: int = 4) -> Number:
    """Round a p-value without ever showing it as 0."""
    if value < 10.0**-decimals:
        return Number(float(value), f"<{10.0**-decimals:.{decimals}f}")
    return fixed(value, decimals)


def _is_sized(value: float) -> bool:
    return math.isfinite(value) and value != 0


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))
