"""Write a report for a fixed-width font, within 80 columns."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import accumulate, chain

from jmstats.report.cells import Cell, Report, Table
from jmstats.report.formats import printable

WIDTH = 80
_GAP = 2
_LEAST_LABEL, _USUAL_LABEL = 12, 19  # columns that the numbers leave free

Grid = list[list[str]]


def as_text(report: Report) -> str:
    lines = [line.center(WIDTH).rstrip() for line in _wrap("", report.title)] + ["=" * WIDTH]
    if report.alert:
        lines += [*_wrap("", report.alert), "-" * WIDTH]
    indent = max((len(label) for label, _ in report.facts), default=0) + 3
    for label, value in report.facts:
        lines += _wrap(f"{label}:".ljust(indent), value)
    tables = [part for table in report.tables for part in _narrow_parts(table)]
    grids = list(map(_grid, tables))
    widths = _widths(grids)
    rooms = [WIDTH - sum(own) for own in widths]
    # The tables start their numbers in line, if that leaves every name room beside them.
    pairs = zip(grids, widths, strict=True)
    if rooms and all(_room_needed(grid, own) <= min(rooms) for grid, own in pairs):
        rooms = [min(rooms)] * len(rooms)
    for table, grid, own, room in zip(tables, grids, widths, rooms, strict=True):
        heading, *body = (_row(row, own, room) for row in grid)
        if table.title:
            lines += ["", *_wrap("", table.title), "-" * WIDTH]
        lines += [*heading, "-" * WIDTH, *(line for row in body for line in row)]
    lines.append("=" * WIDTH)
    for number, note in enumerate(report.notes, 1):
        lines += _wrap(f"[{number}] ", note)
    return "\n".join(lines)


def _grid(table: Table) -> Grid:
    return [[printable(cell) for cell in row] for row in (("", *table.headings), *table.rows)]


def _widths(grids: Sequence[Grid]) -> list[list[int]]:
    """Those of each table's columns of numbers. The leading ones are alike, as far as they fit."""
    own = [
        [max(map(len, column)) + _GAP for column in zip(*grid, strict=True)][1:] for grid in grids
    ]
    most: dict[tuple[str, ...], int] = {}
    keys = [[tuple(grid[0][: j + 2]) for j in range(len(grid[0]) - 1)] for grid in grids]
    for key, width in zip(chain(*keys), chain(*own), strict=True):
        most[key] = max(most.get(key, 0), width)
    shared = [[most[key] for key in table] for table in keys]
    needed = (min(_room_needed(*pair), _USUAL_LABEL) for pair in zip(grids, shared, strict=True))
    fits = all(sum(table) + room <= WIDTH for table, room in zip(shared, needed, strict=True))
    return shared if fits else own


def _room_needed(grid: Grid, widths: list[int]) -> int:
    """Before the columns. A name may reach into the blanks before its first number."""
    return max(_width(row[0]) + _GAP + len(row[1]) - widths[0] for row in grid)


def _narrow_parts(table: Table) -> Iterator[Table]:
    """Continue below with the columns that do not fit."""
    ends = accumulate(_widths([_grid(table)])[0])
    n_fitting = max(sum(end <= WIDTH - _LEAST_LABEL for end in ends), 1)
    n_columns = len(table.headings)
    if n_fitting >= n_columns:
        yield table
        return
    n_first = min(n_fitting, (n_columns + 1) // 2)
    yield table.with_columns(range(n_first))
    rest = table.with_columns(range(n_first, n_columns))
    title = f"{table.title.removesuffix(' (continued)')} (continued)".lstrip()
    yield from _narrow_parts(Table(title, rest.headings, rest.rows))


def _row(row: list[str], widths: list[int], room: int) -> list[str]:
    """As in R, a name that is too long for its place has a line of its own."""
    numbers = "".join(cell.rjust(width) for cell, width in zip(row[1:], widths, strict=False))
    line = (" " * room + numbers).rstrip()
    if not line[: _width(row[0]) + _GAP].strip():
        return [row[0] + line[_width(row[0]) :]]
    return [*_wrap("", row[0]), line]


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    return len(text) + wide - sum(unicodedata.combining(character) > 0 for character in text)


def _wrap(lead: str, text: Cell) -> list[str]:
    """Unlike textwrap, count wide letters. A word is broken only if no line holds it."""
    room, lines = WIDTH - len(lead), [""]
    for gap, word in re.findall("( *)([^ ]+)", printable(text)):
        if _width(lines[-1] + gap + word) <= room:
            lines[-1] += gap + word
            continue
        lines += [""] * bool(lines[-1])
        for character in word:
            lines += [""] * (_width(lines[-1] + character) > room)
            lines[-1] += character
    return [(" " * len(lead) if i else lead) + line for i, line in enumerate(lines)]
