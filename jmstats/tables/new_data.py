"""Read new subjects with a fitted model's levels, knots, strata and causes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jmstats.cohort.rows import HazardRows
from jmstats.common.arrays import Bools, Floats
from jmstats.errors import JointModelError
from jmstats.formula import Design, Scope
from jmstats.tables.dropped import Log
from jmstats.tables.evaluator import Evaluator
from jmstats.tables.frames import Table, as_pandas
from jmstats.tables.hazards import draft_hazard, finish_hazard
from jmstats.tables.markers import no_measurements, read_marker
from jmstats.tables.misreads import naming_misreads
from jmstats.tables.modifiers import draft_multipliers, finish_multipliers
from jmstats.tables.reading import assemble, read_tables
from jmstats.tables.request import Request, check_time
from jmstats.tables.specification import HazardDesigns, Specification
from jmstats.tables.study import Study
from jmstats.tables.survival import read_survival
from jmstats.tables.visits import read_visits


def read_new_study(
    spec: Specification,
    data: Any,
    surv_data: Any = None,
    *,
    outcomes: bool,
    time: str | None = None,
    responses: bool = True,
    hazards: bool = True,
    one_table: bool = False,
    quiet: bool = False,
) -> Study:
    """Check and evaluate tables for prediction or validation. There need be no visits.

    Without `outcomes`, every cause is 0 and each subject's last interval has no end. Without
    `responses`, every response is 0. Without `hazards`, only the ids of the survival table are
    read, and every covariate is 0. `time` names the visit-time column if the model has none.
    With `one_table`, both tables are rows of the user's `data`. `quiet` leaves out the warnings.
    """
    spec = with_time(spec, time)
    request, known = spec.request(), spec
    if not hazards:
        request, known = without_covariates(spec, entry=False)
    data = visit_frame(spec, data, surv_data)
    options = {"outcomes": outcomes, "responses": responses}
    if one_table:
        long = read_tables(request, data, None, spec.time_name, spec.scope, **options)[0]
        surv = read_tables(request, surv_data, None, spec.time_name, spec.scope, **options)[0]
    else:
        long, surv = read_tables(request, data, surv_data, spec.time_name, spec.scope, **options)
    surv.table.require_rows()
    check_durations(spec, long.table, surv.table)

    log = Log(spec.missing, quiet)
    with naming_misreads(long.table, surv.table), log.explaining():
        survival = read_survival(request, surv, log, known=known, outcomes=outcomes)
        if not hazards:
            zeros = (np.zeros((len(h.labels), len(survival.ids))) for h in spec.structure.hazards)
            rows = tuple(HazardRows(covariates, None, None) for covariates in zeros)
            width = sum(len(design.labels) for design in spec.modifiers_of(timed=False))
            multipliers = np.zeros((width, len(survival.ids)))
            follow_up = replace(survival.follow_up, hazards=rows, multipliers=multipliers)
            survival = replace(survival, follow_up=follow_up)
        visits = read_visits(request, long, surv.table, survival, spec.time_name, log)
        measured = [name for name in spec.response_variables if name in long.table.frame]
        nobodys = np.flatnonzero(long.table.ids.isna())
        nobodys = nobodys[long.table.frame[measured].take(nobodys).notna().any(axis=1)]
        if len(nobodys) and not log.causes:
            log.warn(f"Visits without an id are not used ({long.table.rows(nobodys)}). Fill it in.")
        markers = []
        for m, designs in enumerate(spec.markers):
            if not len(long.table):
                markers.append(no_measurements(designs, timed=spec.time_name is not None))
                continue
            before = len(log.drops)
            markers.append(read_marker(request, m, visits, log, designs, responses)[1])
            # A prediction has no summary in which to count what was measured and not used.
            for drop in log.drops[before:] if responses else ():
                if drop.column is not None:
                    where = long.table.ids_and_rows(drop.rows)
                    log.warn(f"{drop} ({where}). Fill it in, for the prediction to use them.")
    return assemble(spec, request, tuple(markers), visits, surv, survival, log)


def hazard_rows(
    spec: Specification, evaluator: Evaluator
) -> tuple[tuple[HazardRows, ...], Floats | None]:
    """Each cause's covariates, and any multipliers, on every row of a table that has no gaps."""
    table, found = evaluator.table, []

    def complete() -> Bools:
        return np.ones(len(table), bool)

    def require_finite(columns: Iterable[tuple[str, Floats]]) -> None:
        for name, values in columns:
            if (lacking := ~np.isfinite(values)).any():
                raise JointModelError(
                    f"{name} is missing or undefined in {table.rows(lacking)}. Fill it in."
                )

    for formula, known in zip(spec.request().survivals, spec.hazards, strict=False):
        draft = draft_hazard(formula, known, evaluator, complete)
        require_finite(draft.columns())
        found.append(finish_hazard(draft, evaluator, None, None)[1])
    drafts = draft_multipliers(spec.request(), spec, evaluator, complete)
    for design, rows in drafts:
        require_finite(zip(design.terms, rows, strict=True))
    multipliers = finish_multipliers(drafts, evaluator, None, None, refit=False)[1]
    return tuple(found * (len(spec.hazards) // len(found))), multipliers


def with_time(spec: Specification, time: Any) -> Specification:
    """Take the visit times from the column `time`, if one is named."""
    check_time(time)
    if time is None or time == spec.time_name:
        return spec
    if spec.time_name is not None and spec.request().follows_trajectory:
        raise JointModelError(
            f"This model's hazards follow the trajectory in {spec.time_name!r}, so time= "
            f"cannot be {time!r}. Leave it out."
        )
    return replace(spec, time_name=time)


def visit_frame(spec: Specification, data: Any, surv_data: Any) -> pd.DataFrame:
    """Give the table of visits, which has an id column even if there are none."""
    frame = None if data is None else as_pandas(data, "data")
    if frame is None or not len(frame):
        if surv_data is None:
            raise JointModelError(
                "There are no subjects: data is empty. Give subjects without visits in surv_data."
            )
        if frame is None or spec.id_name not in frame.columns:
            return pd.DataFrame({spec.id_name: []})
    return frame


def without_covariates(spec: Specification, *, entry: bool) -> tuple[Request, Specification]:
    """Give what reads a survival table as if its formulas were `Surv(...) ~ 1`."""
    request = spec.request()
    formula = replace(request.survivals[0], rhs="1", strata=(), offsets=(), timed=())
    formula = formula if entry else replace(formula, entry=None)
    design = Design.fit("1", pd.DataFrame(index=range(1)), Scope({}), intercept=False)[0]
    empty = (HazardDesigns(design, (), (), (), None),) * len(spec.hazards)
    products = tuple(own._replace(modifiers=()) for own in request.association.products)
    association = replace(request.association, products=products)
    request = replace(request, survivals=(formula,), association=association)
    return request, replace(spec, hazards=empty)


def check_durations(spec: Specification, *tables: Table) -> None:
    """Refuse timedeltas where the fit had numbers."""
    for table in tables:
        for name in table.durations:
            if name not in spec.durations:
                raise JointModelError(
                    f"Column {name!r} of {table.name} holds durations, but the model was fitted "
                    "to plain numbers, whose unit it cannot know. Convert it to that unit."
                )
