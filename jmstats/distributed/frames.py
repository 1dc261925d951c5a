"""Take the partitions of the user's tables, join them, and regroup their rows by subject."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from pandas.api import types

from jmstats.common.arrays import Ints
from jmstats.distributed.tasks import Spread, Staged, given, shuffled
from jmstats.formula.labels import loose_forms
from jmstats.tables.frames import Table, read_table
from jmstats.tables.misreads import TWINS
from jmstats.tables.sources import as_pandas, load, refuse_twins
from jmstats.tables.subjects import number_subjects


def as_table(source: Any, name: str) -> Any:
    """Give a Dask or a pandas frame. Another library's columns stay unread until selected."""
    return source if isinstance(source, dd.DataFrame) else as_pandas(source, name).copy()


def without_rows(table: Any) -> pd.DataFrame:
    return table._meta if isinstance(table, dd.DataFrame) else table.iloc[:0]


def partitions(table: Any, name: str, columns: Sequence[Any], id_name: str) -> Staged:
    """The table's pandas frames, with the id and any of the `columns`. Each use reads them."""
    # The id goes last, since an empty last column is taken for a sign of a misread file.
    twins = [f"{column}{ending}" for column in columns for ending in (".0", *TWINS)]
    wanted = [*(c for c in dict.fromkeys([*columns, *twins]) if c != id_name), id_name]
    names = [c for c in wanted if isinstance(c, str) and c in table.columns]
    refuse_twins(table.columns, names, name)
    if isinstance(table, dd.DataFrame):
        return Staged(table[names].to_delayed())
    return given([load(table[names], names)])


def read_part(frame: pd.DataFrame, name: str, columns: Sequence[str], id_name: str) -> Table:
    return replace(read_table(frame, name, columns, id_name), is_part=True)


def joined(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate, with the categories that the whole table would have."""
    frames = [frame for frame in frames if len(frame)] or frames[:1]
    dtypes: dict[Any, Any] = {}
    for name in {n for f in frames for n, dtype in f.dtypes.items() if dtype in ("category", bool)}:
        # A piece in which the column is all missing says nothing of its type.
        own = [
            f[name].dtype for f in frames if f[name].dtype == "category" or f[name].notna().any()
        ]
        if all(dtype == "category" for dtype in own):
            dtypes[name] = _common_categories(own)
        elif any(frame[name].dtype != bool for frame in frames):
            dtypes[name] = object
    return pd.concat([_as_types(frame, dtypes) for frame in frames] if dtypes else frames)


def _common_categories(dtypes: list[Any]) -> pd.CategoricalDtype:
    """The user's order, if the partitions agree on it, and otherwise that of astype("category")."""
    longest = max(dtypes, key=lambda dtype: len(dtype.categories))
    lists = [dtype.categories for dtype in dtypes if len(dtype.categories)]
    if all(
        own.equals(longest.categories) or (longest.ordered and own.isin(longest.categories).all())
        for own in lists
    ):
        return longest
    return pd.CategoricalDtype(
        pd.Categorical(lists[0].append(lists[1:])).categories, longest.ordered
    )


def _as_types(frame: pd.DataFrame, dtypes: dict[Any, Any]) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for name, dtype in dtypes.items():
        frame[name] = frame[name].astype(dtype)
        if dtype is not object:  # astype keeps another order of the same categories
            frame[name] = frame[name].cat.set_categories(dtype.categories, dtype.ordered)
    return frame


def by_subject(
    frames: Spread, name: str, id_name: str, n_groups: int, roster: Any = None
) -> Spread:
    """Bring each subject's rows into one of some frames, in the order of the table.

    With a `Roster`, each frame has a range of its subjects.
    """
    divided = Spread(_divided, frames, name, id_name, n_groups, roster)
    return Spread(joined, shuffled(divided, n_groups))


def _divided(frame: pd.DataFrame, name: str, id_name: str, n_groups: int, roster: Any) -> Any:
    """Every group gets a frame, if only for its columns."""
    table = read_part(frame, name, [], id_name)
    group = _groups(table, n_groups) if roster is None else roster.groups(table, n_groups)
    order = np.argsort(group.astype(np.min_scalar_type(n_groups)), kind="stable")
    ends = np.cumsum(np.bincount(group, minlength=n_groups))[:-1]
    return dict(enumerate(map(frame.take, np.split(order, ends))))


def _groups(table: Table, n_groups: int) -> Ints:
    """Hash the ids as the readers see them, whatever their storage type."""
    subject: Any
    if table.ids.dtype == np.int64:  # each row's own, which is quicker than finding the distinct
        subject, ids = slice(-1), pd.Index(table.ids)
    else:
        subject, ids = number_subjects(table, table.id_name, quiet=True)
    if types.infer_dtype(ids) in ("integer", "floating", "mixed-integer-float"):
        keys = ids.to_numpy(dtype=float) + 0.0
    else:  # two spellings of an id must meet in one group
        keys = np.array(loose_forms(ids.astype(str).tolist(), ids=True), dtype=object)
    groups = (pd.util.hash_array(keys, categorize=False) % np.uint64(n_groups)).astype(np.intp)
    return np.append(groups, 0)[subject]
