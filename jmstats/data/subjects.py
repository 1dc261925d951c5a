"""Number the subjects, and match the ids of one table to those of the other."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandas.api import types

from jmstats.arrays import Ints
from jmstats.data.tables import Table, dtype_of, tidy_text
from jmstats.data.wording import counted, examples, listed
from jmstats.errors import JointModelError


def number_subjects(table: Table, id_name: str) -> tuple[Ints, pd.Index]:
    """Give each row's subject (-1 without an id) and the ids in order of first appearance."""
    column = table.frame[id_name]
    values = _plain_integers(column)
    if values is not None and len(values):
        if (values[1:] > values[:-1]).all():
            return np.arange(len(values)), pd.Index(values.copy(), name=id_name)
        if (values[1:] >= values[:-1]).all():
            first = np.append(True, values[1:] != values[:-1])
            return np.cumsum(first) - 1, pd.Index(values[first], name=id_name)
    codes, distinct = pd.factorize(column)
    found = pd.Series(distinct)
    clean = _clean_ids(found, column, table)
    if clean is not found and (clean.hasnans or not clean.is_unique):  # changed by trimming
        recoded, merged = pd.factorize(clean)
        return np.append(recoded, -1)[codes], pd.Index(merged, name=id_name)
    return codes, pd.Index(clean, name=id_name)


def _plain_integers(column: pd.Series) -> Ints | None:
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind == "i":
        return column.to_numpy(dtype=np.int64)
    return None


def _clean_ids(distinct: pd.Series, column: pd.Series, table: Table) -> pd.Series:
    """Make whole numbers int64 and trim text, so that the storage type does not matter."""
    if isinstance(distinct.dtype, pd.CategoricalDtype):
        distinct = distinct.astype(distinct.cat.categories.dtype)
    if distinct.dtype.kind not in "iuf" and not isinstance(distinct.dtype, pd.StringDtype):
        distinct = pd.Series(distinct.tolist(), dtype=object)
        kind = types.infer_dtype(distinct)
        if kind == "bytes":
            distinct = distinct.str.decode("utf-8", "backslashreplace")
        elif kind == "decimal" and (distinct % 1 == 0).all():
            distinct = distinct.map(int)
        elif kind != "string":
            is_text = distinct.map(lambda value: isinstance(value, str)).to_numpy(dtype=bool)
            if is_text.any():
                raise JointModelError(
                    f"The id column {column.name!r} of {table.name} mixes text "
                    f"({listed(distinct[is_text])}) with other values "
                    f"({listed(distinct[~is_text])}). Convert it to one type."
                )
            distinct = distinct.infer_objects()
    if distinct.dtype.kind == "f":
        precision = np.finfo(dtype_of(distinct)).nmant + 1
        values = distinct.to_numpy(dtype=np.float64)
        rounded = np.abs(values) >= 2.0**precision
        if rounded.any():
            raise JointModelError(
                f"The id column {column.name!r} of {table.name} holds floats too large to be "
                f"exact ({listed(values[rounded])}), so different subjects may share one. "
                "Read it as text or with dtype='Int64'."
            )
        return pd.Series(values.astype(np.int64) if (values == np.rint(values)).all() else values)
    if distinct.dtype.kind in "iu":
        if len(distinct) and int(distinct.max()) >= 2**63:
            return pd.Series(distinct.tolist(), dtype=object)
        return distinct.astype(np.int64)
    return (
        tidy_text(distinct, distinct=True) if types.infer_dtype(distinct) == "string" else distinct
    )


def match_subjects(table: Table, ids: pd.Index, other: Table) -> Ints:
    """Give each row of `table` its place among the `ids` of `other`, or -1 if it has no id."""
    id_name = str(ids.name)
    values = _plain_integers(table.frame[id_name])
    if values is not None and ids.dtype == np.int64 and len(values) and len(ids):
        found = _look_up(values, ids.to_numpy())
        if found is not None:
            return found
    codes, own = number_subjects(table, id_name)
    if len(own) and len(ids) and isinstance(own[0], str) != isinstance(ids[0], str):
        text, numbers = (table, other) if isinstance(own[0], str) else (other, table)
        texts = pd.Series(own if text is table else ids)
        odd = texts[pd.to_numeric(texts, errors="coerce").isna()]
        stray = f" Check the rows with {listed(odd)} first." if 0 < len(odd) < len(texts) else ""
        raise JointModelError(
            f"The ids in column {id_name!r} have different types: text in {text.name} and "
            f"numbers in {numbers.name} ({listed(own)} against {listed(ids)}). "
            f"Convert one column to the other's type.{stray}"
        )
    if isinstance(ids.dtype, pd.StringDtype) and own.dtype == ids.dtype:
        # Arrow hashes its own strings much faster than get_indexer, which makes objects of them.
        places = pd.factorize(ids.append(own))[0][len(ids) :]
        places[places >= len(ids)] = -1
    else:
        places = ids.get_indexer(own)
    unknown = own[places < 0]
    if len(unknown):
        raise JointModelError(
            f"{table.name} has visits of {counted(len(unknown), 'subject')} with no row in "
            f"{other.name} (column {id_name!r}, {examples('id', unknown)}). "
            "Add their survival rows, or remove their visits."
        )
    return np.append(places, -1)[codes]


def _look_up(values: Ints, ids: Ints) -> Ints | None:
    """Match through a table when the ids are dense. None if they are not, or one is unknown."""
    low, high = int(ids.min()), int(ids.max())
    if high - low > 8 * len(ids) + 10_000 or values.min() < low or values.max() > high:
        return None
    if high - low + 1 == len(ids) and (ids[1:] > ids[:-1]).all():
        return values - low
    places = np.full(high - low + 1, -1)
    places[ids - low] = np.arange(len(ids))
    found = places[values - low]
    return found if found.min() >= 0 else None
