"""Evaluate a tree on a table, learning from the fitted rows or replaying on new ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jmstats.common import limits
from jmstats.common.wording import listed, suggest
from jmstats.errors import JointModelError, warn
from jmstats.formula import operators, suspects
from jmstats.formula.contrasts import Coding, read_coding
from jmstats.formula.foreign import call_foreign
from jmstats.formula.functions import NUMPY, TRANSFORMS
from jmstats.formula.labels import without_sas_zero
from jmstats.formula.memory import Memory
from jmstats.formula.observed import Learning
from jmstats.formula.scope import ABSENT, VECTORS, Scope, as_constant
from jmstats.formula.syntax import Node, contrast_argument, shortened
from jmstats.formula.transform import State, Transform
from jmstats.formula.values import Factor, Logical, from_series, is_na, kind_of, missing, varies

Result = TypeVar("Result")
# A vector given for one of these is a list of constants, even if it is as long as the table.
_CONSTANT_PARAMETERS = ("knots", "boundary_knots", "breaks", "levels", "labels", "probs")
_EQUALITIES = ("==", "!=", "%in%")
_TO_NUMBERS = [TRANSFORMS[name] for name in ("as.numeric", "as.double", "as.integer")]


class Interpreter:
    """One pass over one table.

    With no `memory` the pass learns one. `same_rows` replays on the table that was fitted, the
    only one that a caller's per-row vector belongs to. With `verbatim`, no labels are merged.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        scope: Scope,
        memory: Memory | None = None,
        same_rows: bool = False,
        verbatim: bool = False,
    ) -> None:
        self.frame, self.scope, self.rows = frame, scope, len(frame)
        self.learning, self.verbatim = memory is None, verbatim
        self.same_rows = same_rows or self.learning
        self.memory = Memory() if memory is None else memory
        self.constants: dict[Node, Any] = {}  # the value of each node that is a constant
        self._columns: dict[str, Any] = {}
        self._held = 0  # the values in the constants that were computed
        self._summaries = 0  # how many enclose the node being evaluated
        self._comparisons: list[tuple[Node, Any, Any]] = []  # of the term being evaluated

    def variable(self, node: Node) -> Any:
        """The value of a whole term, response or argument of Surv()."""
        if node.kind == "name":
            return self._value(node)
        try:
            with np.errstate(all="ignore"):
                value = self._value(node)
        except RecursionError:
            raise JointModelError(f"`{node.text[:60]}...` is too long. Compute it first.") from None
        self._check_comparisons()
        if (self.learning or self.scope.whole is not None) and varies(value):
            self._warn_if_undefined(node, value)
        return value

    def not_by_row(self, node: Node, value: Any) -> JointModelError:
        """The error for a constant where a column is needed."""
        outside = [name for name in node.values("name") if name not in self.memory.columns]
        size = f"{len(value):,} values" if isinstance(value, list) else "a single value"
        source = ""
        if outside:
            hint = suggest(outside[0], self.frame.columns)
            source = f" `{outside[0]}` is a variable outside the data, not a column.{hint}"
            if self.scope.whole is not None:
                source += " With Dask frames, it must be a column."
        return JointModelError(
            f"`{node.text}` has {size}, but needs one for each of the {self.rows:,} rows.{source}"
        )

    def _value(self, node: Node, constant: bool = False) -> Any:
        if node.kind == "literal":
            value = node.value
        elif node.kind == "name":
            value = self._name(node.value, constant)
        elif node.kind == "group":
            value = self._value(node.args[0], constant)
        elif node.kind == "operator":
            value = self._operator(node, constant)
        else:
            value = self._call(node, constant)
        if not varies(value):
            self.constants[node] = value
            if isinstance(value, list) and node.kind in ("operator", "call"):
                self._held += len(value)
                limits.HELD.check(self._held, "The formula's constants have at least", "Use fewer.")
        return value

    def _name(self, name: str, constant: bool) -> Any:
        if name in self._columns:
            return self._columns[name]
        memory = self.memory
        # A name keeps the source that it had in the fit, whatever columns new data has.
        if name in self.frame.columns and (
            self.learning or name in memory.columns or name in memory.vectors
        ):
            return self._column(name)
        if name in memory.columns or (name in memory.vectors and not self.same_rows):
            raise JointModelError(
                f"The data has no column `{name}`, which the fit used."
                f"{suggest(name, self.frame.columns)} Add it to the table."
            )
        found = self.scope.variable(name)
        vector = isinstance(found, VECTORS) and getattr(found, "ndim", 1) == 1
        vector = vector and self.scope.whole is None  # it could match only some rows by chance
        by_row = vector and (name in memory.vectors or (self.learning and len(found) == self.rows))
        if by_row and not constant:
            return self._vector(name, found)
        if found is ABSENT:
            raise JointModelError(
                f"`{name}` is not a column of the data.{suggest(name, self.frame.columns)} "
                f"The columns are {listed(self.frame.columns, 20)}."
            )
        if by_row:
            self.scope.usage.by_row.add(name)
        # A summary is remembered, so what it summarised need not be kept.
        (self.scope.usage.spent if self._summaries else self.scope.usage.constants).add(name)
        plain = as_constant(found)
        if isinstance(plain, list) and len(plain) == 1:
            return plain[0]
        return _Opaque(name, found) if plain is ABSENT else plain

    def _vector(self, name: str, found: Any) -> Any:
        if isinstance(found, set | frozenset) or len(found) != self.rows:
            raise JointModelError(f"`{name}` must have one value a row. Add it to the table.")
        value = self._columns[name] = from_series(without_sas_zero(pd.Series(found)), name)
        self.memory.vectors[name] = kind_of(value)
        self.scope.usage.by_row.add(name)
        return value

    def _column(self, name: str) -> Any:
        series = self.frame[name]
        if isinstance(series, pd.DataFrame):
            raise JointModelError(f"The data has several columns called `{name}`. Keep one.")
        value = from_series(series, name, self.verbatim)
        kind = kind_of(value)
        if self.learning:
            self.memory.columns[name] = kind
            self.scope.usage.columns.add(name)
        elif kind != (fitted := self.memory.columns.get(name) or self.memory.vectors[name]):
            if not missing(value).all():
                raise JointModelError(
                    f"The column `{name}` was {fitted} in the fit, but is {kind} here "
                    f"({listed(series.dropna().unique().tolist(), 5)}). Give it the type that it "
                    "had in the fit."
                )
            value = _all_missing(fitted, self.rows)
        self._columns[name] = value
        return value

    def _operator(self, node: Node, constant: bool) -> Any:
        operands = [
            self._value(operand, constant or (i == 1 and node.value == "%in%"))
            for i, operand in enumerate(node.args)
        ]
        if len(operands) == 1:
            return self._apply(node, operands, lambda _: operators.unary(node.value, operands[0]))
        left, right = operands
        result = self._apply(node, operands, partial(operators.binary, node.value, left, right))
        if node.value in _EQUALITIES:
            self._comparisons.append((node, left, right))
        elif self.learning and node.value in ("<", "<=", ">", ">="):
            for operand in operands:
                consequence = f"`{node.text}` compares the positions of its levels"
                if not suspects.warn_of_labelled_numbers(operand, consequence):
                    suspects.warn_of_stray_levels(operand, node.text)
        return result

    def _check_comparisons(self) -> None:
        """Check a term's comparisons together: `x == 'a' | x == 'A'` misses neither spelling."""
        comparisons, self._comparisons = self._comparisons, []
        if self.same_rows and not self.learning:
            return
        for node, left, right in comparisons:
            excused = list(self.memory.states.get(node.text, {}).get("doubted", ()))
            for _, *operands in comparisons:
                if _sources(*operands) == _sources(left, right):
                    constants = (operand for operand in operands if not varies(operand))
                    excused += [x for c in constants for x in operators.as_levels(c).labels]
            doubted = suspects.check_comparison(node.text, left, right, excused, self.learning)
            if doubted and self.learning:  # so that reading these rows again repeats no warning
                self.memory.states[node.text] = {"doubted": doubted}

    def _call(self, node: Node, constant: bool) -> Any:
        if not self.learning and "value" in self.memory.states.get(node.text, ()):
            return self.memory.states[node.text]["value"]
        function = self.scope.function(node.value)
        if not isinstance(function, Transform):
            values = [self._value(argument) for argument in node.args]
            given = [v.value if isinstance(v, _Opaque) else v for v in values]
            step = partial(
                call_foreign,
                function,
                node.keywords,
                given,
                self.rows,
                self.scope.whole is not None,
            )
            return self._apply(node, [], step)
        needs_state = function.summary or function.stateful
        if needs_state and not self.learning and node.text not in self.memory.states:
            raise _forgotten(node)
        # The names in c(low = 1, high = 2) are only labels.
        keywords = [None] * len(node.args) if function is TRANSFORMS["c"] else node.keywords
        names = self._apply(node, [], lambda _: function.match(keywords))
        coding = contrast_argument(node)
        constant = (constant and not function.summary) or function is TRANSFORMS["c"]
        self._summaries += function.summary
        values = [
            self._coding(argument)
            if argument is coding
            else self._value(argument, constant or name in _CONSTANT_PARAMETERS)
            for name, argument in zip(names, node.args, strict=True)
        ]
        self._summaries -= function.summary
        step = partial(function, names, values)
        if function.observes:
            observed = [a for a, name in zip(node.args, names, strict=True) if name in (None, "x")]
            step = partial(self._observing, node, observed, step)
        result = self._apply(node, values, step)
        if needs_state and self.learning:
            self.memory.states.setdefault(node.text, {})
        if function is NUMPY["isin"]:
            self._comparisons.append((node, values[0], values[1]))
        elif function is TRANSFORMS["is.na"]:
            self._comparisons.append((node, values[0], []))
        elif self.learning and function in _TO_NUMBERS:
            suspects.warn_of_positions(values[0], node.text)
        elif self.learning and function in (TRANSFORMS["interaction"], TRANSFORMS["hashed"]):
            for argument, name, value in zip(node.args, names, values, strict=True):
                if name in (None, "x"):
                    suspects.warn_of_stray_levels(value, argument.text, suspects.literals(node))
        return result

    def _observing(
        self, node: Node, observed: list[Node], step: Callable[[State], Any], state: State
    ) -> Any:
        """Run a transform that learns from all the rows, which may be more than are at hand."""
        learning, whole = Learning(state), self.scope.whole
        if whole and self.learning:
            learning.update(whole.states.get(node.text, ()))
        columns = [argument for argument in observed if argument not in self.constants]
        if whole and whole.observe and columns:
            constants = [self.constants[a] for a in observed if a in self.constants]
            learning.whole = cache(partial(whole.observe, columns, constants, self.memory))
        result = step(learning)
        if whole and learning.whole:
            whole.states[node.text] = dict(learning)
        state.update(learning)
        return result

    def _coding(self, node: Node) -> Coding:
        values = [self._value(argument, True) for argument in node.args]
        return self._apply(node, values, lambda _: read_coding(node.value, node.keywords, values))

    def _apply(self, node: Node, operands: list[Any], step: Callable[[State], Result]) -> Result:
        """Run one step with its state, and say where any error arose."""
        for operand in operands:
            if isinstance(operand, _Opaque):
                raise JointModelError(
                    f"In `{node.text}`, `{operand.name}` is not a column of the data, but a "
                    f"{type(operand.value).__name__}.{suggest(operand.name, self.frame.columns)}"
                )
        state = dict(self.memory.states.get(node.text, ()))
        try:
            result = step(state)
        except JointModelError as error:
            raise JointModelError(f"In `{shortened(node.text)}`, {error}") from error.__cause__
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:
            raise JointModelError(
                f"Cannot evaluate `{node.text}` ({error}). Check its arguments."
            ) from error
        if state and self.learning:
            self.memory.states[node.text] = state
        elif state.keys() - self.memory.states.get(node.text, {}).keys():
            raise _forgotten(node)  # it would have learnt from the new rows
        return result

    def _warn_if_undefined(self, node: Node, value: Any) -> None:
        """The log of a negative number must not pass for a value that was never measured."""
        undefined = missing(value)
        if any(is_na(self.constants.get(n)) for n in node.walk()):
            return
        names = [name for name in node.values("name") if name in self._columns]
        for name in names if undefined.any() else ():
            undefined = undefined & ~missing(self._columns[name])
        if undefined.any():
            row, count = int(np.argmax(undefined)), int(np.count_nonzero(undefined))
            columns = [name for name in names if name in self.memory.columns]
            shown = ", ".join(f"{name} = {self.frame[name].iloc[row]}" for name in columns)
            if self.scope.whole is None:
                warn_of_undefined(node.text, count, shown)
            else:
                self.scope.whole.undefined.setdefault(node.text, (count, shown))


def warn_of_undefined(text: str, count: int, example: str) -> None:
    warn(
        f"`{text}` is undefined on {count:,} rows whose data is present"
        f"{f' (for example {example})' if example else ''}. They count as missing."
    )


@dataclass(frozen=True)
class _Opaque:
    """An object of the caller's that only the caller's own functions can use."""

    name: str
    value: Any


def _forgotten(node: Node) -> JointModelError:
    return JointModelError(
        f"The saved fit is damaged: it lacks what `{node.text}` learnt. Save it again."
    )


def _sources(*operands: Any) -> list[str | None]:
    return [operand.column for operand in operands if isinstance(operand, Factor)]


def _all_missing(kind: str, rows: int) -> Any:
    if kind == "categorical":
        return Factor(np.full(rows, -1), (), text=True)
    blank = np.full(rows, np.nan)
    return Logical(blank) if kind == "logical" else blank
