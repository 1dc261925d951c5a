"""Read the user's tables and formulas into a checked study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jmstats.cohort.rows import MarkerRows
from jmstats.common.wording import counted, listed
from jmstats.errors import JointModelError
from jmstats.formula import Scope
from jmstats.formula.scope import ABSENT
from jmstats.formula.syntax import names_called
from jmstats.formula.transform import Transform
from jmstats.tables.causes import check_censor
from jmstats.tables.dropped import Log, drop_notes
from jmstats.tables.evaluator import Evaluator
from jmstats.tables.frames import Table, read_table
from jmstats.tables.markers import read_marker
from jmstats.tables.misreads import naming_misreads, warn_of_misreads
from jmstats.tables.repeats import note_repeats
from jmstats.tables.request import (
    Request,
    as_texts,
    check_time,
    names_in,
    parse_request,
    variance_texts,
)
from jmstats.tables.sizes import check_model_size
from jmstats.tables.specification import Specification, describe
from jmstats.tables.study import Study
from jmstats.tables.subject_table import trajectory_table
from jmstats.tables.survey import surveyed
from jmstats.tables.survival import Survival, read_survival
from jmstats.tables.visits import Visits, check_visit_times, choose_time, read_visits


def read_study(
    long_formula: Any,
    surv_formula: Any,
    random: Any,
    data: Any,
    surv_data: Any = None,
    *,
    time: str | None = None,
    variance_formula: Any = None,
    association: Any = "shared",
    family: Any = "gaussian",
    censor: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    **options: Any,
) -> Study:
    """Check the arguments of `JointModel.from_formula`, and evaluate the formulas."""
    request = parse_request(
        long_formula,
        surv_formula,
        random,
        variance_formula,
        association,
        family,
        time=time,
        **options,
    )
    censor, scope = check_options(request, censor, missing, context)
    long, surv = read_tables(request, data, surv_data, time, scope)
    long.table.require_rows()
    surv.table.require_rows()
    long.require_names(request.long_texts())
    surv.require_names(request.surv_texts())
    time_name = choose_time(request, long, time)

    log = Log(missing)
    if request.survivals[0].entry is None:
        responses = names_in([marker.response for marker in request.markers])
        _note_swapped(long.table, surv.table, responses, log)
    with naming_misreads(long.table, surv.table), log.explaining():
        survival = read_survival(request, surv, log, censor=censor)
        visits = read_visits(request, long, surv.table, survival, time_name, log)
        read = [read_marker(request, m, visits, log) for m in range(len(request.markers))]
    designs, markers = zip(*read, strict=True)
    long.adopt_vectors(part for marker in designs for part in marker.parts)
    surv.adopt_vectors(vars(survival.outcome).values())
    for hazard in survival.hazards:
        surv.adopt_vectors([hazard.covariates, *hazard.offsets, *hazard.strata])
    surv.adopt_vectors(survival.modifiers)
    formulas = long_formula, surv_formula, variance_formula, time
    durations = long.table.durations + surv.table.durations
    found = survival.described() | {"markers": designs, "time_name": time_name, "missing": missing}
    spec = specify(request, formulas, scope, durations, found)
    check_model_size(spec.structure, markers, len(survival.ids))
    measured = np.zeros(len(survival.ids), dtype=bool)
    for marker in markers:
        measured[marker.subject] = True
    note_unmeasured(np.count_nonzero(~measured), log)
    return surveyed(assemble(spec, request, markers, visits, surv, survival, log), log)


def check_options(
    request: Request, censor: Any, missing: Any, context: Mapping[str, Any] | None
) -> tuple[Any, Scope]:
    """Give `censor` as a plain value, and a scope that has every function of the formulas."""
    censor = check_censor(censor)
    if not isinstance(missing, str) or missing not in ("drop", "raise"):
        raise JointModelError(f"missing must be 'drop' or 'raise', not {missing!r}.")
    scope = Scope(context)
    scope.require_functions(request.all_texts())
    for text in request.surv_texts() + request.association.texts(timed=True):
        if "locf" in names_called(text) and isinstance(scope.function("locf"), Transform):
            raise JointModelError(
                f"`{text}` cannot have locf(), which is for the markers' formulas. A hazard's "
                "covariate that changes between visits goes in start-stop rows, as in "
                "Surv(start, stop, status) ~ dose."
            )
    return censor, scope


def specify(
    request: Request,
    formulas: Sequence[Any],
    scope: Scope,
    durations: Sequence[str],
    found: dict[str, Any],
) -> Specification:
    """Join the markers', survival and variance `formulas` and `time`, as given, to the rest."""
    long_formula, surv_formula, variance_formula, time = formulas
    marker_list = isinstance(long_formula, list | tuple)
    found = dict(found)
    parts = found["markers"], found["hazards"], found["modifiers"], marker_list
    return Specification(
        structure=describe(request, *parts, found.pop("baselines"), found.pop("recurrent")),
        events=request.events,
        long_formulas=as_texts(long_formula, "long_formula"),
        random_formulas=tuple(formula.text for formula in request.randoms),
        surv_formulas=as_texts(surv_formula, "surv_formula"),
        variance_formula=variance_texts(variance_formula),
        association=request.association.given,
        clock=time,
        id_name=request.id_name,
        durations=tuple(dict.fromkeys(durations)),
        scope=scope.narrowed(request.all_texts()),
        **found,
    )


def note_unmeasured(count: Any, log: Log) -> None:
    """Count the subjects without measurements, who are often the trace of a bad merge."""
    if count:
        log.remarks.append(f"Kept {counted(int(count), 'subject')} with no measurements.")


def table_names(
    request: Request, time: str | None, outcomes: bool = True, responses: bool = True
) -> tuple[list[str], list[str], list[str]]:
    """The columns to read of the long and the survival table, and those the latter may lend."""
    check_time(time)
    long_names = names_in(request.long_texts(responses)) + ([] if time is None else [time])
    outcome_texts = request.outcome_texts() if outcomes else request.history_texts()
    spare = names_in([marker.rhs for marker in request.markers if request.follows_trajectory])
    return long_names, names_in(request.hazard_texts() + outcome_texts), spare


def read_tables(
    request: Request,
    data: Any,
    surv_data: Any,
    time: Any,
    scope: Scope,
    *,
    outcomes: bool = True,
    responses: bool = True,
) -> tuple[Evaluator, Evaluator]:
    """Normalise the long and the survival table, which may be one and the same."""
    long_names, surv_names, spare = table_names(request, time, outcomes, responses)
    id_name = request.id_name
    if surv_data is None:
        both = Evaluator(read_table(data, "data", long_names + surv_names, id_name), scope)
        both.require_column(id_name, "the id column in random")
        return both, both
    long = read_table(data, "data", long_names, id_name)
    surv = read_table(surv_data, "surv_data", surv_names + spare, id_name)
    given = [name for name in long_names if scope.variable(name) is ABSENT]
    _refuse_swapped(long, surv, given, surv_names)
    evaluators = Evaluator(long, scope, surv), Evaluator(surv, scope, long)
    for evaluator in evaluators:
        evaluator.require_column(id_name, "the id column in random")
    return evaluators


def _refuse_swapped(long: Table, surv: Table, long_names: list[str], surv_names: list[str]) -> None:
    """Raise if `data` lacks columns, and the tables would have them all in the other order."""
    ours, theirs = long.frame.columns, surv.frame.columns
    lacking = [name for name in long_names if name not in ours and name in theirs]
    misplaced = [name for name in surv_names if name not in theirs and name in ours]
    would_lack = [name for name in long_names if name in ours and name not in theirs]
    would_lack += [name for name in surv_names if name in theirs and name not in ours]
    if would_lack or len(ours) < 2:
        return
    # Dask frames are judged by their headers, with no rows.
    if lacking and (misplaced or 0 < len(long) < len(surv) or len(long) == len(surv) == 0):
        raise JointModelError(
            f"data and surv_data seem to be swapped: data has no column {listed(lacking)}, which "
            "surv_data has. Pass the visits as data, and the subjects' outcomes as surv_data."
        )


def _note_swapped(long: Table, surv: Table, responses: list[str], log: Log) -> None:
    """Notice tables in each other's place that both have every column. Rows are not intervals."""
    n_visits, n_rows = len(long), len(surv)
    if 1.5 * n_visits > n_rows or not all(name in surv.frame.columns for name in responses):
        return
    if long.ids.dropna().is_unique and not surv.ids.dropna().is_unique:
        log.causes.append(
            f"data has one row for each subject, while surv_data has {n_rows:,}, whose "
            "measurements are not used. If the tables are swapped, pass the visits as data."
        )


def assemble(
    spec: Specification,
    request: Request,
    markers: tuple[MarkerRows, ...],
    visits: Visits,
    surv: Evaluator,
    survival: Survival,
    log: Log,
) -> Study:
    """Run the checks that need both tables, and join the parts."""
    long = visits.evaluator
    for cause in log.causes:
        log.warn(cause)
    for table in {table.name: table for table in (long.table, surv.table)}.values():
        warn_of_misreads(table, request.numeric_texts(), log)
    note_repeats(request, markers, visits, log)
    check_visit_times(visits, markers, survival.spans(), spec, log)
    sources = (long.table, visits.subject), (surv.table, survival.row_subject)
    covariates = None
    if spec.structure.terms:
        with log.explaining():
            covariates = trajectory_table(spec, *sources, survival.ids)
    notes = summary_notes(drop_notes(log.drops), log, long.table.durations + surv.table.durations)
    follow_up, ids = survival.follow_up, survival.ids
    return Study(spec, markers, follow_up, ids, covariates, notes, *sources, log)


def summary_notes(drops: Sequence[str], log: Log, durations: Sequence[str]) -> tuple[str, ...]:
    in_days = (
        [f"Durations are in days: {', '.join(dict.fromkeys(durations))}."] if durations else []
    )
    return (*drops, *log.remarks, *in_days)
