"""Read a linear hypothesis R θ = q from text, a matrix or a mapping."""

from __future__ import annotations

import difflib
import re
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from jmstats.common import limits
from jmstats.common.arrays import Floats
from jmstats.errors import JointModelError
from jmstats.formula.syntax import shortened

_BOUNDARY = r"(?=$|[\s=,+\-−*/()<>!])"
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?" + _BOUNDARY)
_OPERATOR = re.compile(r"==|[=,+\-−*/()]")
_SPELLINGS = {"==": "=", "−": "-"}


@dataclass(frozen=True)
class Restrictions:
    """m linear restrictions on P parameters."""

    matrix: Floats  # (m, P)
    constants: Floats  # (m,)
    labels: tuple[str, ...]  # each row written out


def read_hypothesis(hypothesis: Any, names: Sequence[str]) -> Restrictions:
    """Accept text, a list of texts, `{name: value}`, a matrix R, or a tuple `(R, q)`."""
    matrix: Floats
    if isinstance(hypothesis, str):
        hypothesis = [hypothesis]
    if isinstance(hypothesis, Mapping):
        matrix = np.eye(len(names))[[position_of(name, names) for name in hypothesis]]
        constants = _as_floats(list(hypothesis.values()))
    elif _is_texts(hypothesis):
        _check_count(len(hypothesis))
        found: list[Floats] = []
        for text in hypothesis:
            found += _Parser(text, names).equations()
            _check_count(len(found))
        rows = np.array(found)
        matrix, constants = rows[:, :-1], 0.0 - rows[:, -1]
    elif isinstance(hypothesis, tuple) and len(hypothesis) == 2:
        matrix, constants = _read_matrix(hypothesis[0], names), _as_floats(hypothesis[1]).ravel()
    else:
        matrix, constants = _read_matrix(hypothesis, names), np.zeros(1)

    if len(matrix) == 0:
        raise JointModelError(f"The hypothesis is empty. Give one such as '{names[0]} = 0'.")
    if constants.shape not in ((1,), (len(matrix),)):
        raise JointModelError(
            f"The hypothesis has {len(matrix)} restrictions but {constants.size} constants. "
            "Give one constant for each, or one for all."
        )
    if not (np.isfinite(matrix).all() and np.isfinite(constants).all()):
        raise JointModelError("The hypothesis holds a missing or infinite number. Remove it.")
    empty = np.flatnonzero(~matrix.any(axis=1))
    if empty.size:
        raise JointModelError(
            f"Restriction {empty[0] + 1} of the hypothesis involves no parameter. Remove it."
        )
    constants = np.broadcast_to(constants, len(matrix)).copy()
    labels = tuple(_write_out(*pair, names) for pair in zip(matrix, constants, strict=True))
    return Restrictions(matrix, constants, labels)


def _check_count(count: int) -> None:
    limits.RESTRICTIONS.check(count, "The hypothesis has at least", "Test fewer at a time.")


def position_of(name: object, names: Sequence[str]) -> int:
    """Find a parameter by name."""
    if name not in names:
        raise _unknown_name(str(name), names)
    return names.index(name)


def _unknown_name(name: str, names: Sequence[str]) -> JointModelError:
    close = [known for known in names if known.endswith(f".{name}") or known.startswith(name)]
    close = close[:4] or difflib.get_close_matches(name, names, n=3)
    hint = f" Did you mean {' or '.join(map(repr, close))}?" if close else ""
    return JointModelError(
        f"There is no parameter {name!r}.{hint} Write names exactly as `params` has them."
    )


def _is_texts(value: Any) -> bool:
    if not isinstance(value, list | tuple | pd.Index | pd.Series | np.ndarray):
        return False
    is_flat = getattr(value, "ndim", 1) == 1
    return is_flat and len(value) > 0 and all(isinstance(item, str) for item in value)


def _as_floats(value: Any) -> Floats:
    if isinstance(value, Sized) and getattr(value, "ndim", 1) > 0 and not isinstance(value, str):
        _check_count(len(value))  # before a range or a view is filled in
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise JointModelError(
            "A hypothesis is text such as 'a = b', a list of such texts, a dict of values by "
            "name, a matrix of numbers R, or a tuple (R, q) of numbers."
        ) from None


def _read_matrix(value: Any, names: Sequence[str]) -> Floats:
    if isinstance(value, pd.Series):
        value = value.to_frame().T
    if isinstance(value, pd.DataFrame) and _is_texts(value.columns):
        # Labelled weights go by name, whatever their order.
        return _as_floats(value) @ np.eye(len(names))[[position_of(c, names) for c in value]]
    matrix = np.atleast_2d(_as_floats(value))
    if matrix.ndim != 2 or matrix.shape[1] != len(names):
        raise JointModelError(
            f"The hypothesis matrix has shape {matrix.shape}. It needs a row for each "
            f"restriction and {len(names)} columns, one for each entry of `params`."
        )
    return matrix


def _write_out(row: Floats, constant: float, names: Sequence[str]) -> str:
    text = ""
    for j in sorted(np.flatnonzero(row).tolist(), key=lambda j: row[j] < 0):
        weight = "" if abs(row[j]) == 1 else f"{abs(row[j]):.10g} * "
        text += f" {'-' if row[j] < 0 else '+'} {weight}{names[j]}"
    return f"{'-' if text[1] == '-' else ''}{text[3:]} = {constant:.10g}"


class _Parser:
    """Recursive descent. A linear expression is (P + 1,): the weights, then the constant."""

    def __init__(self, text: str, names: Sequence[str]) -> None:
        limits.CHARACTERS.check(len(text), "The hypothesis has", "Give it as a matrix.")
        self.text, self.names, self.depth = text, names, 0
        # Names hold operators, commas and spaces of their own, so they are matched whole and
        # before anything else, the longest first.
        longest_first = sorted(names, key=len, reverse=True)
        self.name_pattern = re.compile(f"(?:{'|'.join(map(re.escape, longest_first))}){_BOUNDARY}")
        self.tokens: list[tuple[str, Floats | None]] = []
        rest = text.strip()
        while rest:
            source, value = self._first_token(rest)
            self.tokens.append((_SPELLINGS.get(source, source), value))
            rest = rest[len(source) :].lstrip()
        self.tokens.reverse()

    def equations(self) -> list[Floats]:
        """The expressions that the text sets to zero."""
        rows: list[Floats] = []
        while True:
            sides = [self._sum()]
            while self._take("="):
                sides.append(self._sum())
            rows += [a - b for a, b in pairwise(sides)] or sides
            if not self.tokens:
                return rows
            if not self._take(","):
                raise self._error(f"an operator or a comma is missing before {self._next()}")

    def _first_token(self, rest: str) -> tuple[str, Floats | None]:
        value = np.zeros(len(self.names) + 1)
        if found := self.name_pattern.match(rest):
            value[self.names.index(found[0])] = 1
            return found[0], value
        if found := _NUMBER.match(rest):
            value[-1] = float(found[0])
            if np.isinf(value[-1]):
                raise self._error(f"{found[0]} is too large")
            return found[0], value
        if found := _OPERATOR.match(rest):
            return found[0], None
        if rest[0] in "<>!":
            raise self._error("only equalities can be tested, so write '='")
        raise _unknown_name(_leading_word(rest), self.names)

    def _sum(self) -> Floats:
        total = self._product()
        while sign := self._take("+", "-"):
            total = total + self._product() if sign == "+" else total - self._product()
        return total

    def _product(self) -> Floats:
        left = self._factor()
        while operator := self._take("*", "/"):
            right = self._factor()
            if operator == "*" and right[:-1].any():
                left, right = right, left
            if right[:-1].any():
                raise self._error("it is not linear; multiply and divide by numbers only")
            if operator == "/" and right[-1] == 0:
                raise self._error("it divides by zero")
            left = left * right[-1] if operator == "*" else left / right[-1]
        return left

    def _factor(self) -> Floats:
        self.depth += 1
        limits.BRACKETS.check(self.depth, "The hypothesis has at least", "Multiply it out.")
        value = self._operand()
        self.depth -= 1
        return value

    def _operand(self) -> Floats:
        if sign := self._take("+", "-"):
            return self._factor() if sign == "+" else -self._factor()
        if self._take("("):
            inner = self._sum()
            if not self._take(")"):
                raise self._error(f"')' is missing before {self._next()}")
            return inner
        value = self.tokens[-1][1] if self.tokens else None
        if value is None:
            raise self._error(f"a parameter or a number is missing before {self._next()}")
        self.tokens.pop()
        return value

    def _take(self, *operators: str) -> str | None:
        if self.tokens and self.tokens[-1][1] is None and self.tokens[-1][0] in operators:
            return self.tokens.pop()[0]
        return None

    def _next(self) -> str:
        return repr(self.tokens[-1][0]) if self.tokens else "the end"

    def _error(self, problem: str) -> JointModelError:
        return JointModelError(f"Cannot read the hypothesis {shortened(self.text)!r}: {problem}.")


def _leading_word(text: str) -> str:
    """What was meant as a name: the text up to the first operator outside brackets."""
    depth = 0
    for i, character in enumerate(text):
        depth += (character in "([") - (character in ")]")
        if depth < 0 or (depth == 0 and character in " =,+-*/"):
            return text[: max(i, 1)]
    return text
