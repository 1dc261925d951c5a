"""Learn what the markers' formulas must know of a table of visits, from one look at its rows.

A partition gives a few *witnesses*: rows among which every label of every expression occurs. The
ordinary readers learn the levels and types from those, and check them. A transform that observes
numbers, such as ns() or scale(), asks reductions of the columns that it reads, which are kept.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from jmstats.cohort.cohort import added
from jmstats.common.arrays import Floats, Ints
from jmstats.common.limits import MAX_COLUMNS, POOLED_VALUES
from jmstats.distributed.frames import joined, read_part
from jmstats.distributed.tasks import Spread, folded, gather, keep
from jmstats.errors import JointModelError, holding_warnings
from jmstats.formula import Scope
from jmstats.formula.interpreter import Interpreter
from jmstats.formula.memory import Memory
from jmstats.formula.observed import Observed, present
from jmstats.formula.scope import WholeTable
from jmstats.formula.syntax import Node, parse
from jmstats.formula.terms import expand
from jmstats.formula.values import Factor, Logical, as_factor, numbers
from jmstats.tables.frames import Table
from jmstats.tables.request import Request
from jmstats.tables.subjects import ascending_subjects

_FIRST_ROWS = 20  # witnesses whatever they hold
_MOST_LABELS = 11 * MAX_COLUMNS  # of one expression; enough to refuse it as a factor


@dataclass(frozen=True)
class Partition:
    """What the client learns of one that has rows."""

    n_rows: int
    n_ids: int
    id_range: list[Any]
    ranges: dict[str, list[float]]


@dataclass(frozen=True)
class Surveyor:
    """The expressions that are evaluated on a table of visits, and the columns that they read."""

    variables: tuple[Node, ...]
    columns: tuple[str, ...]
    id_name: str
    scope: Scope

    @classmethod
    def of(
        cls, request: Request, time: str | None, columns: Sequence[str], scope: Scope
    ) -> Surveyor:
        texts = [
            text for marker in request.markers for text in (*marker.left_texts, *marker.offsets)
        ]
        pairs = zip(request.markers, request.families, strict=True)
        texts += [f"factor({marker.response})" for marker, own in pairs if own.unit.has_grades]
        responses = [parse(text).ungrouped() for text in texts]
        terms = [node for rhs in request.design_texts() for node in expand(rhs).variables]
        times = [] if time is None else [Node("name", time, time)]
        variables = tuple(dict.fromkeys(responses + terms + times))
        return cls(variables, tuple(columns), request.id_name, scope)

    def table(self, frame: pd.DataFrame) -> Table:
        return read_part(frame, "data", self.columns, self.id_name)

    def observers(self, node: Node) -> list[Node]:
        """The calls within a node that learn from the numbers of all the rows."""
        calls = (call for call in node.walk() if call.kind == "call" and self._reads(call))
        return [c for c in calls if getattr(self.scope.function(c.value), "observes", False)]

    def _reads(self, node: Node) -> list[str]:
        return [name for name in node.values("name") if name in self.columns]

    def survey(self, partitions: Spread) -> Spread:
        """The table's witnesses, and a `Partition` for each that has rows."""
        return folded(self._joined_looks, Spread(self._look, partitions))

    def observed(self, partitions: Spread) -> list[Spread]:
        """The columns that must be kept, if any."""
        read = (self._reads(variable) for variable in self.variables if self.observers(variable))
        if not (names := list(dict.fromkeys(chain(*read)))):
            return []
        return [Spread(lambda frame: self.table(frame).frame[names].copy(), partitions)]

    def _look(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, list[Partition]]:
        if not len(table := self.table(frame)):
            return frame, []
        ids = ascending_subjects(table)[1]
        ranges = {name: table.range(name) for name in table.used}
        own = Partition(len(table), len(ids), [ids[0], ids[-1]] if len(ids) else [], ranges)
        return frame.take(self._witnesses(table, {})), [own]

    def _joined_looks(self, looks: list[Any]) -> tuple[pd.DataFrame, list[Partition]]:
        frames, seen = zip(*looks, strict=True)
        return self.witnesses(frames, {}), added(seen)

    def witnesses(self, frames: Sequence[pd.DataFrame], states: dict[str, Any]) -> pd.DataFrame:
        """The witnesses among some frames' rows, given the `states` that are learnt so far."""
        frame = joined(frames)
        return frame.take(self._witnesses(self.table(frame), states))

    def _witnesses(self, table: Table, states: dict[str, Any]) -> Ints:
        frame, scope = table.frame, self.scope.for_some_rows(WholeTable(states))
        found: list[Any] = [np.arange(min(len(frame), _FIRST_ROWS))]
        for name in table.used:  # a function of the caller's shows on these if it is not by row
            found += [np.argmax(frame[name].to_numpy() == end) for end in table.range(name)]
            found.append(np.argmax(frame[name].isna().to_numpy()) if len(frame) else found[0])
        for node in dict.fromkeys(node for variable in self.variables for node in variable.walk()):
            names = self._reads(node)
            if not names or not set(names) <= set(frame.columns):
                continue
            is_number = node.kind == "name" and table.range(node.value)
            if not is_number and all(call.text in states for call in self.observers(node)):
                found += map(_first_of_each, _labels(node, frame[names], scope))
        return np.unique(np.hstack(found))


def _labels(node: Node, frame: pd.DataFrame, scope: Scope) -> list[Ints]:
    """The codes of a node's labels on each row, if it has labels."""
    value = None
    for rows in (frame.iloc[:_FIRST_ROWS], frame):
        try:
            value = Interpreter(rows, scope).variable(node)
        except JointModelError:  # perhaps for want of other rows, as factor(x, labels = ...) is
            value = None
        if value is not None and not isinstance(value, Factor | Logical):
            return []
    if value is None:
        return [pd.factorize(column)[0] for _, column in frame.items()]
    return [as_factor(value).codes]


def _first_of_each(codes: Ints) -> Ints:
    first = np.full(codes.max(initial=-1) + 2, len(codes))
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    return np.sort(first[first < len(codes)])[:_MOST_LABELS]


def learning_scope(
    surveyor: Surveyor, witnesses: pd.DataFrame, kept: Any = None
) -> tuple[Scope, Table]:
    """A scope whose transforms learn from the `kept` columns, and witnesses of what they give."""

    def observe(nodes: list[Node], constants: list[Any], memory: Memory) -> Observed:
        values = Spread(_values, kept, nodes, surveyor.scope, memory)
        return _SplitObserved(keep(values)[0], present(np.empty(0), *map(numbers, constants)))

    whole, table = WholeTable(observe=observe), surveyor.table(witnesses)
    scope, depends = surveyor.scope.for_some_rows(whole), False
    for variable in filter(surveyor.observers, surveyor.variables):
        for node in filter(surveyor.observers, variable.walk()):
            value = None
            with suppress(JointModelError), holding_warnings():  # they come again, in their turn
                value = Interpreter(table.frame, scope).variable(node)
            depends |= value is None or isinstance(value, Factor | Logical)
    if depends:  # labels, such as those of cut(x, 3), depend on what was learnt
        found = Spread(surveyor.witnesses, [kept], whole.states)
        more = gather(folded(surveyor.witnesses, found, whole.states))[0]
        # Only some columns were kept, so the first witness lends these the others.
        rows = np.r_[: len(table), np.zeros(len(more), np.intp)]
        lent = table.frame.take(rows[len(table) :]).assign(**{k: v.array for k, v in more.items()})
        frame = joined([table.frame, lent]).reset_index(drop=True)
        table = replace(table, frame=frame, index=table.index[rows])
    return scope, table


def _values(frame: pd.DataFrame, nodes: list[Node], scope: Scope, memory: Memory) -> Floats:
    if not len(frame):
        return np.empty(0)
    interpreter = Interpreter(frame, scope, memory)
    return present(*(numbers(interpreter.variable(node)) for node in nodes))


class _SplitObserved(Observed):
    """Values on the workers, and a few `constants` beside them."""

    def __init__(self, values: Spread, constants: Floats) -> None:
        self.values, self.constants = values, constants

    def each(self, function: Callable[[Floats], Any]) -> list[Any]:
        return [*gather(Spread(function, self.values)), function(self.constants)]

    def where(self, test: Callable[[Floats], Any]) -> Observed:
        values = Spread(lambda x: x[test(x)], self.values)
        return _SplitObserved(values, self.constants[test(self.constants)])

    def distinct(self) -> Floats:
        remedy = "On Dask frames, give `knots` in place of `df`, or use ns()."
        count = sum(self.each(lambda x: len(np.unique(x))))
        POOLED_VALUES.check(count, "the partitions have", remedy)
        return np.unique(np.concatenate(self.each(np.unique)))

    def quantiles(self, probabilities: Any) -> Floats:
        """Dask's own are approximate. Bracket each rank by a sketch, and count what is between."""
        places = np.ravel(probabilities) * (self.count - 1)
        below = np.floor(places).astype(np.int64)
        ranks = np.append(below, np.minimum(below + 1, self.count - 1))
        ordered = _SplitObserved(keep(Spread(np.sort, self.values))[0], np.sort(self.constants))
        step = int((self.count / len(self.values.staged())) ** 0.5) + 1
        sketches = ordered.each(lambda x: x[step - 1 :: step])
        marks = np.r_[-np.inf, np.sort(np.concatenate(sketches)), np.inf]
        # At least i steps of values are up to mark i, and under one more step a piece are below it.
        highs = marks[np.minimum(ranks // step + 1, len(marks) - 1)]
        lows = marks[np.maximum(ranks // step - len(sketches), 0)]

        def between(x: Floats) -> list[tuple[Any, ...]]:
            """For each rank, the count below its bracket, and the values within with theirs."""
            ends = zip(x.searchsorted(lows), x.searchsorted(highs, side="right"), strict=True)
            return [([a], *np.unique(x[a:b], return_counts=True)) for a, b in ends]

        found = []
        for rank, *pieces in zip(ranks, *ordered.each(between), strict=True):
            smaller, values, counts = map(np.concatenate, zip(*pieces, strict=True))
            order = np.argsort(values)
            reached = smaller.sum() + np.cumsum(counts[order])
            found.append(values[order[reached.searchsorted(rank, side="right")]])
        pairs = zip(np.reshape(found, (2, -1)).T, places - below, strict=True)
        return np.reshape([np.quantile(*pair) for pair in pairs], np.shape(probabilities))
