"""Write a drawn cohort in the columns that the model's formulas read."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jmstats.cohort.pieces import by_subject_and_time, cut_rows
from jmstats.cohort.rows import is_first, is_last
from jmstats.cohort.times import is_after
from jmstats.common.arrays import Floats, Ints
from jmstats.common.wording import counted
from jmstats.errors import warn
from jmstats.formula import Expression, inversion
from jmstats.simulation import plans
from jmstats.simulation.plans import Plan
from jmstats.simulation.replicates import Replicate, marker_column
from jmstats.tables.specification import Specification


def long_table(
    spec: Specification, drawn: Replicate, examples: pd.DataFrame | None
) -> pd.DataFrame:
    frame = drawn.visits.frame.copy()
    for m, (designs, family) in enumerate(zip(spec.markers, spec.submodels.families, strict=True)):
        values, marker, name = drawn.responses[m], family.marker, marker_column(spec, m)
        if family.has_grades or (family.has_trials and m not in drawn.trials):
            scores = marker.scores if family.has_grades else np.arange(2.0)
            codes = np.where(np.isnan(values), -1, np.searchsorted(scores, values))
            _write_labels(spec, frame, designs.response, marker.levels or (0, 1), codes, examples)
            continue
        values = np.round(values * drawn.trials[m]) if m in drawn.trials else values
        _write(spec, frame, designs.response, name, values, family.support.is_discrete)
        if m in drawn.trials:
            failures = designs.beside["failures"]
            if name not in failures.variables:
                own = inversion.solved_for(failures, {name})
                _write(spec, frame, failures, own, drawn.trials[m] - values, True)
    return _with_ids(spec, frame, drawn.visits.subject, plans.long_columns(spec))


def surv_table(
    spec: Specification, plan: Plan, drawn: Replicate, examples: pd.DataFrame | None
) -> pd.DataFrame:
    events, outcome = drawn.events, spec.outcome
    rows = np.flatnonzero(is_first(plan.subject) | is_after(events.exit[plan.subject], plan.start))
    subject, start = plan.subject[rows], plan.start[rows]
    stop = np.where(is_last(subject), events.exit[subject], plan.stop[rows])
    # As in a reader, times that differ only by rounding are one.
    cuts = np.unique(by_subject_and_time(events.recurring, events.recurred))
    is_near = (np.diff(cuts.real) == 0) & (np.diff(cuts.imag) < 1e-6 * cuts.imag[1:])
    is_inside = cuts.imag < (1 - 1e-6) * events.exit[cuts.real.astype(int)]
    cuts = cuts[np.append(True, ~is_near)[: len(cuts)] & is_inside]
    source, start, stop = cut_rows(subject, start, stop, cuts)
    subject, frame = subject[source], plan.rows.frame.take(rows[source]).reset_index(drop=True)
    codes = np.where(
        is_last(subject), events.cause[subject], ~is_last(source) * (spec.structure.recurrent or 0)
    )
    labels = [spec.censor, *spec.causes.values()]
    times = [(outcome.entry, start), (outcome.exit, stop)]
    if drawn.bounds is not None:
        lower, upper = drawn.bounds
        times = [(outcome.exit, lower), (outcome.upper, np.where(upper < np.inf, upper, np.nan))]
        labels, codes = [0, 1, 3], codes * np.where(lower == upper, 1, 2)
    kept = {*spec.hazard_variables, *spec.marker_variables} - {spec.time_name}
    for expression, values in times:
        if expression is not None:
            _write(spec, frame, expression, inversion.solved_for(expression, kept), values, False)
            kept.update(expression.variables)
    if outcome.status is not None:
        _write_labels(spec, frame, outcome.status, labels, codes, examples)
    return _with_ids(spec, frame, subject, plans.surv_columns(spec))


def _write(
    spec: Specification,
    frame: pd.DataFrame,
    expression: Expression,
    name: str,
    values: Floats,
    is_count: bool,
) -> None:
    found, missed = inversion.solve(expression, name, frame, spec.scope, values)
    if missed.any():
        warn(
            f"The model gave {counted(int(missed.sum()), 'value')} that `{expression.text}` cannot "
            f"have, such as {values[missed][0]:.3g}. Each has become the nearest that it can, "
            "which biases a refit. To keep them, fit a column that holds the transformed values."
        )
    is_whole = is_count and bool(np.all(np.abs(found - np.round(found)) < 1e-9))
    frame[name] = np.round(found).astype(np.int64) if is_whole else found


def _write_labels(
    spec: Specification,
    frame: pd.DataFrame,
    expression: Expression,
    labels: Any,
    codes: Ints,
    examples: pd.DataFrame | None,
) -> None:
    rows = inversion.rows_for_labels(expression, list(labels), examples, spec.scope)
    for name in rows.columns:
        frame[name] = rows[name].reindex(codes).array


def _with_ids(
    spec: Specification, frame: pd.DataFrame, subject: Ints, names: list[str]
) -> pd.DataFrame:
    names = [name for name in names if name in frame.columns and name != spec.id_name]
    return frame[names].assign(**{spec.id_name: subject + 1})[[spec.id_name, *names]]
