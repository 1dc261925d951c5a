"""Columns that have one value for each subject."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jmstats.common.arrays import Ints
from jmstats.common.wording import counted, examples, suggest
from jmstats.errors import JointModelError
from jmstats.formula.labels import factorized
from jmstats.formula.suspects import warn_of_stray_labels
from jmstats.tables.frames import Table
from jmstats.tables.intervals import comparable, sort_rows
from jmstats.tables.subjects import locate_ids

Source = tuple[Table, Ints]  # a table, and each row's subject or -1


def first_values(column: pd.Series, subject: Ints, n: int) -> tuple[Ints, Ints]:
    """Give each subject's first row with a value (or -1), and the rows that differ from it."""
    values, known = comparable(column)
    runs = sort_rows(np.where(known, subject, -1), None)
    rows = np.full(n, -1)
    if not len(runs.rows):
        return rows, runs.rows
    source, wrong = runs.settle(values, known)
    rows[subject[source]] = source
    return rows, wrong


def group_codes(values: Any, visits: Source, survival: Source, ids: pd.Index) -> Ints:
    """Number the groups that `values` assigns to the subjects, from 0."""
    return np.asarray(pd.factorize(_grouping(values, visits, survival, ids)[0])[0])


def group_values(values: Any, visits: Source, survival: Source, ids: pd.Index) -> pd.Series:
    """Each subject's own, with one spelling for each group."""
    codes, column = _grouping(values, visits, survival, ids)
    _, first, place = np.unique(codes, return_index=True, return_inverse=True)
    return column.iloc[first[place]].reset_index(drop=True)


def _grouping(
    values: Any, visits: Source, survival: Source, ids: pd.Index
) -> tuple[Ints, pd.Series]:
    """Each subject's group, as a code and as it was given."""
    n = len(ids)
    if isinstance(values, str):
        title = f"The grouping column {values!r}"
        column, subject = _named_column(values, visits, survival)
    else:
        title = "The grouping"
        column, subject = _given_values(values, visits, survival, ids)
    codes, labels = factorized(column)
    texts = [label for label in labels if isinstance(label, str)]
    warn_of_stray_labels(texts, title, "group", "rename them")
    rows, wrong = first_values(pd.Series(np.where(codes < 0, np.nan, codes)), subject, n)
    if len(wrong):
        raise JointModelError(
            f"{title} changes within a subject ({examples('id', ids[subject[wrong]])}). "
            "Each subject must belong to one group."
        )
    if rows.min() < 0:
        raise JointModelError(
            f"{title} is missing for {counted(int((rows < 0).sum()), 'subject')} "
            f"({examples('id', ids[rows < 0])}). Give every subject a group."
        )
    return codes[rows], column.iloc[rows]


def _named_column(name: str, visits: Source, survival: Source) -> tuple[pd.Series, Ints]:
    for table, subject in (survival, visits):
        if name in table.frame.columns:
            return table.column(name), subject
    labels = [str(label) for table, _ in (survival, visits) for label in table.frame.columns]
    raise JointModelError(
        f"Neither table has a column {name!r} to group by. {suggest(name, labels).strip()}".strip()
    )


def _given_values(
    values: Any, visits: Source, survival: Source, ids: pd.Index
) -> tuple[pd.Series, Ints]:
    table, subject = survival
    if isinstance(values, dict):
        values = pd.Series(values).rename_axis(str(ids.name))
    if isinstance(values, pd.Series):
        return values.reset_index(drop=True), _series_subjects(values.index, visits, survival, ids)
    if np.ndim(values) != 1:
        raise JointModelError(
            "The groups must be a column's name, a Series indexed by id, or a flat array."
        )
    column = pd.Series(values if isinstance(values, (list, pd.Categorical)) else np.asarray(values))
    if len(column) == len(table):
        return column, subject
    if len(column) == len(ids):
        return column, np.arange(len(ids))
    raise JointModelError(
        f"There are {len(column):,} group labels for {counted(len(ids), 'subject')} in "
        f"{counted(len(table), 'row')} of {table.name}. Give one for each, or a column's name."
    )


def _series_subjects(index: pd.Index, visits: Source, survival: Source, ids: pd.Index) -> Ints:
    """Tell an index of ids from a table's row labels, which may look alike."""
    if index.name == ids.name:
        return locate_ids(ids, index)
    for table, subject in (survival, visits):
        if index.equals(table.index):
            return subject
    table = survival[0]
    subject = locate_ids(ids, index)
    is_id = (subject >= 0) | index.isin(table.frame[str(ids.name)])
    if is_id.all() and len(np.unique(subject[subject >= 0])) == len(ids):
        return subject
    raise JointModelError(
        f"A Series of groups must have the index of {table.name}, or an index of ids. To mark its "
        f"index as ids, use .rename_axis({ids.name!r}). Or pass the name of a column."
    )
