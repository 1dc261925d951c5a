"""Read one evaluated column as numbers or labels, and say how text becomes the numbers meant."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.common.wording import listed, plain
from jmstats.errors import JointModelError
from jmstats.formula.labels import missing_codes
from jmstats.formula.suspects import QUANTITY
from jmstats.formula.values import text_factor
from jmstats.tables.frames import Table

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_DIGITS = re.compile(r"[-+]?\d[\d.,]*")
_GROUPERS = ",.' ’\xa0\u202f\u2009"
_PARTS = re.compile(  # what precedes a number, the number, and what follows it
    rf"[-+−]?([^\d.,()+−-]*)([-+−]?[.,]?\d(?:[\d{_GROUPERS}]*\d)?\.?(?:[eE][-+]?\d+)?)([^\d()+-]*)"
)
_MONTH = "(jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*"
_DATE = re.compile(
    rf"(\d{{1,4}})([-/.])(\d{{1,2}})\2(\d{{1,4}})([ T].*)?|\d{{1,2}}[-. /]*{_MONTH}[-. /\d:]*"
    rf"|{_MONTH}[-. /]+\d[\d, :]*",
    re.IGNORECASE,
)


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
    quantities = [bool(QUANTITY.match(text)) or _is_date(text) for text in texts]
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
    rows = odd if odd.any() else codes >= 0
    target = "column" if name is None else f"{table.name}[{name!r}]"
    raise JointModelError(
        f"{title} holds numbers stored as text, such as "
        f"{listed(texts[code] for code in codes[rows])} ({table.rows(rows)}). "
        f"{_conversion_advice(texts, target)}"
    )


def text_advice(column: pd.Series, table: Table) -> str:
    """Name the entries that keep a column of text from being numbers, and give the remedy."""
    if column.dtype.kind != "O":
        return ""
    codes, labels = pd.factorize(column)
    texts = [str(label) for label in labels]
    odd = _odd_rows(codes, texts)
    if not _are_quantities(codes, texts):
        return ""
    where = f" {column.name!r} has {listed(column[odd])} in {table.rows(odd)}." if odd.any() else ""
    return f"{where} {_conversion_advice(texts, f'{table.name}[{column.name!r}]')}"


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
    dates = [label for label in map(str, labels) if _is_date(label)]
    if 2 * len(dates) > len(labels):
        raise JointModelError(
            f"{title} holds dates, such as {shown}, where a number or a duration is needed. "
            f"{_date_advice(dates)}"
        )
    refuse_numeric_text(codes, labels, title, table, values.name or "...")
    raise JointModelError(f"{title} must be a number, but holds labels such as {shown}.")


def _is_date(text: str) -> bool:
    return bool(_DATE.fullmatch(text))


def has_number(text: str) -> bool:
    """Whether this is one number, with whatever sign, separators or unit."""
    return bool(_PARTS.fullmatch(text))


def _date_advice(texts: Sequence[str]) -> str:
    """Say how to read dates. Left to guess, pandas takes 01/02/2020 for January."""
    parts = [m for m in map(_DATE.fullmatch, texts) if m and m[1] and len(m[1]) < 3]
    how = "pd.to_datetime"
    if parts and max(int(m[1]) for m in parts) > 12:
        how += "(column, dayfirst=True)"
    elif parts and max(int(m[3]) for m in parts) <= 12:
        how += ", with dayfirst=True if the day comes first"
    elif re.fullmatch(r"\d\d[A-Za-z]{3}\d{4}", texts[0]):
        how += "(column, format='%d%b%Y')"
    return f"Convert with {how}, then subtract each subject's starting date."


def _conversion_advice(texts: Iterable[str], target: str) -> str:
    """Say how the distinct `texts` of the column `target` become the numbers that were meant."""
    texts = list(texts)
    dates = [text for text in texts if _is_date(text)]
    if 2 * len(dates) > len(texts):
        return _date_advice(dates)
    marks = [t for t in texts if t.startswith("#") or not re.search(r"\d|^[-+]?[iI]nf$", t)]
    limits = [t for t in texts if t[:1] in "<>≤≥" and re.search(r"\d", t)]
    rest = set(texts).difference(dates, marks, limits)
    numbers = [m for m in map(_PARTS.fullmatch, sorted(rest)) if m]
    others = sorted(t for t in rest if not has_number(t) and re.search(r"\d", t))
    advice = []
    if dates:
        advice.append(
            f"A spreadsheet may have turned numbers into dates ({listed(dates)}): correct them "
            "there."
        )
    if limits:
        advice.append(
            f"Values beyond a limit ({listed(limits)}) are not missing, and dropping them biases "
            "the fit: replace each by a number, such as half of a lower limit."
        )
    if negative := [text for text in others if re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", text)]:
        advice.append(f"If entries such as {listed(negative)} are negative, start them with '-'.")
    elif others:
        advice.append(f"Replace each entry such as {listed(others)} by one number.")
    how = _notation_advice(numbers, marks, target)
    if words := sorted(set(marks).difference(missing_codes(marks))):
        advice.append(
            f"Where a word ({listed(words)}) stands for a result, such as one below a limit, "
            "replace it by a number first."
        )
    if how or not advice:
        advice.append(how or "Convert it with pd.to_numeric.")
    return " ".join(advice)


def _fits(numbers: Sequence[str], thousands: str, decimal: str) -> bool:
    t, d = re.escape(thousands), re.escape(decimal)
    whole = rf"\d*|[1-9]\d{{0,2}}({t}\d\d)*({t}\d{{3}})+" if thousands else r"\d*"
    pattern = re.compile(rf"[-+−]?({whole})({d}\d*)?([eE][-+]?\d+)?")
    return all(map(pattern.fullmatch, numbers))


def _notation_advice(parts: Sequence[re.Match[str]], marks: Sequence[str], target: str) -> str:
    """Find the separators under which every entry is a number, and the call that applies them."""
    numbers = [part[2] for part in parts]
    units = {(part[1].strip(), part[3].strip()) for part in parts}
    if len(units) > 1 and ("", "") in units:
        worded = listed(part[0] for part in parts if (part[1] + part[3]).strip())
        return f"Replace each entry such as {worded} by a plain number, in the unit of the others."
    if len(units) > 1:
        found = sorted("".join(unit) for unit in units)
        return f"Its units differ ({listed(found, 5)}): put all in one unit, and leave that out."
    signs = set("".join(numbers))
    readings = [
        (thousands, decimal)
        for thousands in ("", *(sign for sign in _GROUPERS if sign in signs))
        for decimal in ".,"
        if thousands != decimal and _fits(numbers, thousands, decimal)
    ]
    readings = list({t: (t, d) for t, d in reversed(readings)}.values())[::-1]  # a point will do
    if not readings:
        return (
            "It mixes decimal commas with points or other separators, so decimal=',' would not "
            "read it: write all its numbers in one way."
        )
    extras = [unit for unit in next(iter(units), ()) if unit]
    minus = any("−" in part[0] for part in parts)
    calls = [_call(*reading, extras, minus, marks, target) for reading in readings]
    first = calls[0] and f"{calls[0][0].upper()}{calls[0][1:]}."
    if len(readings) == 1:
        return first
    # Every separator has three digits after it. Whole hundreds beside them settle what it is.
    sign = readings[1][0]
    example = next(number for number in numbers if sign in number)
    large = example.replace(sign, "")
    if any(len(number) >= 3 and number.isdigit() for number in numbers):
        return f"Beside whole numbers, {example!r} must be {large}: {calls[1]}."
    if sign == "." and (marks or extras):
        return first
    return (
        f"{example!r} is ambiguous. If it means {large}, {calls[1]}. If it means "
        f"{example.replace(',', '.')}, {calls[0] or 'convert it with pd.to_numeric'}."
    )


def _call(
    thousands: str, decimal: str, units: list[str], minus: bool, marks: Sequence[str], target: str
) -> str:
    """Give the options of read_csv where they can do it, and a statement otherwise."""
    if not units and not minus and thousands.isascii():
        options = [f"thousands={thousands!r}"] if thousands else []
        options += ["decimal=','"] if decimal == "," else []
        if marks:
            options.append(f"na_values={list(marks[:12])}")
        if marks and len(options) == 1:  # the table may be Stata's or polars', with no such option
            options.append(f"or convert it: {target} = pd.to_numeric({target}, errors='coerce')")
        return f"read the file with {', '.join(options)}" if options else ""
    changes = [(old, "") for old in [*units, thousands] if old]
    changes += [(",", ".")] * (decimal == ",") + [("−", "-")] * minus
    steps = "".join(f".str.replace({old!r}, {new!r})" for old, new in changes)
    coerce = ", errors='coerce'" if marks else ""
    removed = ["the unit"] * bool(units) + ["the thousands separator"] * bool(thousands)
    what = f"remove {' and '.join(removed)}" if removed else "convert it"
    return f"{what}: {target} = pd.to_numeric({target}{steps}.str.strip(){coerce})"
