"""A right side and a table to R's model matrix."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.common.limits import (
    CHANGING_COLUMNS,
    COLUMNS,
    HAZARD_COLUMNS,
    MAX_COLUMNS,
    Limit,
    check_size,
)
from jmstats.common.wording import listed
from jmstats.errors import JointModelError
from jmstats.formula.contrasts import SCHEMES, coding_matrix
from jmstats.formula.interpreter import Interpreter
from jmstats.formula.knots import find_knots
from jmstats.formula.labels import standard_forms
from jmstats.formula.memory import Memory, is_numbers, is_texts, require
from jmstats.formula.oversize import changes, least_columns, levels_remedy, refuse_countless_levels
from jmstats.formula.plain import reading
from jmstats.formula.scope import Scope
from jmstats.formula.suspects import check_term
from jmstats.formula.terms import Terms, expand
from jmstats.formula.values import (
    Basis,
    Factor,
    Logical,
    as_factor,
    missing,
    refuse_numbers_as_text,
    take,
    varies,
)

_FEWER_TERMS = "Use fewer terms."


@dataclass(frozen=True)
class Shape:
    """How one variable of the formula spreads over columns."""

    kind: str  # "number", "basis", "factor", or "unused" if all its terms were subtracted
    names: tuple[str, ...] = ()  # of a basis' columns, or a factor's levels
    contrast: str = "treatment"
    base: str | None = None  # of a basis that sums to 1, the column that an intercept replaces

    @property
    def spans_intercept(self) -> bool:
        return self.kind == "factor" or (self.kind == "basis" and self.base is not None)

    def to_dict(self) -> dict[str, Any]:
        saved = {**vars(self), "names": list(self.names)}
        if self.kind == "basis" and self.spans_intercept:
            # A reader that knows no such basis counts a factor's columns alike, so it can load it.
            saved |= {"kind": "factor", "contrast": "basis"}
        return saved

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Shape:
        if (saved["kind"], saved["contrast"]) == ("factor", "basis"):
            saved = {**saved, "kind": "basis", "contrast": "treatment"}
        require(is_texts(saved["names"]), "levels")
        shape = cls(saved["kind"], tuple(saved["names"]), saved["contrast"], saved["base"])
        least = {"number": 0, "unused": 0, "basis": 1, "factor": 2}[shape.kind]
        require(len(shape.names) >= least and (least or not shape.names), "levels")
        require(shape.contrast.split(" ")[0] in SCHEMES, "contrasts")
        require(shape.base in (None, *shape.names), "levels")
        return shape

    def without_rows(self) -> Any:
        """A value of this shape."""
        if self.kind == "factor":
            return Factor(np.empty(0, np.intp), self.names)
        if self.kind == "basis":
            return Basis(np.empty((len(self.names), 0)), self.names)
        return np.empty(0)


@dataclass(frozen=True)
class Design:
    """A right side, with the levels, knots and scales of the rows that it was fitted to.

    Matrices are float64 of shape (columns, rows). A missing value gives NaN; no row is dropped.
    """

    rhs: str
    intercept: bool  # False: coded as with an intercept, which is then left out
    memory: Memory
    shapes: tuple[Shape, ...]  # one for each variable of the formula
    thresholds: dict[str, list[float]]
    labels: tuple[str, ...] = ()
    terms: tuple[str, ...] = ()  # the term of each column

    @classmethod
    def fit(
        cls,
        rhs: str,
        frame: pd.DataFrame,
        scope: Scope,
        *,
        intercept: bool = True,
        limit: Limit | None = None,
        subject: Ints | None = None,
    ) -> tuple[Design, Floats]:
        """Learn from all rows of `frame`, and return the matrix on them.

        `limit` is on the columns. Without an intercept, it is by default that of a hazard. With
        each row's `subject` (or -1), the columns that change within subjects are limited too.
        """
        terms = expand(rhs)
        limit = limit or (None if intercept else HAZARD_COLUMNS)
        least = [least_columns(node, scope) for node in terms.variables]
        typed = sum(math.prod(least[v] for v in term) for term in terms.terms)
        (limit or COLUMNS).check(typed, "The formula is too large: it gives at least", _FEWER_TERMS)
        interpreter = Interpreter(frame, scope)
        values = _evaluate(terms, interpreter)
        knots = find_knots(list(terms.variables), interpreter)
        design = cls(rhs, intercept, interpreter.memory, _shapes(terms, values), knots)
        for node, value, shape in zip(terms.variables, values, design.shapes, strict=True):
            if shape.kind == "factor":
                check_term(value, node)
        widths = design._widths()
        remedy = _size_remedy(terms, design.shapes)
        if limit:
            limit.check(design._has_intercept() + sum(widths), "The formula gives", remedy)
        if subject is not None and CHANGING_COLUMNS.most < sum(widths) < MAX_COLUMNS:
            changing = {v for v, value in enumerate(values) if changes(value, subject)}
            count = sum(w for w, t in zip(widths, terms.terms, strict=True) if changing & set(t))
            CHANGING_COLUMNS.check(count, "The formula gives", remedy)
        return design._labelled(values, len(frame))

    def restricted(self, frame: pd.DataFrame, scope: Scope, keep: Bools) -> tuple[Design, Floats]:
        """The design on the kept rows of the fitted table: same knots, no unused levels."""
        terms, keep = expand(self.rhs), np.asarray(keep, dtype=bool)
        values = _evaluate(terms, Interpreter(frame, scope, self.memory, same_rows=True))
        values = [take(value, keep) for value in values]
        design = replace(self, shapes=_shapes(terms, values))
        return design._labelled(values, int(np.count_nonzero(keep)))

    def matrix(self, frame: pd.DataFrame, scope: Scope) -> Floats:
        """The matrix on new rows."""
        # A fit saved by the first release may have two levels that are the same to the eye.
        verbatim = any(len(set(standard_forms(s.names))) < len(s.names) for s in self.shapes)
        interpreter = Interpreter(frame, scope, self.memory, verbatim=verbatim)
        values = _evaluate(expand(self.rhs), interpreter)
        return self._assemble(values, len(frame))[0]

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns of the data that it reads."""
        return tuple(self.memory.columns)

    def knots(self, variable: str) -> tuple[float, ...]:
        """The sorted values of a column at which the matrix is known not to be smooth."""
        return tuple(self.thresholds.get(variable, ()))

    def to_dict(self) -> dict[str, Any]:
        return {
            "rhs": self.rhs,
            "intercept": self.intercept,
            "memory": self.memory.to_dict(),
            "shapes": [shape.to_dict() for shape in self.shapes],
            "knots": {name: list(points) for name, points in self.thresholds.items()},
            "labels": list(self.labels),
            "terms": list(self.terms),
        }

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Design:
        with reading("design"):
            require(isinstance(saved["rhs"], str), "formula")
            require(isinstance(saved["intercept"], bool), "intercept")
            require(is_texts(saved["labels"]) and is_texts(saved["terms"]), "labels")
            require(all(map(is_numbers, saved["knots"].values())), "knots")
            variables = expand(saved["rhs"]).variables
            design = cls(
                saved["rhs"],
                saved["intercept"],
                Memory.from_dict(saved["memory"], variables),
                tuple(map(Shape.from_dict, saved["shapes"])),
                {name: [float(p) for p in points] for name, points in saved["knots"].items()},
                tuple(saved["labels"]),
                tuple(saved["terms"]),
            )
            design._check_against_formula()
        return design

    def _check_against_formula(self) -> None:
        formula = expand(self.rhs)
        require(len(self.shapes) == len(formula.variables), "variables")
        used = {v for term in formula.terms for v in term}
        kinds = self.memory.vectors | self.memory.columns
        require("any" not in kinds.values(), "kinds of columns")
        for v, (node, shape) in enumerate(zip(formula.variables, self.shapes, strict=True)):
            require((shape.kind != "unused") == (v in used), "variables")
            if node.kind == "name" and v in used:
                expected = "number" if kinds[node.value] == "numeric" else "factor"
                require(shape.kind == expected, "kinds of columns")
        require(self._has_intercept() + sum(self._widths()) == len(self.labels), "labels")
        _, labels, terms = self._assemble([shape.without_rows() for shape in self.shapes], 0)
        require((tuple(labels), tuple(terms)) == (self.labels, self.terms), "labels")

    def _labelled(self, values: list[Any], rows: int) -> tuple[Design, Floats]:
        matrix, labels, terms = self._assemble(values, rows)
        return replace(self, labels=tuple(labels), terms=tuple(terms)), matrix

    def _has_intercept(self) -> bool:
        return self.intercept and expand(self.rhs).intercept

    @cached_property
    def _full_codings(self) -> list[set[int]]:
        """For each term, the factors that get an indicator for every level.

        R uses contrasts for a factor when the rest of its term lies within an earlier term. With
        no intercept, the first factor of the formula takes its place.
        """
        formula = expand(self.rhs)
        lacks_intercept = self.intercept and not formula.intercept
        codings = []
        sets = list(map(frozenset, formula.terms))
        for i, term in enumerate(formula.terms):
            factors = sorted(v for v in term if self.shapes[v].spans_intercept)
            crossed = factors if len(term) > 1 else []
            full = {v for v in crossed if not any(map((sets[i] - {v}).issubset, sets[:i]))}
            if lacks_intercept and factors:
                full.add(factors[0])
                lacks_intercept = False
            codings.append(full)
        return codings

    def _widths(self) -> list[int]:
        """The number of columns of each term."""

        def width(v: int, full: set[int]) -> int:
            shape = self.shapes[v]
            return max(len(shape.names), 1) - (shape.spans_intercept and v not in full)

        pairs = zip(expand(self.rhs).terms, self._full_codings, strict=True)
        return [math.prod(width(v, f) for v in t) for t, f in pairs]

    def _assemble(self, values: list[Any], rows: int) -> tuple[Floats, list[str], list[str]]:
        formula = expand(self.rhs)
        names = [node.label for node in formula.variables]
        width = self._has_intercept() + sum(self._widths())
        check_size(width, rows, _size_remedy(formula, self.shapes))
        values = [_conformed(*each) for each in zip(values, self.shapes, names, strict=True)]
        matrix = np.empty((width, rows))
        labels = ["Intercept"] if self._has_intercept() else []
        terms = list(labels)
        matrix[: len(labels)] = 1
        for term, full in zip(formula.terms, self._full_codings, strict=True):
            # R varies the formula's earliest variable fastest; labels keep the typed order.
            order = sorted(term, reverse=True)
            parts = [_parts(values[v], self.shapes[v], names[v], v in full) for v in order]
            for combination in product(*parts):
                _multiply(matrix[len(labels)], combination)
                labels.append(":".join(combination[order.index(v)][0] for v in term))
                terms.append(":".join(names[v] for v in term))
        for value, shape in zip(values, self.shapes, strict=True):
            if shape.kind == "unused":
                matrix[:, missing(value)] = np.nan  # R drops these rows too
        return matrix, labels, terms


def _evaluate(terms: Terms, interpreter: Interpreter) -> list[Any]:
    values, spent = [], 0
    for node in terms.variables:
        if interpreter.learning and interpreter.rows > 10 * MAX_COLUMNS:
            refuse_countless_levels(node, interpreter.frame)
        value = interpreter.variable(node)
        if isinstance(value, Basis):
            spent += len(value.columns) - 1
            check_size(spent, interpreter.rows, _FEWER_TERMS)
        if not varies(value):
            raise interpreter.not_by_row(node, value)
        values.append(as_factor(value) if isinstance(value, Logical) else value)
    return values


def _shapes(terms: Terms, values: list[Any]) -> tuple[Shape, ...]:
    used = {v for term in terms.terms for v in term}
    return tuple(
        _shape(value, node.label) if v in used else Shape("unused")
        for v, (node, value) in enumerate(zip(terms.variables, values, strict=True))
    )


def _shape(value: Any, name: str) -> Shape:
    if isinstance(value, Basis):
        return Shape("basis", value.names, base=value.names[0] if value.sums_to_one else None)
    if not isinstance(value, Factor):
        return Shape("number")
    if value.column:
        refuse_numbers_as_text(value)
    levels = value.used_labels()
    if len(levels) < 2:
        found = f"is constant: its only level is {levels[0]!r}" if levels else "has no values"
        raise JointModelError(
            f"`{name}` {found} on the rows used, so it has no effect to estimate. Remove it from "
            "the formula, or check the data."
        )
    if value.base is not None and value.base not in levels:
        raise JointModelError(
            f"The reference level {value.base!r} of `{name}` does not occur on the rows used. "
            f"Choose one of {listed(levels, 12)}."
        )
    return Shape("factor", tuple(levels), value.contrast, value.base)


def _size_remedy(terms: Terms, shapes: tuple[Shape, ...]) -> str:
    pairs = zip(terms.variables, shapes, strict=True)
    factors = [(len(shape.names), node.label) for node, shape in pairs if shape.kind == "factor"]
    return levels_remedy(*max(factors)) if factors else _FEWER_TERMS


def _conformed(value: Any, shape: Shape, name: str) -> Any:
    """The value in the form that it had in the fit."""
    kind = {Factor: "factor", Basis: "basis"}.get(type(value), "number")
    if shape.kind not in (kind, "unused") or (shape.kind == "basis" and value.names != shape.names):
        raise JointModelError(
            f"`{name}` does not give the same columns as in the fit, where it was a {shape.kind}. "
            "Give its variables the types that they had then."
        )
    return value.on_fitted_levels(shape.names, name) if shape.kind == "factor" else value


def _parts(value: Any, shape: Shape, name: str, full: bool) -> list[tuple[str, Any, Any]]:
    """A variable's columns: a label with values, or with a weight for each level and codes."""
    if shape.kind == "number":
        return [(name, value, None)]
    if shape.kind == "basis":
        pairs = zip(shape.names, value.columns, strict=True)
        return [(f"{name}[{n}]", c, None) for n, c in pairs if full or n != shape.base]
    weights, names = coding_matrix(shape.names, shape.contrast, shape.base, full)
    # The code of a missing value, -1, reads the NaN at the end.
    return [
        (f"{name}[{n}]", np.append(w, np.nan), value.codes)
        for n, w in zip(names, weights, strict=True)
    ]


def _multiply(out: Floats, parts: tuple[tuple[str, Any, Any], ...]) -> None:
    (_, values, codes), *others = parts
    if codes is None:
        out[:] = values
    else:
        np.take(values, codes, out=out, mode="wrap")
    for _, values, codes in others:
        with np.errstate(invalid="ignore", over="ignore"):
            out *= values if codes is None else values[codes]
