"""Find columns on which an expression has given values: `bili`, for values of `log(bili)`."""

from __future__ import annotations

from collections.abc import Callable, Container, Sequence
from contextlib import suppress
from itertools import islice, product
from typing import Any

import numpy as np
import pandas as pd

from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.errors import JointModelError, holding_warnings
from jmstats.formula.expression import Expression
from jmstats.formula.scope import Scope
from jmstats.formula.syntax import parse

_STARTS = 1.0, 0.5, 2.0, 10.0, 1e3, 1e6, -0.5, -2.0, -1e3
_LARGEST, _LEAST_INTEGER = 1e300, np.iinfo(np.int64).min
_TOLERANCE = 1e-10
_MOST_TRIED = 5000


def solved_for(expression: Expression, kept: Container[str]) -> str:
    """The column to write: the first that it reads, of those that need not be `kept` if any."""
    if not expression.variables:
        raise _no_inverse(expression)
    return min(expression.variables, key=kept.__contains__)


def is_plain(expression: Expression) -> bool:
    return parse(expression.text).ungrouped().kind == "name"


def _no_inverse(expression: Expression) -> JointModelError:
    return JointModelError(
        f"No values of the columns in `{expression.text}` were found that give the simulated ones. "
        "Compute it as a column beforehand, and fit the model to that."
    )


def evaluated(expression: Expression, frame: pd.DataFrame, scope: Scope) -> pd.Series:
    """Quietly, since a search tries values that no data would have."""
    with holding_warnings(), np.errstate(all="ignore"):
        return expression.evaluate(frame, scope)


def solve(
    expression: Expression, name: str, frame: pd.DataFrame, scope: Scope, wanted: Floats
) -> tuple[Floats, Bools]:
    """Values (N,) of the column `name`, and a mark where they only come nearest to the `wanted`.

    Bisection needs no rule for each function, and so serves the user's own too. Over the floats'
    bit patterns it takes 64 steps. NaN stays NaN.
    """
    if is_plain(expression):
        return wanted, np.zeros(len(wanted), bool)
    others = frame[[own for own in expression.variables if own != name and own in frame]]

    def at(x: Floats) -> Floats:
        return evaluated(expression, others.assign(**{name: x}), scope).to_numpy(
            float, na_value=np.nan
        )

    start, slope = np.full((2, len(wanted)), np.nan)
    is_wanted = ~np.isnan(wanted)
    with np.errstate(all="ignore"):
        for x in _STARTS:
            if not (is_open := is_wanted & np.isnan(start)).any():
                break
            with suppress(JointModelError):
                here = np.full(len(wanted), x)
                rise = at(here + 1e-4 * abs(x)) - at(here)
                is_open &= np.isfinite(rise) & (rise != 0)
                start[is_open], slope[is_open] = x, np.sign(rise[is_open])
        if np.isnan(start[is_wanted]).any():
            raise _no_inverse(expression)
        start = np.nan_to_num(start, nan=1.0)
        side = np.sign(wanted - at(start))
        far = np.nan_to_num(side * slope) * _LARGEST
        # On the side of 0 where it starts, a function such as x^2 or 1/x is still monotone.
        found, gap = _bisect(at, wanted, side, start, np.where(far * start < 0, 0.0, far))
        allowed = _TOLERANCE * (1 + np.abs(wanted))
        if (gap > allowed).any():
            beyond, other = _bisect(at, wanted, side, start, far)
            found, gap = np.where(other < gap, beyond, found), np.fmin(gap, other)
    return np.where(is_wanted, found, np.nan), gap > allowed


def _bisect(
    at: Callable[[Floats], Floats], wanted: Floats, side: Floats, near: Floats, far: Floats
) -> tuple[Floats, Floats]:
    """The best points and their errors. Where the function is undefined counts as too far."""
    short, beyond = _in_order(near.view(np.int64)), _in_order(far.view(np.int64))
    for _ in range(64):
        middle = short // 2 + beyond // 2 + (short & beyond & 1)
        is_short = (wanted - at(_in_order(middle).view(float))) * side > 0
        short, beyond = np.where(is_short, middle, short), np.where(is_short, beyond, middle)
    ends = [_in_order(own).view(float) for own in (short, beyond)]
    first, second = (np.abs(at(end) - wanted) for end in ends)
    return np.where(second <= first, ends[1], ends[0]), np.fmin(first, second)


def _in_order(bits: Ints) -> Any:
    """Map the bits of floats to integers in the same order, or back."""
    return np.where(bits < 0, _LEAST_INTEGER - np.minimum(bits, 0), bits)


def rows_for_labels(
    expression: Expression, labels: Sequence[Any], examples: pd.DataFrame | None, scope: Scope
) -> pd.DataFrame:
    """A row of its columns for each of the `labels`: one of the `examples`, or else a guess."""
    names = list(expression.variables)
    if is_plain(expression) and names:
        is_text = any(isinstance(label, str) for label in labels)
        return pd.DataFrame({names[0]: pd.Categorical(labels, labels, True) if is_text else labels})
    found: dict[Any, pd.DataFrame] = {}
    for tried in _guesses(expression, labels, examples):
        with suppress(JointModelError):
            values = evaluated(expression, tried, scope).dropna().drop_duplicates()
            found = {value: tried.loc[[row]] for row, value in values.items()} | found
        if all(label in found for label in labels):
            return pd.concat([found[label] for label in labels], ignore_index=True)
    raise _no_inverse(expression)


def _guesses(expression: Expression, labels: Sequence[Any], examples: pd.DataFrame | None) -> Any:
    names = list(expression.variables)
    if examples is not None and set(names) <= set(examples.columns):
        yield examples[names].dropna().drop_duplicates().reset_index(drop=True)
    typed = [*parse(expression.text).values("literal"), *labels]
    numbers = [x for x in typed if isinstance(x, int | float) and np.isfinite(x)]
    near = [x + step for step in (0, -1, 1) for x in (0, 1, *numbers)]
    texts = [*(x for x in typed if isinstance(x, str)), "other"]
    by_kind: dict[str, list[Any]] = {"categorical": texts, "logical": [False, True]}
    kinds = [by_kind.get(expression.memory.columns[name], near) for name in names]
    # A row at a time, since a value that the fit never saw may be refused.
    for row in islice(product(*(dict.fromkeys(own) for own in kinds)), _MOST_TRIED):
        yield pd.DataFrame([row], columns=names)
