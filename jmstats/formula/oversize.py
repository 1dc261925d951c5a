"""Tell that a design would be too large, before its columns are computed."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jmstats.common.arrays import Ints
from jmstats.common.limits import BASIS_COLUMNS, MAX_COLUMNS, check_size
from jmstats.errors import JointModelError
from jmstats.formula.scope import Scope
from jmstats.formula.suspects import refuse_quantities
from jmstats.formula.syntax import Node
from jmstats.formula.transform import Transform
from jmstats.formula.values import Basis, Factor, from_series, missing, refuse_numbers_as_text, take


def least_columns(node: Node, scope: Scope) -> int:
    """The columns that a variable's text promises, which can be counted without computing them."""
    is_basis = node.is_call("cbind", "poly", "ns", "bs", "cr", "cs", "cc")
    if not is_basis or not isinstance(scope.function(node.value), Transform):
        return 1
    if node.value == "cbind":
        return sum(least_columns(argument, scope) for argument in node.args)
    given = dict(zip(node.keywords[1:], node.args[1:], strict=True))
    by_position = node.args[1] if node.keywords[:2] == (None, None) else node
    size = given.get("degree" if node.value == "poly" else "df", by_position).value
    if "knots" in given or not isinstance(size, int) or size > BASIS_COLUMNS.most:
        return 1
    return max(size - 1, 1)  # an intercept may replace one


def refuse_countless_levels(node: Node, frame: pd.DataFrame) -> None:
    """Refuse an id or a measurement as a factor from a sample, as naming its levels takes long."""
    declared = node.is_call("factor", "as.factor", "C") and len(node.args) == 1
    source = node.args[0] if declared else node
    column = frame.get(source.value) if source.kind == "name" else None
    if not isinstance(column, pd.Series) or column.dtype.kind not in ("fiuO" if declared else "O"):
        return
    sample = column.iloc[:: len(frame) // (5 * MAX_COLUMNS)]
    if sample.nunique() <= MAX_COLUMNS + 1:
        return
    if not declared:
        try:
            if not isinstance(value := from_series(sample, source.value), Factor):
                return
            refuse_numbers_as_text(value)
            refuse_quantities(value)
        except JointModelError:
            return  # that is the first cause, and the whole column has the examples for it
    count = int(column.nunique())
    check_size(count - 1, len(frame), levels_remedy(count, node.label))


def changes(value: Any, subject: Ints) -> bool:
    """Whether a variable takes two values within some subject."""
    rows = (subject >= 0) & ~missing(value)
    value, subject = take(value, rows), subject[rows]
    if isinstance(value, Factor | Basis):
        value = value.codes if isinstance(value, Factor) else value.columns
    last = np.zeros(subject.max(initial=0) + 1, value.dtype)
    for column in np.atleast_2d(value):
        last[subject] = column
        if (last[subject] != column).any():
            return True
    return False


def levels_remedy(count: int, name: str) -> str:
    return (
        f"`{name}` has {count:,} levels: merge some, or use it as a number or, in a hazard, in "
        "strata(). The subject's id belongs only after the bar of random."
    )
