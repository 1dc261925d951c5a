"""Read the survival table: who the subjects are, when they are at risk, and how that ends."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from jmstats.cohort import times
from jmstats.cohort.fingerprint import last_exit
from jmstats.cohort.rows import FollowUp, is_last
from jmstats.cohort.structure import BaselineStructure
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.common.wording import counted, listed
from jmstats.errors import JointModelError
from jmstats.formula import Design
from jmstats.tables import missing, modifiers
from jmstats.tables.causes import Status, find_causes, number_causes
from jmstats.tables.censoring import count_kinds
from jmstats.tables.dropped import Log, drop_notes
from jmstats.tables.endings import Endings, distinct_rows, outcome_columns, read_endings
from jmstats.tables.evaluator import Evaluator
from jmstats.tables.hazards import draft_hazard, finish_hazard
from jmstats.tables.intervals import (
    Distinct,
    check_intervals,
)
from jmstats.tables.knots import lay_baselines
from jmstats.tables.recurrences import advising, check_recurrences, cut_at, recurrent_cause
from jmstats.tables.request import Request
from jmstats.tables.specification import HazardDesigns, Outcome, Specification
from jmstats.tables.subjects import number_subjects

_LARGEST_TRANSFORMATION = 20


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
    baselines: tuple[BaselineStructure, ...]
    recurrent: int | None
    modifiers: tuple[Design, ...]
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
        """Its fields of a `Specification` and of a `Structure`."""
        names = "causes", "censor", "hazards", "outcome", "baselines", "recurrent", "modifiers"
        late = {"late_entries": late_entries(self.follow_up)}
        return {name: getattr(self, name) for name in names} | late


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
    read = read_endings(request, evaluator, known, outcomes, log)
    recurrent = request.events.recurrent
    if read.last_free is not None and censor not in (None, 0):
        raise JointModelError(
            f"censor={censor!r} does not apply to type={request.survivals[0].censoring!r}, which "
            "itself says who is censored. Leave censor out."
        )
    with advising(recurrent):
        distinct = distinct_rows(request, evaluator, read, subject, len(all_ids), log)
    inner = Evaluator(distinct.table, evaluator.scope, evaluator.other, whole=table)
    variables = inner.variables(request.hazard_texts())
    columns = outcome_columns(request, read, distinct)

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
    factors = modifiers.draft_multipliers(request, known, inner, complete)
    columns += [pair for design, rows in factors for pair in zip(design.terms, rows, strict=True)]
    ids, keep, renumber, holed = all_ids, None, None, np.zeros(len(all_ids), dtype=bool)
    bad = missing.unusable([values for _, values in columns])
    if bad is not None:
        lacks, roles = _explain(bad, request, read, distinct, inner, columns)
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

    order: Ints | None = None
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
        with advising(recurrent):
            gaps = check_intervals(subject[position], entry, exit_, position, table, holed)
        if gaps:
            effect = "takes the covariates of the row before" if known else "is not at risk"
            log.warn(
                f"{gaps} Such time {effect}. If the subject was under observation then, start "
                "each row where the one before it stops."
            )
        if known is not None:  # a new subject is at risk throughout
            exit_ = np.where(last, exit_, np.roll(entry, -1))
    elif outcomes and read.last_free is None:
        exit_ = times.merge_close(exit_, read.tolerance)
    last_free = None
    if read.last_free is not None:
        last_free = np.minimum(read.last_free[distinct.status_row[chosen]], exit_)

    causes, censor = (known.causes, known.censor) if known else ({}, censor)
    cause, recurs = np.zeros(len(ids), dtype=int), None
    recurring = known.structure.recurrent if known else None
    if read.status is not None and outcomes:
        rows = distinct.status_row[chosen]
        if known is None:
            if last_free is not None:
                _require_events(read.status.codes[rows], request)
            causes, censor = find_causes(read.status, rows, censor, log)
            _check_formula_count(request, causes)
            recurring = recurrent_cause(recurrent, causes, censor)
        cause = number_causes(read.status, rows, causes, censor)
        if recurring is not None:
            recurs = cause == recurring
            cause[recurs] = 0
        if len(early := np.flatnonzero((cause > 0) & ~last)):
            raise _goes_on(causes[cause[early[0]]], table.ids_and_rows(position[early]), recurrent)
        cause = cause if owner is None else cause[last]

    span = None
    if holed.any():
        owners = subject[distinct.position]
        span = missing.whole_span(distinct, owners, len(ids))
        if known is not None and read.status is not None and outcomes:
            ends, rows = missing.last_outcomes(distinct, owners, read.status)
            exit_[last] = np.maximum(exit_[last], ends)
            cause = number_causes(read.status, rows, causes, censor)
            cause[cause == recurring] = 0

    if known and recurring and read.status is not None and entry is not None:
        # A new subject's rows were stretched over gaps, dropped rows and the time to come.
        seen = _recurrences(read.status, distinct, subject, known, log)
        source, entry, exit_, recurs = cut_at(subject[position], entry, exit_, *seen)
        position, order = position[source], source if order is None else order[source]
        owner = subject[position] if len(position) > len(ids) else None

    designs, hazards = zip(*(finish_hazard(d, inner, keep, order) for d in drafts), strict=True)
    copies = len(causes) // len(drafts)
    designs, hazards = designs * copies, hazards * copies
    products, multipliers = modifiers.finish_multipliers(factors, inner, keep, order, known is None)
    rest = read.tolerance, last_free, recurs, multipliers
    follow_up = FollowUp(owner, entry, exit_, cause, hazards, position, *rest)
    modifiers.check_constant(request, products, follow_up, table)
    baselines = known.structure.baselines if known else ()
    if known is None:
        _check_events(request, follow_up, causes, log)
        strata = [design.strata_labels for design in designs]
        baselines = lay_baselines(request.events, follow_up, causes, recurring, strata, log)
        products += modifiers.learn_time_functions(request, follow_up, evaluator.scope)
    model = causes, censor, designs, read.fitted, baselines, recurring, products
    return Survival(follow_up, ids, all_ids, renumber, subject, *model, span)


def _explain(
    bad: Bools,
    request: Request,
    read: Endings,
    distinct: Distinct,
    inner: Evaluator,
    columns: list[tuple[str, Floats]],
) -> tuple[Iterable[missing.Lack], dict[str, str]]:
    """Say what the `bad` distinct rows lack, and the role of each of Surv()'s variables."""
    variables, formula = inner.variables(request.hazard_texts()), request.survivals[0]
    if read.last_free is not None:  # where one end may well be missing, or infinite
        untimed = np.isnan(distinct.exit)
        reason = f"{formula.time} and {formula.upper} are both missing"
        if formula.status is not None:
            reason = f"{formula.status} or the time that it needs is missing"
        own = [missing.Lack(untimed, reason)] if untimed.any() else []
        return chain(own, missing.explain(bad & ~untimed, distinct.table, variables, columns)), {}
    texts = request.outcome_texts()[: int(read.entry is not None) if read.is_history else None]
    names = list(dict.fromkeys([*inner.variables(texts), *variables]))
    roles = dict.fromkeys(inner.variables(texts), "time") | {formula.status or "": "status"}
    return missing.explain(bad, distinct.table, names, columns), roles


def _goes_on(label: Any, where: str, recurrent: Any) -> JointModelError:
    remedy = f"If that event can recur, pass recurrent={label!r}. Otherwise only"
    if recurrent is not None:
        remedy = f"With recurrent={recurrent!r}, the status {label!r} ends it, and only"
    return JointModelError(
        f"Follow-up goes on after an event ({where}). {remedy} a subject's last interval may end "
        "in that event: mark the earlier ones as censored, or remove the later ones."
    )


def _recurrences(
    status: Status, distinct: Distinct, subject: Ints, known: Specification, log: Log
) -> tuple[Ints, Floats]:
    """Give the subject and the time of each recurrence of new subjects, on dropped rows too."""
    assert distinct.entry is not None
    owner = subject[distinct.position]
    rows = np.flatnonzero(owner >= 0)
    rows = rows[np.lexsort((distinct.entry[rows], owner[rows]))]
    owner, when, status_row = owner[rows], distinct.exit[rows], distinct.status_row[rows]
    last, given = is_last(owner), status.codes[status_row] >= 0
    unknown = ~given & ~last & ~np.isnan(when)  # a row with neither is yet to end
    when = np.where(np.isnan(when) & ~last, np.roll(distinct.entry[rows], -1), when)
    if unknown.any():
        log.warn(
            f"{status} is missing ({status.table.ids_and_rows(status_row[unknown])}), so those "
            "rows are taken to end without a recurrence. Fill it in."
        )
    found = np.flatnonzero(given)
    numbers = number_causes(status, status_row[found], known.causes, known.censor)
    found = found[numbers == known.structure.recurrent]
    if (untimed := ~np.isfinite(when[found])).any():
        where = status.table.ids_and_rows(status_row[found[untimed]])
        log.warn(f"A recurrence has no time ({where}), so it is not used. Give that row's stop.")
    return owner[found[~untimed]], when[found[~untimed]]


def _require_events(codes: Ints, request: Request) -> None:
    if not codes.any():
        formula = request.survivals[0]
        raise JointModelError(
            "There are no events: every subject in the fit is right-censored. Check "
            f"{formula.status or formula.upper!r}."
        )


def late_entries(follow_up: FollowUp) -> int:
    """Count the subjects whose first row starts after time 0."""
    entry, subject = follow_up.entry, follow_up.subject
    if entry is None:
        return 0
    return int(np.count_nonzero(entry if subject is None else entry[np.roll(is_last(subject), 1)]))


def _check_events(request: Request, follow_up: FollowUp, causes: dict[int, Any], log: Log) -> None:
    """Refuse the options that these events rule out."""
    options = request.events
    if follow_up.recurs is not None:
        check_recurrences(follow_up.recurs, follow_up.subject, options.recurrent, log)
    if follow_up.last_free is not None:
        if not follow_up.last_free.any():
            raise JointModelError(
                "Every event is left-censored, and nobody is known to have been free of it at any "
                "time after 0, so the hazard has no finite estimate. Check the left ends in Surv()."
            )
        log.remarks.append(count_kinds(follow_up.last_free, follow_up.exit, follow_up.cause))
    if not options.transformation:
        return
    if len(causes) > 1:
        raise JointModelError(
            f"transformation={options.transformation:g} is for one cause, but the status has "
            f"{len(causes)} ({listed(causes.values(), 8)}). Leave it out, or model one event, as "
            f"in Surv(time, {request.survivals[0].status} == {causes[1]!r})."
        )
    if request.associations and options.transformation > _LARGEST_TRANSFORMATION:
        raise JointModelError(
            f"transformation={options.transformation:g} is too large for a model with an "
            "association, whose hazards would grow too steep to integrate. The limit is "
            f"{_LARGEST_TRANSFORMATION}, and 1 gives proportional odds."
        )
    if options.truncation != "population" and (late := late_entries(follow_up)):
        raise JointModelError(
            f"transformation={options.transformation:g} acts on the hazard summed from time 0, but "
            f'{counted(late, "subject")} entered later. Pass truncation="population", which '
            "allows for the time before entry, or leave transformation out."
        )


def _check_formula_count(request: Request, causes: dict[int, Any]) -> None:
    if len(request.survivals) not in (1, len(causes)):
        raise JointModelError(
            f"surv_formula has {len(request.survivals)} formulas, but the status has "
            f"{counted(len(causes), 'cause')} ({listed(causes.values(), 8)}). "
            "Give one formula for each cause, in that order, or one for all."
        )
