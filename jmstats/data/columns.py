"""Read one evaluated column as numbers or as labels."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jmstats import pooling
from jmstats.arrays import Floats, Ints
from jmstats.data.tables import Table
from jmstats.data.wording import listed, plain
from jmstats.errors import JointModelError
from jmstats.formula.values import text_factor

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_NUMBER_LIKE = re.compile(r"[<>=≤≥~\s]*[-+−]?[\d.,'\s]*\d[\d.,]*([eE][-+]?\d+)?\s*%?")
_DECIMAL_COMMA = re.compile(r"[-+]?[\d.]*,\d+([eE][-+]?\d+)?")
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?")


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


def refuse_numeric_text(codes: Ints, labels: Sequence[Any], title: str, table: Table) -> None:
    """Raise if most rows hold text that was meant as a number."""
    texts = [str(label) for label in labels]
    counts = np.bincount(codes[codes >= 0], minlength=len(texts))
    if 2 * counts[[bool(_NUMBER_LIKE.fullmatch(text)) for text in texts]].sum() < counts.sum():
        return
    odd = [i for i, text in enumerate(texts) if not _NUMBER.fullmatch(text)]
    pooling.defer_unless(odd)
    remedy = "Convert it with pd.to_numeric."
    if any(_DECIMAL_COMMA.fullmatch(texts[i]) for i in odd):
        remedy = "If these are decimal commas, read the file with decimal=','."
    elif odd:
        remedy = "Replace each such entry by a number or NaN, then convert it with pd.to_numeric."
    rows = np.isin(codes, odd) if odd else codes >= 0
    raise JointModelError(
        f"{title} holds numbers stored as text, such as "
        f"{listed(texts[code] for code in codes[rows])} ({table.rows(rows)}). {remedy}"
    )


def locate_text(column: pd.Series, table: Table) -> str:
    """Write a sentence on the entries that keep a column of text from being read as numbers."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return ""
    odd = (pd.to_numeric(column, errors="coerce").isna() & column.notna()).to_numpy()
    pooling.defer_unless(odd.any())
    if not odd.any():
        return ""
    return f" {column.name!r} has {listed(column[odd])} in {table.rows(odd)}."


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
    if all(_DATE.fullmatch(str(label)) for label in labels[:20]):
        raise JointModelError(
            f"{title} holds dates, such as {shown}, where a number or a duration is needed. "
            "Convert with pd.to_datetime, then subtract each subject's starting date."
        )
    refuse_numeric_text(codes, labels, title, table)
    raise JointModelError(f"{title} must be a number, but holds labels such as {shown}.")
