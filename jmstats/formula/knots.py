"""Find the values of a column at which a term is not smooth."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np

from jmstats.common import limits
from jmstats.formula.interpreter import Interpreter
from jmstats.formula.syntax import COMPARISONS, Node, shortened
from jmstats.formula.transform import Transform

_INVERSES: dict[str, Any] = {
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda y: np.power(10.0, y),
    "log1p": np.expm1,
    "exp": np.log,
    "expm1": np.log1p,
    "sqrt": lambda y: np.square(y) if y >= 0 else math.nan,
}
_EXTREMES = ("pmax", "pmin", "maximum", "minimum", "fmax", "fmin", "clip")
_Line = tuple[str | None, float, float]  # a column (None for a constant), slope and intercept


def find_knots(variables: list[Node], interpreter: Interpreter) -> dict[str, list[float]]:
    """For each column, the sorted knots and thresholds that can be told from the formula."""
    finder = _Finder(interpreter)
    found: dict[str, set[float]] = {}
    for variable in variables:
        if variable.args:
            with np.errstate(all="ignore"):
                for column, point in finder.kinks(variable):
                    if math.isfinite(point):
                        found.setdefault(column, set()).add(float(point) + 0.0)
    return {column: sorted(points) for column, points in found.items()}


class _Finder:
    def __init__(self, interpreter: Interpreter) -> None:
        self.constants, self.scope = interpreter.constants, interpreter.scope
        self.memory = interpreter.memory
        self.steps = 0
        self.lines: dict[Node, _Line | None] = {}

    def step(self, node: Node) -> None:
        """Count the work, which doubles with each abs() or square inside another."""
        self.steps += 1
        subject = f"Around `{shortened(node.text)}`, the formula has at least"
        limits.THRESHOLDS.check(self.steps, subject, limits.PRECOMPUTE)

    def function(self, node: Node) -> str | None:
        """The name of the package's function that a node calls, without any `np.`."""
        if node.kind != "call" or not isinstance(self.scope.function(node.value), Transform):
            return None
        return str(node.value).removeprefix("base::").removeprefix("np.").removeprefix("numpy.")

    def subject(self, node: Node) -> Node:
        return next(argument for argument in node.args if argument not in self.constants)

    def number(self, node: Node) -> Any:
        value = self.constants.get(node)
        return np.float64(value) if isinstance(value, int | float) else None

    def kinks(self, node: Node) -> Iterator[tuple[str, float]]:
        if node in self.constants:
            return
        name = self.function(node)
        for argument in node.args[:1] if name == "C" else node.args:
            yield from self.kinks(argument)
        if name in ("ns", "bs", "cr", "cs", "cc", "cut"):
            state = self.memory.states[node.text]
            for key in ("knots", "boundary", "breaks"):
                for point in state.get(key, ()):
                    yield from self.solve(self.subject(node), point)
        elif name in ("abs", "absolute", "sign"):
            yield from self.solve(node.args[0], 0.0)
        elif name in _EXTREMES or name == "between" or node.is_operator(*COMPARISONS):
            pairs = zip(node.keywords or (None, None), node.args, strict=True)
            sides = [argument for keyword, argument in pairs if keyword != "na.rm"]
            for left, right in combinations(sides, 2):
                self.step(node)
                yield from self.crossing(left, right)

    def crossing(self, left: Node, right: Node) -> Iterator[tuple[str, float]]:
        for side, other in ((left, right), (right, left)):
            if (target := self.number(other)) is not None:
                yield from self.solve(side, target)
                return
        a, b = self.line(left), self.line(right)
        if a and b and a[0] is not None and a[0] == b[0] and a[1] != b[1]:
            yield a[0], (b[2] - a[2]) / (a[1] - b[1])

    def solve(self, node: Node, target: float) -> Iterator[tuple[str, float]]:
        """The values of a column at which `node` equals `target`."""
        self.step(node)
        if node in self.constants:
            return
        name = self.function(node)
        if line := self.line(node):
            if line[0] is not None and line[1]:
                yield line[0], (target - line[2]) / line[1]
        elif node.kind == "group" or name in ("I", "identity"):
            yield from self.solve(node.args[0], target)
        elif name in _INVERSES and len(node.args) == 1:
            yield from self.solve(node.args[0], _INVERSES[name](target))
        elif name in ("scale", "center", "standardize"):
            state = self.memory.states[node.text]
            yield from self.solve(self.subject(node), target * state["scale"] + state["center"])
        elif name in ("abs", "absolute") and target >= 0:
            yield from self.solve(node.args[0], target)
            yield from self.solve(node.args[0], -target)
        elif name in _EXTREMES:
            for argument in node.args:
                yield from self.solve(argument, target)
        elif node.is_operator("-") and len(node.args) == 1:
            yield from self.solve(node.args[0], -target)
        elif node.is_operator("+", "-", "*", "/", "^") and len(node.args) == 2:
            yield from self.undo(node, np.float64(target))

    def undo(self, node: Node, y: Any) -> Iterator[tuple[str, float]]:
        left, right = node.args
        if (k := self.number(right)) is not None:
            root = np.sign(y) * abs(y) ** (1 / k) if k % 2 == 1 else y ** (1 / k)
            undone = {"+": y - k, "-": y + k, "*": y / k, "/": y * k, "^": root}
            yield from self.solve(left, undone[node.value])
            if node.value == "^" and k % 2 == 0:
                yield from self.solve(left, -root)
        elif (k := self.number(left)) is not None:
            undone = {"+": y - k, "-": k - y, "*": y / k, "/": k / y, "^": np.log(y) / np.log(k)}
            yield from self.solve(right, undone[node.value])

    def line(self, node: Node) -> _Line | None:
        """The node as slope * column + intercept, if it is one."""
        if node not in self.lines:
            self.lines[node] = self.find_line(node)
        return self.lines[node]

    def find_line(self, node: Node) -> _Line | None:
        if (value := self.number(node)) is not None:
            return None, 0.0, value
        if node.kind == "name":
            numeric = self.memory.columns.get(node.value) == "numeric"
            return (node.value, 1.0, 0.0) if numeric else None
        if node.kind == "group":
            return self.line(node.args[0])
        if not node.is_operator("+", "-", "*", "/"):
            return None
        a = self.line(node.args[0]) if len(node.args) == 2 else (None, 0.0, 0.0)
        b = self.line(node.args[-1])
        if a is None or b is None or (a[0] and b[0] and a[0] != b[0]):
            return None
        column = a[0] or b[0]
        if node.value in "+-":
            sign = 1 if node.value == "+" else -1
            return column, a[1] + sign * b[1], a[2] + sign * b[2]
        if node.value == "*" and not (a[0] and b[0]):
            return column, a[1] * b[2] + b[1] * a[2], a[2] * b[2]
        return (column, a[1] / b[2], a[2] / b[2]) if node.value == "/" and not b[0] else None
