"""Reduce the survival rows to each subject's distinct intervals, in order."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jmstats.cohort.times import LOOSEST, TIGHTEST
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.common.wording import counted, examples, listed
from jmstats.errors import JointModelError
from jmstats.formula.labels import factorized
from jmstats.tables.frames import Table


class BadRows(JointModelError):
    """A subject's rows do not follow one another in time."""


@dataclass(frozen=True)
class Runs:
    """Rows of a table, sorted so that those that describe one interval are together."""

    rows: Ints  # row numbers
    starts: Ints  # where each run begins in `rows`

    def settle(
        self, values: NDArray[Any], known: Bools, tolerance: float = TIGHTEST
    ) -> tuple[Ints, Ints]:
        """Give each run's first row with a known value, and the rows that contradict theirs.

        A run with no known value keeps its first row.
        """
        lengths = np.diff(self.starts, append=len(self.rows))
        source = self.rows[self.starts]
        present = known[self.rows]
        if not present.all():
            places = np.where(present, np.arange(len(present)), len(present))
            first = np.minimum.reduceat(places, self.starts)
            source = self.rows[np.where(first < len(present), first, self.starts)]
        own, expected = values[self.rows], np.repeat(values[source], lengths)
        differs = np.flatnonzero((own != expected) & present)
        if values.dtype.kind == "f":
            differs = differs[~np.isclose(own[differs], expected[differs], tolerance, 0)]
        return source, self.rows[differs]


@dataclass(frozen=True)
class Distinct:
    """The table without its repeated rows, in its own order."""

    table: Table
    position: Ints
    subject: Ints
    entry: Floats | None
    exit: Floats
    status_row: Ints  # the row of the full table that gives each status
    rank: Ints | None  # each row's place by subject and time; None if they are in that order


def sort_rows(subject: Ints, entry: Floats | None) -> Runs:
    """Sort by subject and entry time, leaving out the rows whose subject is -1."""
    rows = np.arange(len(subject)) if subject.min(initial=0) >= 0 else np.flatnonzero(subject >= 0)
    keys = subject[rows]
    step = np.diff(keys)
    backwards = step < 0
    if entry is not None:
        backwards |= (step == 0) & ~(np.diff(entry[rows]) >= 0)
    if backwards.any():
        order = np.lexsort((keys,) if entry is None else (entry[rows], keys))
        rows = rows[order]
        step = np.diff(keys[order])
    opens = step != 0
    if entry is not None:
        opens |= np.diff(entry[rows]) != 0
    return Runs(rows, np.flatnonzero(np.append(len(rows) > 0, opens)))


def comparable(column: pd.Series) -> tuple[NDArray[Any], Bools]:
    """Give numbers that are equal where the column's values are, and where it has one."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fib":
        values = column.to_numpy()
        return values, values == values
    codes = factorized(column)[0]
    return codes, codes >= 0


def settle_columns(
    runs: Runs, columns: Mapping[str, pd.Series], outcomes: set[str], table: Table
) -> dict[str, Ints]:
    """Give the row that supplies each column for each run. A run's rows must not conflict."""
    sources = {}
    for name, column in columns.items():
        tolerance = LOOSEST if name in outcomes else TIGHTEST
        sources[name], wrong = runs.settle(*comparable(column), tolerance)
        if not len(wrong):
            continue
        ids = table.ids.iloc[wrong]
        run = np.searchsorted(runs.starts, np.flatnonzero(runs.rows == wrong[0])[0], "right") - 1
        pair = np.array([sources[name][run], wrong[0]])
        evidence = (
            f"{counted(ids.nunique(), 'subject')} ({examples('id', ids)}); "
            f"for example {listed(column.iloc[pair])} in {table.rows(pair)}"
        )
        if name in outcomes:
            raise BadRows(
                f"{table.name} has conflicting rows: {name!r} differs within {evidence}. Keep one "
                "outcome for each subject. Start-stop rows need Surv(start, stop, status) and "
                "must not overlap; an event that recurs in them needs recurrent=."
            )
        raise JointModelError(
            f"{table.name} has conflicting rows: the survival covariate {name!r} changes within "
            f"{evidence}. Use its baseline value, model it as a marker, or give start-stop rows "
            "with Surv(start, stop, status)."
        )
    return sources


def refuse_empty(entry: Floats, exit_: Floats, rows: Ints, table: Table) -> None:
    """Require the intervals (R,) on these `rows` of the table to have a length."""
    empty = np.flatnonzero(exit_ <= entry)
    if len(empty):
        raise BadRows(
            f"Exit must be later than entry in Surv(entry, exit, status), but is not in "
            f"{counted(len(empty), 'row')} ({table.ids_and_rows(rows[empty])}), such as "
            f"({entry[empty[0]]:.10g}, {exit_[empty[0]]:.10g}]. Correct or remove these rows."
        )


def check_intervals(
    subject: Ints, entry: Floats, exit_: Floats, rows: Ints, table: Table, holed: Bools
) -> str | None:
    """Refuse overlaps among intervals (R,), sorted by subject and entry, and describe any gaps.

    Those of the subjects who are `holed` (n,) are known, since they have lost a row.
    """
    refuse_empty(entry, exit_, rows, table)
    same = subject[1:] == subject[:-1]

    def described(problem: str, at: Ints) -> str:
        i, ids = at[0], table.ids.iloc[rows[at]]
        return (
            f"The start-stop intervals of {examples('id', ids)} {problem}: "
            f"({entry[i]:.10g}, {exit_[i]:.10g}] is followed by ({entry[i + 1]:.10g}, "
            f"{exit_[i + 1]:.10g}] in {table.rows(rows[i : i + 2])}."
        )

    if len(at := np.flatnonzero(same & (entry[1:] < exit_[:-1]))):
        remedy = "Start each row where the one before it stops."
        raise BadRows(f"{described('overlap', at)} {remedy}")
    at = np.flatnonzero(same & (entry[1:] > exit_[:-1]) & ~holed[subject[1:]])
    return described(f"leave {counted(len(at), 'gap')}", at) if len(at) else None
