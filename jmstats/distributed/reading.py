"""Run the in-memory readers on every partition, and reduce the rows to per-subject statistics."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from jmstats.cohort.cohort import Cohort
from jmstats.cohort.fingerprint import hash_responses
from jmstats.distributed import sorting
from jmstats.distributed.parts import Local, together
from jmstats.distributed.replay import Answers
from jmstats.distributed.shuffling import by_subject
from jmstats.errors import JointModelError
from jmstats.fitting.options import check_dimension
from jmstats.formula import Scope
from jmstats.inference.record import Sample
from jmstats.tables.reading import read_study, read_tables
from jmstats.tables.request import Request, names_in, parse_request
from jmstats.tables.specification import Specification
from jmstats.tables.study import Study


@dataclass(frozen=True)
class SplitStudy:
    """A study whose rows and subjects stay on the workers."""

    spec: Specification
    sample: Sample
    subjects: sorting.SortedSubjects  # partitioned by time
    rows: Local  # the `Study` of each partition by id, read again with `answers`
    answers: list[Answers]


@dataclass(frozen=True)
class _Summary:
    """What the client learns of a partition."""

    spec: Specification
    empty: Cohort  # the working units, and no subjects
    n_measurements: tuple[int, ...]
    notes: tuple[str, ...]
    times: sorting.TimeSample


def not_on_dask(feature: str, remedy: str = "") -> JointModelError:
    remedy = remedy or "Leave it out, or pass pandas frames (.compute()) to fit in memory."
    return JointModelError(f"{feature} is not available for Dask frames. {remedy}")


def shuffle_tables(
    request: Request, tables: dict[str, Any], id_name: str, extra: list[Any]
) -> dict[str, Local]:
    """Partition `data` and `surv_data` by id, with what the formulas read and `extra` columns."""
    extra = [name for name in extra if isinstance(name, str)]
    long = names_in(request.long_texts()) + extra
    surv = names_in(request.hazard_texts() + request.outcome_texts()) + extra
    used = {"data": long if "surv_data" in tables else long + surv, "surv_data": surv}
    return by_subject(tables, used, id_name)


def check_request(tables: dict[str, Any], arguments: dict[str, Any]) -> dict[str, Any]:
    """Refuse what can be told without rows. Return the arguments with a context fit to be sent."""
    request = _request(arguments)
    for present, feature in (
        (request.associations != ("shared",), f"association={arguments['association']!r}"),
        (request.variance is not None, "variance_formula"),
        (request.survivals[0].entry is not None, "Surv(entry, exit, status)"),
        (any(formula.strata for formula in request.survivals), "strata()"),
    ):
        if present:
            raise not_on_dask(feature)
    scope, time = Scope(arguments["context"]), arguments["time"]
    # Only the names count here. A column's type is judged later, with examples from its rows.
    empty = {
        name: pd.DataFrame(0.0, getattr(frame, "_meta", frame).index[:0], frame.columns)
        for name, frame in tables.items()
    }
    long, surv = read_tables(request, empty["data"], empty.get("surv_data"), time, scope)
    context: dict[str, Any] = {}
    for evaluator, texts in (
        (long, request.long_texts()),
        (surv, request.outcome_texts() + request.hazard_texts()),
    ):
        evaluator.require_names(texts)
        hidden = evaluator.table.frame.columns
        names = scope.narrowed(texts).names()
        context |= {k: v for k, v in names.items() if k not in hidden or callable(v)}
    if time is not None:
        long.require_column(time, "the column in time=")
    return arguments | {"context": context}


def read_split_study(tables: dict[str, Any], arguments: dict[str, Any], quiet: bool) -> SplitStudy:
    """Read Dask frames with the other `arguments` of `read_study`."""
    request = _request(arguments)
    shuffled = shuffle_tables(request, tables, request.id_name, [arguments["time"]])
    rows = Local(_read, arguments, shuffled["data"], shuffled.get("surv_data"))
    made = together(_reduce, rows, held=1)
    summaries: list[_Summary] = made.results
    spec, empty = summaries[0].spec, summaries[0].empty
    _check_agreement([summary.spec for summary in summaries])
    check_dimension(empty, spec.submodels)
    if not quiet:
        made.repeat_warnings()
    answers, (statistics,) = made.answers, made.held()
    del made
    subjects = sorting.sort_by_time(statistics, [summary.times for summary in summaries], empty)
    measurements = zip(*(summary.n_measurements for summary in summaries), strict=True)
    sample = Sample(
        subjects.n_subjects,
        tuple(map(sum, measurements)),
        subjects.n_events,
        tuple(dict.fromkeys(note for summary in summaries for note in summary.notes)),
        subjects.fingerprint,
    )
    return SplitStudy(spec, sample, subjects, rows, answers)


def _request(arguments: Mapping[str, Any]) -> Request:
    names = ("long_formula", "surv_formula", "random", "variance_formula", "association")
    return parse_request(*(arguments[name] for name in names))


def _read(arguments: dict[str, Any], data: pd.DataFrame, surv_data: pd.DataFrame | None) -> Study:
    return read_study(data=data, surv_data=surv_data, **arguments)


def _reduce(study: Study) -> tuple[_Summary, pd.DataFrame]:
    if vectors := study.spec.scope.usage.by_row:
        raise not_on_dask(f"`{min(vectors)}`, a variable outside the data,", "Make it a column.")
    cohort = study.cohort()
    responses = hash_responses(study.markers, cohort.n_subjects)[cohort.origin]
    table = sorting.subject_table(cohort, study.ids[cohort.origin], responses)
    summary = _Summary(
        study.spec,
        cohort.take(cohort.origin[:0]),
        tuple(len(marker.response) for marker in study.markers),
        study.dropped_notes,
        sorting.TimeSample.of(table, study.follow_up.rounding),
    )
    return summary, table


def _check_agreement(specs: list[Specification]) -> None:
    """A function of the caller's can give each partition its own levels or columns."""
    first = specs[0].to_dict()
    for spec in specs[1:]:
        other = spec.to_dict()
        if json.dumps(other) != json.dumps(first):
            formulas = spec.long_formulas + spec.random_formulas
            formulas = formulas if other["markers"] != first["markers"] else spec.surv_formulas
            raise JointModelError(
                f"A term of {' or '.join(map(repr, formulas))} has different levels or types in "
                "different partitions. Compute that column beforehand, with one type."
            )
