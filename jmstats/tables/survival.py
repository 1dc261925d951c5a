"""Read the survival table: who the subjects are, when they are at risk, and how that ends."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jmstats.cohort import times
from jmstats.cohort.fingerprint import last_exit
from jmstats.cohort.rows import FollowUp, is_last
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.common.wording import counted, listed
from jmstats.errors import JointModelError
from jmstats.tables import missing
from jmstats.tables.causes import Status, find_causes, number_causes, read_status
from jmstats.tables.dropped import Drop, Log, drop_notes
from jmstats.tables.evaluator import Evaluator
from jmstats.tables.frames import Table
from jmstats.tables.hazards import draft_hazard, finish_hazard
from jmstats.tables.intervals import (
    Distinct,
    check_intervals,
    refuse_empty,
    settle_columns,
    sort_rows,
)
from jmstats.tables.request import Request
from jmstats.tables.specification import HazardDesigns, Outcome, Specification
from jmstats.tables.subjects import number_subjects


class NoSubjects(JointModelError):
    """All of a table's subjects were dropped."""


@dataclass(frozen=True)
class Spans:
    """When some of a study's subjects were under observation."""

    entry: Floats | None  # (n,) the first
    end: Floats  # (n,)
    longest: float  # of all the study's subjects, and
    n_subjects: int  # their number

    def take(self, subjects: Ints) -> Spans:
        entry = None if self.entry is None else self.entry[subjects]
        return replace(self, entry=entry, end=self.end[subjects])


@dataclass(frozen=True)
class Survival:
    """The survival side of a study."""

    follow_up: FollowUp
    ids: pd.Index  # of the subjects that stay
    all_ids: pd.Index
    renumber: Ints | None  # a place in `all_ids` (or -1) to one in `ids` (or -1); None if alike
    row_subject: Ints  # each table row's place in `ids`, or -1
    causes: dict[int, Any]
    censor: Any
    hazards: tuple[HazardDesigns, ...]
    outcome: Outcome
    span: tuple[Floats, Floats] | None  # (n,) first entry and last exit, if rows were dropped

    def spans(self) -> Spans:
        entry, end, subject = (
            self.follow_up.entry,
            last_exit(self.follow_up),
            self.follow_up.subject,
        )
        if self.span is not None:
            entry, end = self.span
        elif entry is not None and subject is not None:
            entry = entry[np.roll(is_last(subject), 1)]
        return Spans(entry, end, end.max(initial=0.0), len(end))

    def described(self) -> dict[str, Any]:
        """Its fields of a `Specification`."""
        return {name: getattr(self, name) for name in ("causes", "censor", "hazards", "outcome")}


@dataclass(frozen=True)
class _Outcomes:
    """The arguments of Surv() on every row of the table; None where they are not read."""

    fitted: Outcome
    entry: Floats | None
    exit: Floats  # NaN where it is not read
    status: Status | None
    tolerance: float


def read_survival(
    request: Request,
    evaluator: Evaluator,
    log: Log,
    *,
    known: Specification | None = None,
    censor: Any = None,
    outcomes: bool = True,
) -> Survival:
    """Fit the survival formulas to a table, or apply those of a `known` model."""
    table = evaluator.table
    subject, all_ids = number_subjects(table, request.id_name, log.quiet)
    missing.drop_without_id(table, subject, log)
    if not len(all_ids):
        raise JointModelError(f"The id column {request.id_name!r} of {table.name} is empty.")
    read = _read_outcomes(request, evaluator, known, outcomes)
    distinct = _distinct_rows(request, evaluator, read, subject, len(all_ids), log)
    inner = Evaluator(distinct.table, evaluator.scope, evaluator.other, whole=table)
    variables = inner.variables(request.hazard_texts())
    columns = _outcome_columns(request, read, distinct)

    def complete() -> Bools:
        lacking = missing.any_missing(distinct.table.frame, variables)
        for _, values in columns:
            lacking |= np.isnan(values)
        return ~lacking

    drafts = [
        draft_hazard(formula, known.hazards[k] if known else None, inner, complete)
        for k, formula in enumerate(request.survivals)
    ]
    columns += [column for draft in drafts for column in draft.columns()]
    ids, keep, renumber, holed = all_ids, None, None, np.zeros(len(all_ids), dtype=bool)
    bad = missing.unusable([values for _, values in columns])
    if bad is not None:
        texts = request.outcome_texts()[: None if outcomes else int(read.entry is not None)]
        names = list(dict.fromkeys([*inner.variables(texts), *variables]))
        roles = dict.fromkeys(inner.variables(texts), "time")
        roles[request.survivals[0].status] = "status"
        lacks = missing.explain(bad, distinct.table, names, columns)
        stays = missing.drop_incomplete(
            bad, lacks, roles, distinct, table, subject, all_ids, log, known is not None
        )
        ids, keep = all_ids[stays], stays[distinct.subject] & ~bad
        renumber = np.append(np.where(stays, np.cumsum(stays) - 1, -1), -1)
        subject = renumber[subject]
        holed[distinct.subject[bad]] = True
        holed = holed[stays]
    if known is None and read.status is not None:  # new subjects are named one by one
        events, *intervals = missing.lost_follow_up(distinct, keep, read.status, censor)
        log.count(("subject", len(all_ids) - len(ids), len(all_ids)), *intervals, events)
        if holed.any() and events[1]:
            log.remarks.append(f"The dropped rows of follow-up held {counted(events[1], 'event')}.")
    if not len(ids):
        notes = drop_notes(log.drops) if known else ()
        raise NoSubjects(" ".join(["No subject is left.", *notes]))

    order = None
    chosen: Ints | slice = slice(None) if keep is None else np.flatnonzero(keep)
    if distinct.rank is not None:
        order = np.argsort(distinct.rank[chosen])
        chosen = np.arange(len(distinct.rank))[chosen][order]
    position = distinct.position[chosen]
    owner = subject[position] if len(position) > len(ids) else None
    entry = None if distinct.entry is None else distinct.entry[chosen].copy()
    exit_ = distinct.exit[chosen].copy()
    last = np.ones(len(ids), dtype=bool) if owner is None else is_last(owner)
    if not outcomes:
        exit_ = exit_ if entry is None else np.where(np.isnan(exit_), np.roll(entry, -1), exit_)
        exit_[last] = np.inf
    if entry is not None:
        if gaps := check_intervals(subject[position], entry, exit_, position, table, holed):
            effect = "takes the covariates of the row before" if known else "is not at risk"
            log.warn(
                f"{gaps} Such time {effect}. If the subject was under observation then, start "
                "each row where the one before it stops."
            )
        if known is not None:  # a new subject is at risk throughout
            exit_ = np.where(last, exit_, np.roll(entry, -1))
    elif outcomes:
        exit_ = times.merge_close(exit_, read.tolerance)

    causes, censor = (known.causes, known.censor) if known else ({}, censor)
    cause = np.zeros(len(ids), dtype=int)
    if read.status is not None:
        rows = distinct.status_row[chosen]
        if known is None:
            causes, censor = find_causes(read.status, rows, censor, log)
            _check_formula_count(request, causes)
        cause = number_causes(read.status, rows, causes, censor)
        if len(early := position[(cause > 0) & ~last]):
            raise JointModelError(
                f"Follow-up goes on after an event ({table.ids_and_rows(early)}). Only a subject's "
                "last interval may end in an event: mark the earlier ones as censored. Recurrent "
                "events are not supported."
            )
        cause = cause if owner is None else cause[last]

    span = None
    if holed.any():
        owners = subject[distinct.position]
        span = missing.whole_span(distinct, owners, len(ids))
        if known is not None and read.status is not None:
            ends, rows = missing.last_outcomes(distinct, owners, read.status)
            exit_[last] = np.maximum(exit_[last], ends)
            cause = number_causes(read.status, rows, causes, censor)

    designs, hazards = zip(*(finish_hazard(d, inner, keep, order) for d in drafts), strict=True)
    copies = len(causes) // len(drafts)
    follow_up = FollowUp(owner, entry, exit_, cause, hazards * copies, position, read.tolerance)
    designs *= copies
    return Survival(
        follow_up, ids, all_ids, renumber, subject, causes, censor, designs, read.fitted, span
    )


def _read_outcomes(
    request: Request, evaluator: Evaluator, known: Specification | None, outcomes: bool
) -> _Outcomes:
    formula, table = request.survivals[0], evaluator.table
    entry = status = None

    def read_time(source: Any, text: str) -> tuple[Any, Floats]:
        return evaluator.numbers(source, f"The time {text!r}", booleans=False)

    exit_: Floats
    if outcomes:
        first = None
        if formula.entry is not None:
            first, entry = read_time(known.outcome.entry if known else formula.entry, formula.entry)
        last, exit_ = read_time(known.outcome.exit if known else formula.time, formula.time)
        expression, values = evaluator.expression(known.outcome.status if known else formula.status)
        status = read_status(values, formula.status, table)
        fitted = Outcome(first, last, expression)
    else:
        assert known is not None
        fitted, exit_ = known.outcome, np.full(len(table), np.nan)
        if formula.entry is not None and evaluator.has_values(fitted.entry):
            entry = read_time(fitted.entry, formula.entry)[1]
            if evaluator.has_values(fitted.exit):
                exit_ = read_time(fitted.exit, formula.time)[1]

    tolerance = times.TIGHTEST
    for name in evaluator.variables([formula.time, formula.entry or formula.time]):
        column = table.frame[name]
        if column.dtype.kind in "fi" and times.is_single_precision(column.to_numpy()):
            tolerance = times.SINGLE
    exit_ = _not_negative(exit_, formula.time, table)
    if entry is not None:
        entry = _not_negative(entry, formula.entry or "", table)
        entry, exit_ = np.split(times.merge_close(np.append(entry, exit_), tolerance), 2)
    return _Outcomes(fitted, entry, exit_, status, tolerance)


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


def _distinct_rows(
    request: Request, evaluator: Evaluator, read: _Outcomes, subject: Ints, n: int, log: Log
) -> Distinct:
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

    has_exit = read.status is not None or not np.isnan(read.exit).all()
    outcome = {formula.time: pd.Series(read.exit, copy=False)} if has_exit else {}
    if read.status is not None:
        labels = pd.Index(read.status.labels, dtype=object)
        outcome[formula.status] = pd.Series(pd.Categorical.from_codes(read.status.codes, labels))
    covariates = {name: table.frame[name] for name in evaluator.variables(request.hazard_texts())}
    try:
        sources = settle_columns(runs, outcome | covariates, set(outcome), table)
    except JointModelError:
        if read.entry is not None:  # such a row starts with the next
            refuse_empty(read.entry[runs.rows], read.exit[runs.rows], runs.rows, table)
        raise
    filled = [name for name, rows in sources.items() if not np.array_equal(rows, position)]
    if log.missing == "raise":
        for name, column in (outcome | covariates).items():
            if column.hasnans:
                log.drop(Drop(table, np.flatnonzero(column.isna()), f"{name} is missing"))
    elif filled:
        log.remarks.append(
            f"Took {', '.join(filled)} from a subject's other rows where one row lacks it."
        )

    position = position[in_order]
    exit_row = sources[formula.time][in_order] if formula.time in outcome else position
    status_row = sources[formula.status][in_order] if formula.status in outcome else position
    rows_of = dict.fromkeys(evaluator.variables(request.outcome_texts()[:-2]), position)
    rows_of |= dict.fromkeys(evaluator.variables([formula.time]), exit_row)
    rows_of |= dict.fromkeys(evaluator.variables([formula.status]), status_row)
    rows_of |= {name: sources[name][in_order] for name in covariates}
    entry = None if read.entry is None else read.entry[position]
    taken, exit_ = table.take(position, rows_of), read.exit[exit_row]
    return Distinct(taken, position, subject[position], entry, exit_, status_row, rank)


def _outcome_columns(
    request: Request, read: _Outcomes, distinct: Distinct
) -> list[tuple[str, Floats]]:
    formula = request.survivals[0]
    columns = [] if distinct.entry is None else [(formula.entry or "", distinct.entry)]
    if read.status is not None:
        columns.append((formula.time, distinct.exit))
    if read.status is not None and read.status.codes.min() < 0:
        lacking = read.status.codes[distinct.status_row] < 0
        columns.append((formula.status, np.where(lacking, np.nan, 0.0)))
    return columns


def _check_formula_count(request: Request, causes: dict[int, Any]) -> None:
    if len(request.survivals) not in (1, len(causes)):
        raise JointModelError(
            f"surv_formula has {len(request.survivals)} formulas, but the status has "
            f"{counted(len(causes), 'cause')} ({listed(causes.values(), 8)}). "
            "Give one formula for each cause, in that order, or one for all."
        )
