"""Fit formulas to a table or apply fitted ones, with errors that say which table is at fault."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jmstats.cohort.rank import Dependence
from jmstats.common.arrays import Bools, Floats
from jmstats.common.wording import listed
from jmstats.errors import JointModelError
from jmstats.formula import Design, Expression, Scope
from jmstats.formula.scope import ABSENT
from jmstats.tables.columns import as_numbers, text_advice
from jmstats.tables.dropped import after_many_missing
from jmstats.tables.frames import Table
from jmstats.tables.misreads import absent_column_hint
from jmstats.tables.request import names_in
from jmstats.tables.specification import columns_read

_OF_TEXT = r"(holds (numbers stored|[\d,]+ labels)|is text|was numeric in the fit)"
_FORMULAS_REMEDY = re.compile(r" (?:Convert it|Compare it|Give it the type) .*?\.(?= If the|$)")


@dataclass(frozen=True)
class Evaluator:
    """A table and the names around it. A source is a text to fit, or a fit to apply."""

    table: Table
    scope: Scope
    other: Table | None = None  # the study's second table
    whole: Table | None = None  # what `table` was selected from

    def variables(self, texts: list[str]) -> list[str]:
        """List the table's columns that these texts mention."""
        return [name for name in names_in(texts) if name in self.table.frame.columns]

    def require_column(self, name: str, role: str = "") -> None:
        """Raise unless the table has this column."""
        if name in self.table.frame.columns:
            return
        table = self.table if self.whole is None else self.whole
        hint = absent_column_hint(table, name)
        if not role and self.other is not None and name in self.other.frame.columns:
            hint += (
                f" It is in {self.other.name}, but each formula reads only its own table: "
                f"merge the column into {table.name}."
            )
        elif not role and self.other is None and not hint:
            hint = " If it is in a separate survival table, pass that as surv_data."
        raise JointModelError(
            f"{table.name} has no column {name!r}{f' ({role})' if role else ''}.{hint} "
            f"Its columns are {listed(table.frame.columns, 20) or 'none'}."
        )

    def require_names(self, texts: list[str]) -> None:
        """Raise for a variable that is neither a column nor a usable one of the caller's."""
        for name in names_in(texts):
            if name in self.table.frame.columns:
                continue
            found = self.scope.variable(name)
            if found is ABSENT:
                self.require_column(name)
            if isinstance(found, pd.Series) and _is_misaligned(found.index, self.table):
                raise JointModelError(
                    f"The Series {name!r} would be matched to {self.table.name} by position, but "
                    f"its index is in another order. Make it a column of {self.table.name}."
                )

    def adopt_vectors(self, fitted: Iterable[Design | Expression | None]) -> None:
        """Make columns of the caller's per-row variables, so that they stay with their rows."""
        frame = self.table.frame
        for name in {name for part in fitted if part for name in part.memory.vectors}:
            values = pd.Series(self.scope.variable(name), copy=True)
            if name not in frame.columns and len(values) == len(frame):
                frame[name] = values.array

    def has_values(self, expression: Expression | None) -> bool:
        """Whether the table has something in every column that a fitted expression reads."""
        frame = self.table.frame
        return expression is not None and all(
            name in frame.columns and frame[name].notna().any()
            for name in columns_read([expression])
        )

    @contextmanager
    def _located(self, texts: list[str], needed: Sequence[str] = ()) -> Iterator[None]:
        try:
            yield
        except JointModelError as error:
            for name in needed:
                self.require_column(name, "which the fit used")
            if self.other is not None:  # a notebook's variable may have stood in for it
                for name in names_in(texts):
                    if name in self.other.frame.columns:
                        self.require_column(name)
            message = f"In {self.table.name}: {error}"
            whole = self.table if self.whole is None else self.whole
            for name in dict.fromkeys([*self.variables(texts), *needed]):
                if re.search(rf"`{re.escape(name)}` {_OF_TEXT}", message) and (
                    advice := text_advice(whole.frame[name], whole)
                ):
                    # The formula knows only the levels; the remedy depends on every entry.
                    opening, *rest = _FORMULAS_REMEDY.split(message, maxsplit=1)
                    message = "".join([opening, advice, *rest])
                elif (f"`{name}`" in message or f"({name}" in message) and not whole.is_part:
                    message = after_many_missing(message, self.table, whole, name)
            raise JointModelError(message) from error.__cause__

    def expression(self, source: str | Expression) -> tuple[Expression, pd.Series]:
        """Evaluate one column."""
        if isinstance(source, str):
            with self._located([source]):
                return Expression.fit(source, self.table.frame, self.scope)
        with self._located([], source.variables):
            return source, source.evaluate(self.table.frame, self.scope)

    def numbers(
        self, source: str | Expression, title: str, booleans: bool = True
    ) -> tuple[Expression, Floats]:
        """Evaluate one numeric column; the values may be a view of the table."""
        expression, values = self.expression(source)
        return expression, as_numbers(values, title, self.table, booleans)

    def design(
        self, source: str | Design, complete: Callable[[], Bools], **options: Any
    ) -> tuple[Design, Floats]:
        """Evaluate a matrix (p, N). `complete` marks the rows that have no missing value.

        `options` are those of `Design.fit`.
        """
        frame = self.table.frame
        if isinstance(source, str):
            with self._located([source]):
                return Design.fit(source, frame, self.scope, **options)
        with self._located([], source.variables):
            try:
                return source, source.matrix(frame, self.scope)
            except JointModelError:
                if (keep := complete()).all():
                    raise
            # An unseen level does no harm on a row that is dropped anyway, as it was in the fit.
            matrix = np.full((len(source.labels), len(frame)), np.nan)
            matrix[:, keep] = source.matrix(frame[keep].reset_index(drop=True), self.scope)
            return source, matrix

    def restrict(
        self, design: Design, matrix: Floats, keep: Bools | None, refit: bool
    ) -> tuple[Design, Floats]:
        """Select the rows in `keep`; with `refit`, levels that no longer occur go too."""
        has_levels = refit and any(shape.kind == "factor" for shape in design.shapes)
        if has_levels and keep is not None:
            with self._located([design.rhs]):
                return design.restricted(self.table.frame, self.scope, keep)
        return design, matrix if keep is None else np.compress(keep, matrix, axis=1)


def _is_misaligned(index: pd.Index, table: Table) -> bool:
    """Whether a Series' own labels contradict a match with the table's rows by position."""
    if len(index) != len(table):
        return False
    labels = table.index
    if isinstance(keys := table.frame.get(index.name), pd.Series):  # as from groupby("id")
        labels = pd.Index(keys)
    if index.nlevels != labels.nlevels:
        return False
    own, theirs = index.to_flat_index().astype(object), labels.to_flat_index().astype(object)
    return not own.equals(theirs) and bool(own.isin(theirs).all())


def refuse_dependence(
    dependence: Dependence, labels: Sequence[str], where: str, strata: bool = False
) -> None:
    """Raise the error for a constant or collinear column."""
    column = labels[dependence.column]
    if not dependence.partners:
        how = "within every stratum, so collinear with the strata" if strata else "on the rows used"
        raise JointModelError(
            f"In {where}, the column {column!r} is constant {how}: its coefficient cannot be "
            "estimated. Remove it, or merge levels that never occur together."
        )
    partners = listed((labels[j] for j in dependence.partners), 10)
    raise JointModelError(
        f"In {where}, the column {column!r} is collinear with {partners}"
        f"{' within the strata' if strata else ''}: their coefficients cannot be told apart. "
        "Remove one of them."
    )
