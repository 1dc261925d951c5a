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
from jmstats.formula.terms import expand
from jmstats.submodels.features import FEATURES
from jmstats.tables.frames import Table
from jmstats.tables.intervals import comparable, sort_rows
from jmstats.tables.specification import Specification, columns_read
from jmstats.tables.subjects import locate_ids

Source = tuple[Table, Ints]  # a table, and each row's subject or -1


def _supplying_rows(column: pd.Series, subject: Ints, n: int) -> tuple[Ints, Ints]:
    """Give each subject's first row with a value (or -1), and the rows that differ from it."""
    values, known = comparable(column)
    runs = sort_rows(np.where(known, subject, -1), None)
    rows = np.full(n, -1)
    if not len(runs.rows):
        return rows, runs.rows
    source, wrong = runs.settle(values, known)
    rows[subject[source]] = source
    return rows, wrong


def trajectory_columns(spec: Specification) -> list[str]:
    """The columns besides time on which the hazards depend through the markers' formulas."""
    if not any(FEATURES[name].has_fixed_part for name in spec.structure.features):
        return []
    return [name for name in columns_read(m.fixed for m in spec.markers) if name != spec.time_name]


def trajectory_table(
    spec: Specification, visits: Source, survival: Source, ids: pd.Index
) -> pd.DataFrame:
    """The `subject_table` of what the hazards read of the markers' formulas.

    The deviation reads no fixed effect. Nor does a slope read a term without time, so a subject
    may lack its value, and it may change in steps. It must not be a function of time in disguise.
    """
    features, time_name = [FEATURES[name] for name in spec.structure.features], spec.time_name or ""
    names, unread = trajectory_columns(spec), {}
    if not any(feature.has_fixed_part and feature.sees_constants for feature in features):
        terms = [term for marker in spec.markers for term in _names_by_term(marker.fixed.rhs)]
        for name in set(names).difference(*(term for term in terms if time_name in term)):
            for table, subject in (visits, survival):
                known = table.frame.get(name, pd.Series(dtype=float)).dropna()
                if len(known):
                    stepwise = known.dtype.kind not in "iuf" or known.nunique() <= 2
                    changes = _supplying_rows(table.frame[name], subject, len(ids))[1]
                    if stepwise or not len(changes):
                        unread[name] = known.array.take(np.zeros(len(ids), np.intp))
                    break
    read = [name for name in names if name not in unread]
    return subject_table(read, time_name, visits, survival, ids).assign(**unread)[names]


def _names_by_term(rhs: str) -> list[set[str]]:
    expanded = expand(rhs)
    names = [{n.value for n in node.walk() if n.kind == "name"} for node in expanded.variables]
    return [{name for place in term for name in names[place]} for term in expanded.terms]


def subject_table(
    names: list[str], time_name: str, visits: Source, survival: Source, ids: pd.Index
) -> pd.DataFrame:
    """Collect what, besides time, a subject's trajectory depends on: row i is subject i."""
    columns = {}
    for name in names:
        pieces, lacking = [], np.ones(len(ids), dtype=bool)
        for table, subject in (visits, survival):
            if name not in table.frame.columns or not lacking.any():
                continue
            open_rows = np.where(np.append(lacking, False)[subject], subject, -1)
            rows, wrong = _supplying_rows(table.frame[name], open_rows, len(ids))
            if len(wrong):
                raise JointModelError(
                    f"{name!r} changes within a subject ({examples('id', ids[subject[wrong]])}; "
                    f"{table.rows(wrong)}), so the marker's trajectory between visits is unknown. "
                    f"If it is a function of time, write that in the formula, as in "
                    f"I({time_name}^2). Otherwise use its baseline value, or an association "
                    "that needs no fixed effect between visits: 'deviation' or 'shared'."
                )
            found = np.flatnonzero(rows >= 0)
            if len(found):
                pieces.append(table.frame[name].iloc[rows[found]].set_axis(found))
                lacking[found] = False
        if lacking.any():
            raise JointModelError(
                f"The hazard follows the marker's trajectory, which needs {name!r} for every "
                f"subject, but there is no value for {counted(int(lacking.sum()), 'subject')} "
                f"({examples('id', ids[lacking])}). Give {name!r} in {survival[0].name} too, "
                "or remove those subjects."
            )
        columns[name] = pd.concat(pieces).sort_index().array
    return pd.DataFrame(columns, index=pd.RangeIndex(len(ids)))


def group_codes(values: Any, visits: Source, survival: Source, ids: pd.Index) -> Ints:
    """Number the groups that `values` assigns to the subjects, from 0."""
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
    rows, wrong = _supplying_rows(pd.Series(np.where(codes < 0, np.nan, codes)), subject, n)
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
    numbered: Ints = pd.factorize(codes[rows])[0]
    return numbered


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
