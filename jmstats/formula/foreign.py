"""Calls to the caller's own Python functions."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jmstats.common.arrays import Ints
from jmstats.errors import JointModelError
from jmstats.formula.scope import ABSENT, MAX_STORED_VALUES, as_constant
from jmstats.formula.transform import State
from jmstats.formula.values import (
    Basis,
    Factor,
    from_series,
    missing,
    numbers,
    take,
    to_series,
    varies,
)

_PROBED_ROWS = 200


def call_foreign(
    function: Any,
    keywords: Sequence[str | None],
    values: Sequence[Any],
    rows: int,
    is_part: bool,
    state: State,
) -> Any:
    """Call a function with each column as a pandas Series.

    A constant result is remembered. A function whose value in one row depends on the
    other rows (its own centring, say) would mean something else on new rows, so is refused there.
    It is refused at once if the rows are only a part of the table.
    """
    if "value" in state:
        return state["value"]
    call = partial(_call, function, keywords)
    if getattr(function, "__is_stateful_transform__", False):
        if is_part:
            raise JointModelError(
                "a stateful transform of your own would learn from each partition of a Dask frame "
                "alone. Compute the column beforehand."
            )
        return _call_stateful(call, values, rows, state)
    if state.get("fitted_rows") and state["fitted_rows"] != _digest(values):
        raise JointModelError(
            "this function's value in one row depends on the other rows, so it cannot be applied "
            "to new data. Use scale(), center(), ns() or mean(), which remember the fitted data, "
            "or compute the column beforehand."
        )
    result = call(values, rows)
    if not state or is_part:
        count = min(rows // 2, _PROBED_ROWS)
        subsets = [np.arange(count)[::-1], np.arange(rows - min(count, 3), rows)]
        if is_part:  # here a single row that depends on others would give a wrong fit
            subsets += np.array_split(np.arange(rows)[::-1], 2)
        by_row = varies(result) and all(_is_alike(call, values, own, result) for own in subsets)
        if is_part and not by_row and any(map(varies, values)):
            raise JointModelError(
                "this function's value depends on other rows, so it would differ between the "
                "partitions of a Dask frame. Use scale(), center(), ns() or mean(), which see all "
                "of them, or compute the column beforehand."
            )
        if varies(result):
            state["fitted_rows"] = None if by_row else _digest(values)
        else:
            state["value"] = result
    return result


def _call_stateful(call: Callable[..., Any], values: Sequence[Any], rows: int, state: State) -> Any:
    """Call one of formulaic's `stateful_transform`s, and keep what it learns in plain types."""
    learnt = _thawed(state.get("learnt", {}))
    result = call(values, rows, _state=learnt)
    if not state:
        # No digest equals this one, so a release that knows no such state refuses new rows.
        state.update(learnt=_frozen(learnt, rows), fitted_rows="stateful")
    return result


def _frozen(value: Any, rows: int) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        if value.ndim == 0:
            return value.item()
        if len(np.asarray(value)) != rows:
            return {"$numbers": value.tolist()}
    elif isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {key: _frozen(item, rows) for key, item in value.items()}
    elif isinstance(value, list | tuple):
        return [_frozen(item, rows) for item in value]
    elif value is None or isinstance(value, int | float | str):
        return value
    raise JointModelError(
        f"the transform's state holds a {type(value).__name__} that cannot be saved. Keep only "
        "numbers, text, lists and arrays in it, and none with a value for each row."
    )


def _thawed(value: Any) -> Any:
    if not isinstance(value, dict):
        return [_thawed(item) for item in value] if isinstance(value, list) else value
    if value.keys() == {"$numbers"}:
        return np.array(value["$numbers"])
    return {key: _thawed(item) for key, item in value.items()}


def _for_python(value: Any) -> Any:
    """A copy, so that the function cannot change the user's table."""
    if isinstance(value, Basis):
        return value.columns.T.copy()
    return to_series(value).copy() if varies(value) else value


def _call(
    function: Any, keywords: Sequence[str | None], values: Sequence[Any], rows: int, **named: Any
) -> Any:
    by_row = any(map(varies, values))
    pairs = list(zip(keywords, map(_for_python, values), strict=True))
    named |= {keyword: value for keyword, value in pairs if keyword}
    if by_row and getattr(function, "__module__", None) == "math":
        function = np.vectorize(function, otypes=[float])
    elif by_row and isinstance(function, np.vectorize) and function.otypes is None:
        function = _untruncated(function)
    try:
        result = function(*(v for k, v in pairs if k is None), **named)
    except Exception as error:
        raise JointModelError(
            f"the function raised {type(error).__name__}: {error}. It is given whole columns, as "
            "pandas Series; wrap a function of single values as np.vectorize(f, otypes=[float])."
        ) from error
    if type(result).__name__ == "FactorValues":  # formulaic's proxy
        result = result.__wrapped__
    if by_row and isinstance(result, dict) and {np.shape(v) for v in result.values()} == {(rows,)}:
        result = pd.DataFrame(result)
    if by_row and hasattr(result, "__len__") and np.shape(result)[:1] == (rows,):
        if isinstance(result, pd.Series | pd.DataFrame):
            result = result.sort_index()
        if np.ndim(result) == 1:
            return from_series(pd.Series(result))
        table = pd.DataFrame(result)
        return Basis(table.to_numpy(dtype=np.float64).T, tuple(map(str, table.columns)))
    constant = as_constant(result, MAX_STORED_VALUES)
    if constant is ABSENT or constant is None:
        raise JointModelError(
            f"the function returned a {type(result).__name__}, but must return one value for each "
            f"of the {rows:,} rows, or a few constants."
        )
    return constant


def _untruncated(function: Any) -> Any:
    """np.vectorize takes its type from the first row, so a 0 there would round all the others."""

    def call(*args: Any, **kwargs: Any) -> Any:
        result = function(*args, **kwargs)
        if isinstance(result, np.ndarray) and result.dtype.kind in "iub" and not function.signature:
            exact = np.vectorize(function.pyfunc, otypes=[float], excluded=function.excluded)
            values = exact(*args, **kwargs)
            return result if np.array_equal(values, result) else values
        return result

    return call


def _is_alike(call: Callable[..., Any], values: Sequence[Any], subset: Ints, result: Any) -> bool:
    """Whether a subset of the rows, alone, gets the values that it got among all rows."""
    if not len(subset):
        return True
    try:
        alone, wanted = call([take(v, subset) for v in values], len(subset)), take(result, subset)
    except JointModelError:
        return False
    if type(alone) is not type(wanted):  # what is all missing may be of any type
        return varies(alone) and bool(missing(alone).all() and missing(wanted).all())
    a, b = _comparable(alone), _comparable(wanted)
    if a.shape != b.shape:
        return False
    return bool((a == b if a.dtype.kind == "U" else np.isclose(a, b, 1e-10, 0, True)).all())


def _comparable(value: Any) -> Any:
    if isinstance(value, Factor):
        return value.texts("")
    return value.columns if isinstance(value, Basis) else numbers(value)


def _digest(values: Sequence[Any]) -> str:
    digest = hashlib.sha256()
    for value in filter(varies, values):
        digest.update(_comparable(value).tobytes())
    return digest.hexdigest()
