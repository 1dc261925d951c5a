"""Covariates that keep their values from one visit to the next."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from jmstats.cohort.pieces import by_subject_and_time
from jmstats.cohort.rows import is_first
from jmstats.common.arrays import Floats, Ints
from jmstats.errors import JointModelError
from jmstats.tables.frames import Table
from jmstats.tables.intervals import comparable


def changes(table: Table, name: str, subject: Ints, time: Floats) -> tuple[Ints, Any]:
    """The rows that give a subject's first value or a new one, and their keys, which ascend.

    The keys are `by_subject_and_time`.
    """
    values, known = comparable(table.frame[name])
    rows = np.flatnonzero(known & (subject >= 0) & np.isfinite(time))
    rows = rows[np.lexsort((time[rows], subject[rows]))]
    is_new = np.append(True, values[rows[1:]] != values[rows[:-1]])[: len(rows)]
    keys = by_subject_and_time(subject[rows], time[rows])
    if len(twice := rows[1:][is_new[1:] & (keys[1:] == keys[:-1])]):
        raise JointModelError(
            f"{name!r} has two values at one time ({table.ids_and_rows(twice)}), so locf() "
            "cannot tell which to carry forward. Keep the one that holds after that visit."
        )
    is_new |= is_first(subject[rows])
    return rows[is_new], keys[is_new]


def latest(keys: Any, subject: Ints, time: Any) -> Ints:
    """The last of each subject's `keys` at or before a time, or -1."""
    places = np.searchsorted(keys, by_subject_and_time(subject, time), "right") - 1
    return np.where(np.append(keys.real, -2)[places] == subject, places, -1)


def fill_forward(table: Table, names: Iterable[str], subject: Ints, time: Floats) -> None:
    """Give a visit that lacks a value the subject's last. The user's own frame is not changed."""
    for name in filter(table.frame.__contains__, names):
        column = table.frame[name]
        lacking = np.flatnonzero(column.isna().to_numpy() & (subject >= 0) & np.isfinite(time))
        if len(lacking) and table.is_part:
            raise JointModelError(
                f"{name!r} is missing ({table.ids_and_rows(lacking)}), and locf() cannot carry a "
                "value from one partition of a Dask frame to the next. Fill it in beforehand."
            )
        if len(lacking):
            rows, keys = changes(table, name, subject, time)
            source, last = np.arange(len(column)), latest(keys, subject[lacking], time[lacking])
            source[lacking[last >= 0]] = rows[last[last >= 0]]
            table.frame[name] = column.take(source).set_axis(column.index)
