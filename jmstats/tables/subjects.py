"""Number the subjects, and match the ids of one table to those of the other."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jmstats.common.arrays import Ints
from jmstats.common.wording import counted, examples, listed
from jmstats.errors import JointModelError, warn
from jmstats.formula.labels import (
    alike,
    cleaned,
    counterparts,
    difference,
    missing_codes,
    spelling_hint,
    standard_forms,
    without_sas_zero,
)
from jmstats.formula.values import VALUE_LABELS
from jmstats.tables.frames import Table, dtype_of

_REMEDIES = {
    "only in case": ", as with .str.upper()",
    "only in spaces": ", as with .str.replace(' ', '')",
    "only in leading zeros": r", as with .str.replace(r'(^|\D)0+(\d)', r'\1\2', regex=True)",
}


def number_subjects(table: Table, id_name: str, quiet: bool = False) -> tuple[Ints, pd.Index]:
    """Give each row's subject (-1 without an id) and the ids in order of first appearance."""
    column = table.frame[id_name]
    values = _plain_integers(column)
    if values is not None and len(values):
        if (values[1:] > values[:-1]).all():
            return np.arange(len(values)), pd.Index(values.copy(), name=id_name)
        if (values[1:] >= values[:-1]).all():
            first = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
            subject = np.arange(len(first)).repeat(np.diff(first, append=len(values)))
            return subject, pd.Index(values[first], name=id_name)
    codes, distinct = pd.factorize(column)
    title = f"The id column {id_name!r} of {table.name}"
    ids = _one_type(pd.Series(distinct), column.dtype == "category", title)
    if types.infer_dtype(ids) == "string":
        given = ids.tolist()
        labels = _read_text_ids(given, title, quiet)
        if labels is given:
            return codes, pd.Index(ids, name=id_name)
        ids = pd.Series(labels, dtype=ids.dtype)
    if ids.hasnans or not ids.is_unique:
        recoded, merged = pd.factorize(ids)
        return np.append(recoded, -1)[codes], pd.Index(merged, name=id_name)
    return codes, pd.Index(ids, name=id_name)


def ascending_subjects(table: Table) -> tuple[Ints, pd.Index]:
    """As a quiet `number_subjects`, but with the ids in ascending order."""
    values = table.ids.to_numpy() if table.ids.dtype == np.int64 else np.empty(0, np.int64)
    if (values[1:] < values[:-1]).any() and int(values.max()) - int(values.min()) < 16 * len(
        values
    ):
        places = values - values.min()  # so dense that a table is quicker than hashing
        occurs = np.zeros(places.max() + 1, bool)
        occurs[places] = True
        present, rank = np.flatnonzero(occurs), np.empty(len(occurs), np.intp)
        rank[present] = np.arange(len(present))
        return rank.take(places), pd.Index(present + values.min(), name=table.id_name)
    subject, ids = number_subjects(table, table.id_name, quiet=True)
    if ids.is_monotonic_increasing:
        return subject, ids
    order = ids.argsort()
    return np.append(np.argsort(order), -1)[subject], ids[order]


def _read_text_ids(given: list[str], title: str, quiet: bool) -> list[Any]:
    """Clean the distinct ids, with None for no id. The result is `given` if they were clean."""
    labels = cleaned(given)
    distinct = given if labels is given else [x for x in dict.fromkeys(labels) if x is not None]
    codes = missing_codes(distinct, ids=True)
    # 'NA' and 'Nan' may be initials or a name.
    if signs := {code for code in codes if not code.isalpha()}:
        labels = [None if label in signs else label for label in labels]
    if quiet:
        return labels
    if signs:
        warn(f"{title} has {listed(sorted(signs))}, which is read as a missing id.")
    if words := [code for code in codes if code not in signs]:
        warn(
            f"{title} has {listed(words)}, whose rows count as one subject. If it stands for a "
            "missing id, replace it by NaN."
        )
    if groups := [group for group in alike(distinct, ids=True) if group[0] not in signs]:
        how = difference(groups[0])
        others = f", and {counted(len(groups) - 1, 'more such set')} of ids" if groups[1:] else ""
        warn(
            f"{title} has {listed(groups[0])}, which differ {how}{others}. They count as "
            f"different subjects. If they are one, spell them alike{_REMEDIES.get(how, '')}."
        )
    return labels


def _plain_integers(column: pd.Series) -> Ints | None:
    is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind == "i"
    return column.to_numpy(dtype=np.int64) if is_plain else None


def _one_type(distinct: pd.Series, is_categorical: bool, title: str) -> pd.Series:
    """Make whole numbers int64 and bytes text, so that the storage type does not matter."""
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
                texts, others = distinct[is_text], distinct[~is_text]
                hint = spelling_hint(texts, others) + f" {VALUE_LABELS}" * is_categorical
                raise JointModelError(
                    f"{title} mixes text ({listed(texts)}) with other values ({listed(others)}). "
                    f"Convert it to one type.{hint}"
                )
            distinct = distinct.infer_objects()
    if distinct.dtype.kind == "f":
        precision = np.finfo(dtype_of(distinct)).nmant + 1
        values = without_sas_zero(distinct.astype(np.float64)).to_numpy()
        rounded = np.abs(values) >= 2.0**precision
        if rounded.any():
            raise JointModelError(
                f"{title} holds floats too large to be exact ({listed(values[rounded])}), so "
                "different subjects may share one. Read it as text or with dtype='Int64'."
            )
        return pd.Series(values.astype(np.int64) if (values == np.rint(values)).all() else values)
    if distinct.dtype.kind in "iu":
        if len(distinct) and int(distinct.max()) >= 2**63:
            return pd.Series(distinct.tolist(), dtype=object)
        return distinct.astype(np.int64)
    return distinct


def match_subjects(table: Table, ids: pd.Index, other: Table) -> Ints:
    """Give each row of `table` its place among the `ids` of `other`, or -1 if it has no id."""
    id_name, values = table.id_name, _plain_integers(table.ids)
    if values is not None and (found := _look_up(values, ids.to_numpy())) is not None:
        return found
    if types.infer_dtype(ids) == types.infer_dtype(table.ids) == "string":
        rows, spelt = pd.factorize(table.ids)
        places = _exact_places(ids, spelt)
        if (places >= 0).all():  # so they are as clean as `ids`
            return np.append(places, -1)[rows]
    codes, own = number_subjects(table, id_name, quiet=True)
    return np.append(place_ids(own, table, ids, other.name), -1)[codes]


def place_ids(own: pd.Index, table: Table, ids: pd.Index, other: str) -> Ints:
    """Give each of the table's `own` ids its place among the `ids` of the table named `other`."""
    if len(own) and len(ids) and isinstance(own[0], str) != isinstance(ids[0], str):
        text, numbers = (table.name, other) if isinstance(own[0], str) else (other, table.name)
        texts = pd.Series(own if isinstance(own[0], str) else ids)
        odd = texts[pd.to_numeric(texts, errors="coerce").isna()]
        stray = f" Check the rows with {listed(odd)} first." if 0 < len(odd) < len(texts) else ""
        raise JointModelError(
            f"The ids in column {table.id_name!r} have different types: text in {text} and "
            f"numbers in {numbers} ({listed(own)} against {listed(ids)}). "
            f"Convert one column to the other's type.{stray}"
        )
    places = locate_ids(ids, own)
    if (places < 0).any():
        raise _unknown_ids(own[places < 0], ids, table, other)
    return places


def _exact_places(ids: pd.Index, wanted: pd.Index) -> Ints:
    if not isinstance(ids.dtype, pd.StringDtype) or wanted.dtype != ids.dtype:
        return ids.get_indexer(wanted)
    # Arrow hashes its own strings much faster than get_indexer, which makes objects of them.
    places: Ints = pd.factorize(ids.append(wanted))[0][len(ids) :]
    places[places >= len(ids)] = -1
    return places


def locate_ids(ids: pd.Index, wanted: pd.Index) -> Ints:
    """Give the place of each of `wanted` among a study's `ids`, or -1."""
    if wanted.dtype == np.float64:
        wanted = pd.Index(without_sas_zero(pd.Series(wanted)))
    places = _exact_places(ids, wanted)
    lost = np.flatnonzero(places < 0)
    if len(lost) and types.infer_dtype(ids) == "string":
        known = dict(zip(standard_forms(ids.tolist()), range(len(ids)), strict=True))
        forms = standard_forms([x if isinstance(x, str) else "" for x in wanted[lost].tolist()])
        places[lost] = [known.get(form, -1) for form in forms]
    return places


def _unknown_ids(unknown: pd.Index, ids: pd.Index, table: Table, other: str) -> JointModelError:
    remedy = "Add their survival rows, or remove their visits."
    if isinstance(unknown[0], str):
        texts = unknown.tolist()
        if pairs := counterparts(texts, ids.tolist(), ids=True):
            pair = next(iter(pairs.items()))
            how = difference(pair)
            remedy = (
                f"{pair[0]!r} is spelt {pair[1]!r} in {other}, which differs {how}. If they "
                f"are one, spell the ids alike in both tables{_REMEDIES.get(how, '')}."
            )
        elif codes := missing_codes(texts, ids=True):
            remedy = f"If {listed(codes)} stands for a missing id, replace it by NaN."
        elif len(unknown) > len(ids) / 2 > 0:
            remedy = f"Its ids are {listed(ids)}. If they are the same subjects, spell them alike."
    return JointModelError(
        f"{table.name} has visits of {counted(len(unknown), 'subject')} with no row in "
        f"{other} (column {ids.name!r}, {examples('id', unknown)}). {remedy}"
    )


def _look_up(values: Ints, ids: Ints) -> Ints | None:
    """Match through a table when the ids are dense. None if they are not, or one is unknown."""
    if ids.dtype != np.int64 or not len(values) or not len(ids):
        return None
    low, high = int(ids.min()), int(ids.max())
    if high - low > 8 * len(ids) + 10_000 or values.min() < low or values.max() > high:
        return None
    if high - low + 1 == len(ids) and (ids[1:] > ids[:-1]).all():
        return values - low
    places = np.full(high - low + 1, -1)
    places[ids - low] = np.arange(len(ids))
    found = places[values - low]
    return found if found.min() >= 0 else None
