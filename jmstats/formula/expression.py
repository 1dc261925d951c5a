"""One column computed from a table: a response, an argument of Surv(), a stratum, an offset."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from jmstats.errors import JointModelError
from jmstats.formula.interpreter import Interpreter
from jmstats.formula.memory import Memory, require
from jmstats.formula.plain import reading
from jmstats.formula.scope import Scope
from jmstats.formula.syntax import names_used, parse
from jmstats.formula.values import Basis, Factor, to_series, varies


@dataclass(frozen=True)
class Expression:
    """An expression, with whatever it learnt from the fitted rows."""

    text: str
    memory: Memory

    @classmethod
    def fit(cls, text: str, frame: pd.DataFrame, scope: Scope) -> tuple[Expression, pd.Series[Any]]:
        """Learn from `frame`, and return the values on it."""
        interpreter = Interpreter(frame, scope)
        return cls(text, interpreter.memory), _values(text, interpreter)

    def evaluate(self, frame: pd.DataFrame, scope: Scope) -> pd.Series[Any]:
        """The values on new rows, missing ones included."""
        return _values(self.text, Interpreter(frame, scope, self.memory))

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns of the data that it reads."""
        return tuple(self.memory.columns)

    def to_dict(self) -> dict[str, Any]:
        return {"text": self.text, "memory": self.memory.to_dict()}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Expression:
        with reading("expression"):
            node = parse(saved["text"]).ungrouped()
            memory = Memory.from_dict(saved["memory"], [node])
            require(node.kind == "name" or "any" not in memory.columns.values(), "columns")
            return cls(saved["text"], memory)


def _values(text: str, interpreter: Interpreter) -> pd.Series[Any]:
    node, frame = parse(text).ungrouped(), interpreter.frame
    if node.kind == "name" and node.value in frame.columns:
        column = frame[node.value]
        # A plain column is passed on as it is; the caller knows what kind it needs.
        if isinstance(column, pd.Series) and interpreter.learning:
            interpreter.memory.columns[node.value] = "any"
            interpreter.scope.usage.columns.add(node.value)
        if isinstance(column, pd.Series) and node.value in interpreter.memory.columns:
            return column
    value = interpreter.variable(node)
    if isinstance(value, Basis):
        if len(value.columns) > 1:
            raise JointModelError(f"`{text}` has {len(value.columns)} columns, but must have one.")
        value = value.columns[0]
    if varies(value):
        series = to_series(value)
        series.index = frame.index
        if isinstance(value, Factor) and value.vouched:
            series.attrs["vouched"] = True  # for the readers of strata
        return series
    # A typed constant is meant, as in Surv(0, time, status). A stray variable is not.
    if names_used(text) or not isinstance(value, int | float | str):
        raise interpreter.not_by_row(node, value)
    return pd.Series(value, index=frame.index)
