"""R's operators. A missing operand gives a missing result, unless the other one decides it."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np

from jmstats.common.limits import CONSTANTS
from jmstats.common.wording import listed
from jmstats.errors import JointModelError
from jmstats.formula.values import (
    Factor,
    Logical,
    as_factor,
    as_list,
    is_na,
    is_text,
    label,
    missing,
    not_among,
    numbers,
    refuse_numbers_as_text,
    varies,
)

_ARITHMETIC: dict[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
_COMPARISON: dict[str, Any] = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}


def aligned(*values: Any) -> bool:
    """Whether any value varies by row. R's silent recycling of a short vector is refused."""
    by_row = any(map(varies, values))
    lengths = {len(value) for value in values if isinstance(value, list)}
    if len(lengths) > (0 if by_row else 1):
        raise JointModelError(
            f"a vector of {min(lengths)} values meets one of another length. To test for one of "
            "several values, write `x %in% c(...)`; a value for each row belongs in the table."
        )
    return by_row


def elementwise(function: Any, *values: Any) -> Any:
    """Apply a NumPy function to numbers; constants give a constant."""
    by_row = aligned(*values)
    result = function(*map(numbers, values))
    return result if by_row else np.asarray(result).tolist()


def logical(truth: Any, by_row: bool) -> Any:
    """A logical value from 1, 0 and NaN."""
    truth = np.asarray(truth, dtype=np.float64)
    if by_row:
        return Logical(truth)
    flags = [math.nan if math.isnan(v) else bool(v) for v in truth.ravel().tolist()]
    return flags if truth.ndim else flags[0]


def truth_of(value: Any) -> Any:
    return np.abs(np.sign(numbers(value)))


def unary(symbol: str, value: Any) -> Any:
    if symbol == "!":
        return logical(1 - truth_of(value), varies(value))
    if symbol == "~":
        raise JointModelError("`~` cannot be used inside an expression. To negate, write `!x`.")
    return elementwise(np.negative if symbol == "-" else np.positive, value)


def binary(symbol: str, left: Any, right: Any, state: dict[str, Any]) -> Any:
    """`state` keeps the order of a factor's levels for new data."""
    if symbol in _ARITHMETIC:
        return elementwise(_ARITHMETIC[symbol], left, right)
    if symbol in _COMPARISON:
        return _compare(symbol, left, right, state)
    if symbol == "%in%":
        return is_in(left, right)
    if symbol == ":":
        return _colon(left, right)
    if symbol not in ("&", "|"):
        raise JointModelError(f"`{symbol}` does not work row by row. Use `&` or `|`.")
    by_row = aligned(left, right)
    a, b = truth_of(left), truth_of(right)
    decisive = float(symbol == "|")
    return logical(np.where((a == decisive) | (b == decisive), decisive, (a + b) / 2), by_row)


def _compare(symbol: str, left: Any, right: Any, state: dict[str, Any]) -> Any:
    by_row = aligned(left, right)
    if is_text(left) or is_text(right):
        a, b = _shared_codes(left, right) if symbol in ("==", "!=") else _ranks(left, right, state)
    elif all(np.asarray(v).dtype.kind in "iu" for v in (left, right)):
        return logical(_COMPARISON[symbol](left, right), by_row)  # exact above 2^53
    else:
        a, b = numbers(left), numbers(right)
    return logical(np.where(np.isnan(a) | np.isnan(b), np.nan, _COMPARISON[symbol](a, b)), by_row)


def as_levels(value: Any) -> Factor:
    """Any value as a factor, a constant as one of as many rows as it has entries."""
    if varies(value):
        return as_factor(value)
    items = as_list(value)
    levels = {label(item): item for item in items if not is_na(item)}
    position = {name: i for i, name in enumerate(levels)}
    codes = np.array([-1 if is_na(item) else position[label(item)] for item in items], np.intp)
    return Factor(codes, tuple(levels.values()))


def _positions(value: Any, factor: Factor) -> Any:
    codes = np.where(factor.codes < 0, np.nan, factor.codes)
    return codes if varies(value) or isinstance(value, list) else codes[0]


def _shared_codes(left: Any, right: Any) -> tuple[Any, Any]:
    """Equal numbers for equal text; R compares a number with text as text."""
    for text, other in ((left, right), (right, left)):
        _refuse_mangled_numbers(text, other)
    a, b = as_levels(left), as_levels(right)
    levels = [*a.levels, *not_among(b.levels, a.levels)]
    return _positions(left, a), _positions(right, b.with_levels(levels))


def _refuse_mangled_numbers(text: Any, other: Any) -> None:
    """As text, "1,0" and "1.0" never equal 1, which would go unnoticed."""
    if not isinstance(text, Factor) or not text.text or is_text(other):
        return
    if not all(re.fullmatch(r"0|-?[1-9]\d*", level) for level in text.levels):
        refuse_numbers_as_text(text)


def _ranks(left: Any, right: Any, state: dict[str, Any]) -> tuple[Any, Any]:
    factor = next((v for v in (left, right) if isinstance(v, Factor)), None)
    if "levels" not in state:
        if factor is None or not factor.ordered:
            if factor is not None:
                refuse_numbers_as_text(factor)
            raise JointModelError(
                "text and unordered factors have no order. Compare numbers with numbers, or use "
                "`%in%` or ordered(x, levels = c(...))."
            )
        state["levels"] = factor.labels
    for value in (left, right):
        if not varies(value) and (as_levels(value).with_levels(state["levels"]).codes < 0).any():
            raise JointModelError(f"{value!r} is not a level: {listed(state['levels'], 12)}.")
    name = None if factor is None else factor.column
    a, b = (as_levels(v).on_fitted_levels(state["levels"], name) for v in (left, right))
    return _positions(left, a), _positions(right, b)


def is_in(value: Any, table: Any) -> Any:
    """`%in%`, which is never missing."""
    items = as_list(table)
    if is_text(value) or is_text(items):
        _refuse_mangled_numbers(value, items)
        found = as_levels(value).with_levels(as_levels(items).levels).codes >= 0
        found = found if varies(value) or isinstance(value, list) else found[0]
    else:
        found = np.isin(value if isinstance(value, np.ndarray) else numbers(value), items)
    if varies(value) and any(map(is_na, items)):
        found = found | missing(value)
    return logical(found, varies(value))


def _colon(start: Any, stop: Any) -> Any:
    if not all(isinstance(v, int | float) and math.isfinite(v) for v in (start, stop)):
        raise JointModelError(
            "inside a call, `:` makes a sequence such as 1:3. For a product write `a * b`, and "
            "to cross factors, interaction(a, b)."
        )
    return sequence(start, stop, 1 if stop >= start else -1)


def sequence(start: float, stop: float, step: float) -> list[Any]:
    count = (stop - start) / step + 1e-10 if step else -1
    if not 0 <= count < CONSTANTS.most:
        raise JointModelError(
            f"a sequence must have from 1 to {CONSTANTS.most:,} values, the limit."
        )
    return [start + i * step for i in range(int(count) + 1)]
