"""Read one evaluated column as numbers or as labels."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.common.wording import listed, plain
from jmstats.errors import JointModelError
from jmstats.formula.labels import missing_codes
from jmstats.formula.values import text_factor
from jmstats.parallel import pooling
from jmstats.tables.frames import Table
from jmstats.tables.numerals import conversion_advice, date_advice, is_date

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_DIGITS = re.compile(r"[-+]?\d[\d.,]*")
_QUANTITY = re.compile(r"[^\w(\[]*\d")  # a digit before any letter


def _label(value: Any) -> Any:
    value = plain(value)
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, (str, int, float)) else str(value)


def factor_codes(values: pd.Series) -> tuple[Ints, tuple[Any, ...]]:
    """Give the labels that occur, in R's order, and each row's place among them (-1 if missing)."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "ib" and len(values):
        numbers = values.to_numpy().astype(np.int64, copy=False)
        if numbers.min() >= 0 and numbers.max() < 1000:
            occurs = np.bincount(numbers) > 0
            labels = np.flatnonzero(occurs).astype(values.dtype).tolist()
            return (np.cumsum(occurs) - 1)[numbers], tuple(labels)
    codes, distinct = pd.factorize(values)
    labels = [_label(value) for value in distinct.tolist()]
    if isinstance(values.dtype, pd.CategoricalDtype):
        order = np.argsort(pd.Categorical(distinct).codes).tolist()
    elif any(isinstance(label, str) for label in labels):
        order = np.argsort(text_factor(np.array(labels, dtype=object)).codes).tolist()
    else:
        order = sorted(range(len(labels)), key=labels.__getitem__)
    return np.append(np.argsort(order), -1)[codes], tuple(labels[i] for i in order)


def _are_quantities(codes: Ints, texts: Sequence[str]) -> bool:
    """Whether most of the rows that have a value hold a number or a date."""
    counts = np.bincount(codes[codes >= 0], minlength=len(texts))
    counts[np.isin(texts, missing_codes(texts))] = 0
    quantities = [bool(_QUANTITY.match(text)) or is_date(text) for text in texts]
    return bool(2 * counts[quantities].sum() >= counts.sum())


def _odd_rows(codes: Ints, texts: Sequence[str]) -> Bools:
    """Mark the rows that keep text from being read as numbers."""
    return np.array([*(not _NUMBER.fullmatch(text) for text in texts), False])[codes]


def refuse_numeric_text(
    codes: Ints, labels: Sequence[Any], title: str, table: Table, name: Any = None
) -> None:
    """Raise if most rows hold text that was meant as a number. `name` is that of its column."""
    texts = [str(label) for label in labels]
    if not _are_quantities(codes, texts) or (
        name is None and not any(map(_DIGITS.fullmatch, texts))
    ):
        return
    odd = _odd_rows(codes, texts)
    pooling.defer_unless(odd.any())
    rows = odd if odd.any() else codes >= 0
    target = "column" if name is None else f"{table.name}[{name!r}]"
    raise JointModelError(
        f"{title} holds numbers stored as text, such as "
        f"{listed(texts[code] for code in codes[rows])} ({table.rows(rows)}). "
        f"{conversion_advice(texts, target)}"
    )


def text_advice(column: pd.Series, table: Table) -> str:
    """Name the entries that keep a column of text from being numbers, and give the remedy."""
    if column.dtype.kind != "O":
        return ""
    codes, labels = pd.factorize(column)
    texts = [str(label) for label in labels]
    odd = _odd_rows(codes, texts)
    pooling.defer_unless(odd.any())
    if not _are_quantities(codes, texts):
        return ""
    where = f" {column.name!r} has {listed(column[odd])} in {table.rows(odd)}." if odd.any() else ""
    return f"{where} {conversion_advice(texts, f'{table.name}[{column.name!r}]')}"


def as_numbers(values: pd.Series, title: str, table: Table, booleans: bool = True) -> Floats:
    """Give float64 with NaN where missing; the result may be a view of `values`."""
    kind = values.dtype.kind
    if kind in "fiu" or (kind == "b" and booleans):
        if isinstance(values.dtype, np.dtype):
            return values.to_numpy().astype(np.float64, copy=False)
        numbers: Floats = values.to_numpy(dtype=np.float64, na_value=np.nan)
        return numbers
    if kind == "b":
        raise JointModelError(
            f"{title} must be a number, but holds True and False. "
            "In a survival formula the order is Surv(time, status)."
        )
    codes, labels = factor_codes(values)
    if not any(isinstance(label, str) for label in labels):  # a categorical of numbers
        return np.array([*labels, np.nan], dtype=np.float64)[codes]
    shown = f"{listed(labels[code] for code in codes[codes >= 0])} ({table.rows(codes >= 0)})"
    dates = [label for label in map(str, labels) if is_date(label)]
    if 2 * len(dates) > len(labels):
        raise JointModelError(
            f"{title} holds dates, such as {shown}, where a number or a duration is needed. "
            f"{date_advice(dates)}"
        )
    refuse_numeric_text(codes, labels, title, table, values.name or "...")
    raise JointModelError(f"{title} must be a number, but holds labels such as {shown}.")
