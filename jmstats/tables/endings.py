"""Evaluate the arguments of Surv(), and reduce a table that repeats them to its distinct rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jmstats.cohort import times
from jmstats.common.arrays import Floats, Ints
from jmstats.common.wording import counted, listed
from jmstats.errors import JointModelError
from jmstats.formula import Expression, SurvivalFormula
from jmstats.tables.causes import Status, read_status
from jmstats.tables.censoring import (
    doubt_codes,
    doubt_counting,
    doubt_ends,
    event_bounds,
    settle_bounds,
)
from jmstats.tables.dropped import Drop, Log
from jmstats.tables.evaluator import Evaluator
from jmstats.tables.frames import Table
from jmstats.tables.intervals import Distinct, refuse_empty, settle_columns, sort_rows
from jmstats.tables.request import Request
from jmstats.tables.specification import Outcome, Specification, columns_read


@dataclass(frozen=True)
class Endings:
    """The arguments of Surv() on every row of the table; None where they are not read."""

    fitted: Outcome
    entry: Floats | None
    exit: Floats  # NaN where it is not read
    status: Status | None
    tolerance: float
    last_free: Floats | None = None  # as in `FollowUp`
    is_history: bool = False  # the outcome is yet to come, and a status only marks recurrences

    def columns(self, formula: SurvivalFormula) -> dict[str, pd.Series]:
        """What must agree on the rows that repeat an interval: the time, and then the status."""
        if self.last_free is not None:
            assert self.status is not None
            upper = np.where(self.status.codes == 0, np.inf, self.exit)
            names = formula.time, formula.upper or ""
            if formula.censoring != "interval2":
                names = "the left end of the event time", "the right end of the event time"
            return dict(zip(names, map(pd.Series, (self.last_free, upper)), strict=True))
        if self.status is None and np.isnan(self.exit).all():
            return {}
        found = {formula.time: pd.Series(self.exit, copy=False)}
        if self.status is not None:
            labels = pd.Index(self.status.labels, dtype=object)
            found[self.status.text] = pd.Series(
                pd.Categorical.from_codes(self.status.codes, labels)
            )
        return found


def read_endings(
    request: Request, evaluator: Evaluator, known: Specification | None, outcomes: bool, log: Log
) -> Endings:
    """Fit the arguments of Surv(), or apply those of a `known` model."""
    formula, table = request.survivals[0], evaluator.table
    entry = time2 = status = None

    def source(name: str, text: str) -> Any:
        return getattr(known.outcome, name) if known else text

    def read_time(name: str, text: str) -> tuple[Expression, Floats]:
        return evaluator.numbers(source(name, text), f"The time {text!r}", booleans=False)

    def read_codes(text: str) -> tuple[Expression, Status]:
        expression, values = evaluator.expression(source("status", text))
        return expression, read_status(values, text, table)

    exit_: Floats
    if outcomes:
        first = upper = codes = None
        if formula.entry is not None:
            first, entry = read_time("entry", formula.entry)
        last, exit_ = read_time("exit", formula.time)
        if formula.upper is not None:
            upper, time2 = read_time("upper", formula.upper)
        if formula.status is not None:
            codes, status = read_codes(formula.status)
        fitted = Outcome(first, last, codes, upper)
    else:
        assert known is not None
        fitted, exit_ = known.outcome, np.full(len(table), np.nan)
        if formula.entry is not None and evaluator.has_values(fitted.entry):
            entry = read_time("entry", formula.entry)[1]
            if evaluator.has_values(fitted.exit):
                exit_ = read_time("exit", formula.time)[1]
            if known.structure.recurrent is not None and formula.status is not None:
                if evaluator.has_values(fitted.status):
                    status = read_codes(formula.status)[1]
                elif all(name in table.frame for name in columns_read([fitted.status])):
                    status = Status(formula.status, table, np.full(len(table), -1), ())

    tolerance = times.TIGHTEST
    for name in evaluator.variables(formula.times):
        column = table.frame[name]
        if column.dtype.kind in "fi" and times.is_single_precision(column.to_numpy()):
            tolerance = times.SINGLE
    if outcomes and formula.is_inexact:
        if known is None:
            _warn_of(doubt_codes(formula, exit_, time2, status), log)
        lower, exit_ = event_bounds(formula, exit_, time2, status)
        lower = _not_negative(lower, formula.time, table)
        exit_ = _not_negative(exit_, formula.upper or formula.time, table)
        lower, exit_ = settle_bounds(lower, exit_, tolerance, formula, table)
        if known is None:
            _warn_of(doubt_ends(formula, lower, exit_), log)
        is_seen = exit_ < np.inf
        status = Status("event", table, np.where(np.isnan(exit_), -1, is_seen), (0, 1))
        return Endings(fitted, None, np.where(is_seen, exit_, lower), status, tolerance, lower)
    exit_ = _not_negative(exit_, formula.time, table)
    if known is None and entry is not None and status is not None:
        _warn_of(doubt_counting(formula, exit_, status), log)
    if entry is not None:
        entry = _not_negative(entry, formula.entry or "", table)
        entry, exit_ = np.split(times.merge_close(np.append(entry, exit_), tolerance), 2)
    return Endings(fitted, entry, exit_, status, tolerance, is_history=not outcomes)


def _warn_of(doubt: str | None, log: Log) -> None:
    if doubt:
        log.warn(doubt)


def _not_negative(values: Floats, text: str, table: Table) -> Floats:
    if not (values < 0).any():
        return values
    size = np.abs(values[np.isfinite(values)])
    wrong = values < -times.TIGHTEST * (np.median(size) if len(size) else 0.0)
    if wrong.any():
        raise JointModelError(
            f"The follow-up time {text!r} is negative in {counted(int(wrong.sum()), 'row')}: "
            f"{listed(values[wrong])} ({table.ids_and_rows(wrong)}). Count time from an origin "
            "before all follow-up, and replace codes for missing values by NaN."
        )
    return np.maximum(values, 0.0)


def distinct_rows(
    request: Request, evaluator: Evaluator, read: Endings, subject: Ints, n: int, log: Log
) -> Distinct:
    """Keep one row for each of the n subjects' intervals."""
    table, formula = evaluator.table, request.survivals[0]
    if n == len(table):
        return Distinct(table, subject, subject, read.entry, read.exit, subject, None)
    runs = sort_rows(subject, read.entry)
    position = runs.rows[runs.starts]
    rank = None if (position[1:] > position[:-1]).all() else np.argsort(position)
    in_order = slice(None) if rank is None else rank
    if len(position) == len(table):
        everything = np.arange(len(table))
        return Distinct(table, everything, subject, read.entry, read.exit, everything, rank)

    outcome = read.columns(formula)
    covariates = {name: table.frame[name] for name in evaluator.variables(request.hazard_texts())}
    try:
        sources = settle_columns(runs, outcome | covariates, set(outcome), table)
    except JointModelError:
        if read.entry is not None:  # such a row starts with the next
            refuse_empty(read.entry[runs.rows], read.exit[runs.rows], runs.rows, table)
        raise
    filled = [name for name, rows in sources.items() if not np.array_equal(rows, position)]
    if log.missing == "raise":
        for name, column in (covariates if read.is_history else outcome | covariates).items():
            if column.hasnans:
                log.drop(Drop(table, np.flatnonzero(column.isna()), f"{name} is missing"))
    elif filled:
        log.remarks.append(
            f"Took {', '.join(filled)} from a subject's other rows where one row lacks it."
        )

    position = position[in_order]
    exit_row, status_row = [*(sources[name][in_order] for name in outcome), position, position][:2]
    rows_of = dict.fromkeys(evaluator.variables(formula.times), position)
    rows_of |= dict.fromkeys(
        evaluator.variables([formula.time, formula.upper or formula.time]), exit_row
    )
    rows_of |= dict.fromkeys(
        evaluator.variables([formula.status] if formula.status else []), status_row
    )
    rows_of |= {name: sources[name][in_order] for name in covariates}
    entry = None if read.entry is None else read.entry[position]
    taken, exit_ = table.take(position, rows_of), read.exit[exit_row]
    return Distinct(taken, position, subject[position], entry, exit_, status_row, rank)


def outcome_columns(
    request: Request, read: Endings, distinct: Distinct
) -> list[tuple[str, Floats]]:
    """Label those of Surv() that a distinct row needs, with NaN where it lacks them."""
    formula = request.survivals[0]
    columns = [] if distinct.entry is None else [(formula.entry or "", distinct.entry)]
    if read.status is None or read.is_history:
        return columns
    columns.append((formula.time, distinct.exit))
    if read.status.codes.min() < 0:
        lacking = read.status.codes[distinct.status_row] < 0
        columns.append((read.status.text, np.where(lacking, np.nan, 0.0)))
    return columns
