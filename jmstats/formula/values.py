"""What an expression can evaluate to, and the conversions between those kinds.

A value with one entry a row is a numeric array, a Logical, a Factor or a Basis. A constant is a
Python scalar or list, so that `c(1, 2)` is never mistaken for a column of a two-row table.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.common.wording import listed
from jmstats.errors import JointModelError
from jmstats.formula.collation import collation_key
from jmstats.formula.labels import missing_codes, recoded, spelling_hint, standard_forms

_NUMBER_LIKE = re.compile(r"([<>≤≥~]=?)?\s*[-+−]?[.,]?\d[\d.,' \xa0]*([eE][-+]?\d+)?\s*%?")
_LOGICALS = {"TRUE": "True", "FALSE": "False"}
VALUE_LABELS = (
    "If they are numbers with value labels, read the file with convert_categoricals=False, and "
    "replace the codes for missing values by NaN."
)


@dataclass(frozen=True)
class Logical:
    """R's logical: 1, 0 or NaN in each row."""

    truth: Floats


@dataclass(frozen=True)
class Factor:
    """Text or a factor: a position in `levels` in each row, or -1 where missing."""

    codes: Ints
    levels: tuple[Any, ...]
    text: bool = False  # never declared a factor, so it may be numbers stored as text
    ordered: bool = False
    contrast: str = "treatment"
    base: str | None = None  # the reference level, if not the first
    column: str | None = None  # where it came from, for messages
    categorical: str = ""  # a categorical of the table's, as yet unconverted: "text" or "numbers"
    vouched: bool = False  # the user listed the levels, or they were checked before

    @property
    def labels(self) -> list[str]:
        return [label(level) for level in self.levels]

    @property
    def title(self) -> str:
        return f"`{self.column}`" if self.column else "the value"

    def texts(self, absent: str | None = None) -> Any:
        """The label in each row."""
        return np.array([*self.labels, absent], object if absent is None else str)[self.codes]

    def counts(self) -> Ints:
        return np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]

    def used_labels(self) -> list[str]:
        return [label(self.levels[i]) for i in np.flatnonzero(self.counts())]

    def with_levels(self, levels: Sequence[Any]) -> Factor:
        """The same values on other levels; one that is not among them becomes missing."""
        moved = places(self.levels, levels)
        unmoved = np.array_equal(moved, np.arange(len(moved)))
        codes = self.codes if unmoved else np.append(moved, -1)[self.codes]
        return replace(self, codes=codes, levels=tuple(levels))

    def without_unused(self) -> Factor:
        return self.with_levels([self.levels[i] for i in np.flatnonzero(self.counts())])

    def on_fitted_levels(self, levels: Sequence[Any], name: str | None) -> Factor:
        """As `with_levels`, but a value that the fit never saw is an error."""
        moved = self.with_levels(levels)
        lost = (moved.codes < 0) & (self.codes >= 0)
        if lost.any():
            unseen = [label(self.levels[i]) for i in np.unique(self.codes[lost])]
            subject = f"`{name}`" if name else "the data"
            hint = spelling_hint(unseen, map(label, levels)) or " Recode or remove those rows."
            raise JointModelError(
                f"{subject} has levels that the fit did not see: {listed(unseen, 5)}. The fitted "
                f"levels are {listed(map(label, levels), 12)}.{hint}"
            )
        return moved


@dataclass(frozen=True)
class Basis:
    """Several numeric columns, shape (columns, rows)."""

    columns: Floats
    names: tuple[str, ...]
    sums_to_one: bool = False  # then, as for a factor, an intercept replaces the first column


def varies(value: Any) -> bool:
    """Whether a value has one entry a row."""
    return isinstance(value, np.ndarray | Logical | Factor | Basis)


def is_na(value: Any) -> bool:
    return isinstance(value, float) and math.isnan(value)


def is_text(value: Any) -> bool:
    if isinstance(value, list):
        return any(isinstance(item, str) for item in value)
    return isinstance(value, str | Factor)


def is_logical(value: Any) -> bool:
    if isinstance(value, list):
        return all(isinstance(item, bool) for item in value)
    return isinstance(value, bool | Logical)


def kind_of(value: Any) -> str:
    if isinstance(value, Factor):
        return "categorical"
    return "logical" if isinstance(value, Logical) else "numeric"


def missing(value: Any) -> Bools:
    """The rows on which a value is missing."""
    if isinstance(value, Factor):
        return value.codes < 0
    if isinstance(value, Basis):
        return np.asarray(np.isnan(value.columns).any(axis=0))
    return np.asarray(np.isnan(numbers(value)))


def take(value: Any, rows: Any) -> Any:
    """Some rows of a value; a constant stays as it is."""
    if isinstance(value, Factor):
        return replace(value, codes=value.codes[rows])
    if isinstance(value, Logical):
        return Logical(value.truth[rows])
    if isinstance(value, Basis):
        return replace(value, columns=value.columns[:, rows])
    return value[rows] if varies(value) else value


def label(level: Any) -> str:
    """A level as text. 2 and 2.0 are one level, as are numbers equal to 15 digits."""
    if isinstance(level, float):
        return str(int(level)) if level.is_integer() and abs(level) < 2**63 else f"{level:.15g}"
    return str(level)


def places(labels: Sequence[Any], levels: Sequence[Any]) -> Ints:
    """Each label's position among the `levels`, or -1. '2' is 2, and 'TRUE' is True."""
    names = list(map(label, labels))
    exact = {label(level): i for i, level in enumerate(levels)}
    folded = {_LOGICALS.get(name, name): i for name, i in exact.items()}
    found = [exact.get(name, folded.get(_LOGICALS.get(name, name), -1)) for name in names]
    if lost := [i for i, place in enumerate(found) if place < 0]:
        same = dict(zip(standard_forms(list(exact)), exact.values(), strict=True))
        for i, form in zip(lost, standard_forms([names[i] for i in lost]), strict=True):
            found[i] = same.get(form, -1)
    return np.array(found, np.intp)


def not_among(labels: Sequence[Any], levels: Sequence[Any]) -> list[Any]:
    return list(compress(labels, places(labels, levels) < 0))


def spelt_as(labels: Sequence[Any], known: Sequence[Any]) -> tuple[Any, ...]:
    """Each label as it is among the `known`, if it is the same as one of them, as '2' and 2 are."""
    pairs = zip(labels, places(labels, known), strict=True)
    return tuple(own if i < 0 else known[i] for own, i in pairs)


def text_factor(values: Any, column: str | None = None) -> Factor:
    """Text, with its distinct values in alphabetical order as levels."""
    codes, distinct = pd.factorize(values)
    found = Factor(codes, tuple(map(label, distinct.tolist())), text=True, column=column)
    return found.with_levels(sorted(set(found.levels), key=collation_key))


def as_factor(value: Any) -> Factor:
    """R's as.factor()."""
    if isinstance(value, Factor):
        return replace(value, text=False, categorical="")
    if isinstance(value, Logical):
        return Factor(np.nan_to_num(value.truth, nan=-1).astype(np.intp), (False, True))
    codes, distinct = pd.factorize(column_of(value, exact=True), sort=True)
    levels = [int(v) if isinstance(v, float) and v.is_integer() else v for v in distinct.tolist()]
    labelled = {label(v): v for v in levels}
    return Factor(codes, tuple(levels)).with_levels(list(labelled.values()))


def numbers(value: Any) -> Floats:
    """A value as float64: no axis for a scalar, one for a list or a column."""
    if isinstance(value, Logical):
        return value.truth
    if isinstance(value, Factor):
        refuse_numbers_as_text(value)
        raise JointModelError(
            f"{value.title} is {'text' if value.text else 'a factor'} "
            f"({listed(value.used_labels(), 5)}) where numbers are needed. Compare it with a "
            "level, as in `x == 'a'`, or convert it to numbers."
            + (f" {VALUE_LABELS}" if value.categorical == "numbers" else "")
        )
    if isinstance(value, Basis):
        raise JointModelError("a term of several columns is used where one column is needed.")
    if is_text(value) or not (varies(value) or isinstance(value, int | float | list)):
        raise JointModelError(f"{value!r} is used where a number is needed.")
    return np.asarray(value, dtype=np.float64)


def column_of(value: Any, exact: bool = False) -> Any:
    """A numeric value that must have one entry a row; `exact` leaves integers as they are."""
    if not varies(value):
        raise JointModelError("a constant is used where a column of the data is needed.")
    return value if exact and isinstance(value, np.ndarray) else numbers(value)


def as_list(value: Any) -> list[Any]:
    """A constant as a list."""
    if varies(value):
        raise JointModelError("a column is used where constants, as in `c(1, 2)`, are needed.")
    return value if isinstance(value, list) else [] if value is None else [value]


def refuse_numbers_as_text(value: Factor) -> None:
    """Raise if text is mostly numbers, which would otherwise become a level each."""
    entries = [level.strip() for level in value.used_labels()] if value.text else []
    blank = {"", *missing_codes(entries)}
    entries = [entry for entry in entries if entry not in blank and entry.casefold() != "nd"]
    matches = [match for match in map(_NUMBER_LIKE.fullmatch, entries) if match]
    # Bands such as "<50" and ">=50", with no plain number among them, are real levels.
    if 2 * len(matches) < len(entries) or all(match[1] for match in matches):
        return
    shown = sorted(value.used_labels(), key=reads_as_number)
    raise JointModelError(
        f"{value.title} holds numbers stored as text, such as {listed(shown, 5)}. Convert it with "
        "pd.to_numeric, or read the file with decimal=',' or na_values=[...]. If the values "
        f"are categories, write factor({value.column or '...'})."
    )


def reads_as_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return "_" not in text


def from_series(series: pd.Series[Any], name: str | None = None, verbatim: bool = False) -> Any:
    """A column as a value. Numeric columns are not copied.

    Labels that are the same to the eye become one level, unless `verbatim`.
    """
    value = _as_stored(series, name)
    if verbatim or not isinstance(value, Factor):
        return value
    codes, levels = recoded(value.codes, value.levels, sort=value.text)
    return replace(value, codes=codes, levels=levels)


def _as_stored(series: pd.Series[Any], name: str | None) -> Any:
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiu":
        return series.to_numpy()
    if isinstance(dtype, pd.CategoricalDtype):
        codes = series.cat.codes.to_numpy().astype(np.intp)
        given = dtype.categories.tolist()
        levels = tuple(v if isinstance(v, int | float) else str(v) for v in given)
        has_numbers = any(isinstance(v, Real) and not isinstance(v, bool) for v in given)
        kind = "numbers" if has_numbers else "text"
        found = Factor(codes, levels, ordered=bool(dtype.ordered), column=name, categorical=kind)
        distinct = {label(level): level for level in levels}  # 1 and '1' are one
        return found if len(distinct) == len(levels) else found.with_levels([*distinct.values()])
    content = pd.api.types.infer_dtype(series) if dtype.kind == "O" else dtype.kind
    if content in ("b", "boolean"):
        return Logical(series.to_numpy(dtype=np.float64, na_value=np.nan))
    if content in ("f", "i", "u", "floating", "integer", "mixed-integer-float", "decimal"):
        return series.to_numpy(dtype=np.float64, na_value=np.nan)
    if content in ("M", "m", "c", "date", "datetime", "timedelta"):
        raise JointModelError(
            f"`{name or 'The result'}` has type {dtype}, which a formula cannot use. Convert it "
            "to numbers; for dates, (end - start).dt.days gives a duration."
        )
    return text_factor(series, name)


def to_series(value: Any) -> pd.Series[Any]:
    """A one-column value as pandas holds it."""
    if isinstance(value, Factor):
        if value.text:
            return pd.Series(value.texts())
        categories = pd.Index(list(value.levels))
        return pd.Series(pd.Categorical.from_codes(value.codes, categories, value.ordered))
    if isinstance(value, Logical):
        absent, truth = np.isnan(value.truth), value.truth == 1
        return pd.Series(pd.arrays.BooleanArray(truth, absent) if absent.any() else truth)
    return pd.Series(column_of(value, exact=True))
