"""Who takes part in a study that is drawn from a fit, for how long, and when they are seen.

A plan runs to the time at which a subject would be censored. The events then cut it short.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmstats.cohort.ragged import Ragged
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.common.limits import ROWS
from jmstats.common.wording import brief, listed
from jmstats.errors import JointModelError, warn
from jmstats.prediction.inputs import read_asked_times, read_times
from jmstats.tables.evaluator import Evaluator
from jmstats.tables.frames import Table, read_table
from jmstats.tables.new_data import check_durations
from jmstats.tables.specification import Specification, columns_read
from jmstats.tables.subject_table import trajectory_columns


class Visits(NamedTuple):
    """N of them, by subject and time."""

    frame: pd.DataFrame
    subject: Ints
    time: Floats | None
    measured: Bools  # (markers, N)

    def take(self, rows: Ints) -> Visits:
        time = None if self.time is None else self.time[rows]
        frame = self.frame.take(rows).reset_index(drop=True)
        return Visits(frame, self.subject[rows], time, self.measured[:, rows])


@dataclass(frozen=True)
class Plan:
    """n subjects with R rows at risk, by subject and time."""

    rows: Table
    subject: Ints  # (R,)
    start: Floats
    stop: Floats
    visits: Visits
    visits_until: Callable[[Floats], Visits]  # each subject's exit (n,)
    exact_share: float = 0.0  # of the events, under interval censoring


def long_columns(spec: Specification) -> list[str]:
    names = columns_read(part for marker in spec.markers for part in marker.parts)
    return list(dict.fromkeys([*filter(None, [spec.time_name]), *names]))


def surv_columns(spec: Specification) -> list[str]:
    """With what a trajectory needs of a subject who has no visit."""
    outcome = columns_read(part for part in (spec.outcome.entry, *spec.outcome.endings) if part)
    return list(dict.fromkeys([*outcome, *spec.hazard_variables, *trajectory_columns(spec)]))


def evenly(n: int, available: int, rng: np.random.Generator) -> Ints:
    """Everybody equally often, as far as n allows."""
    whole, rest = divmod(n, available)
    return np.r_[np.tile(np.arange(available), whole), np.sort(rng.choice(available, rest, False))]


def cut_at(visits: Visits) -> Callable[[Floats], Visits]:
    time = visits.time
    assert time is not None
    return lambda exit: visits.take(np.flatnonzero(time <= exit[visits.subject]))


def planned(
    spec: Specification,
    last_time: float,
    covariates: Any,
    n: int | None,
    visits: Any,
    follow_up: Any,
    rng: np.random.Generator,
) -> Plan:
    """A study of subjects with these `covariates`, which all keep their values."""
    time_name = spec.require_time("simulating visits")
    names = list(dict.fromkeys([*long_columns(spec), *surv_columns(spec)]))
    table = _one_row_each(spec, read_table(covariates, "covariates", names, spec.id_name))
    chosen = evenly(len(table) if n is None else n, len(table), rng)
    present = [name for name in names if name in table.frame]
    table = table.take(chosen, dict.fromkeys(present, chosen))
    evaluator = Evaluator(table, spec.scope)
    entry: Floats = np.zeros(len(table))
    for name in [*spec.hazard_variables, *spec.marker_variables, *spec.offset_variables]:
        if name != time_name:
            evaluator.require_column(name, "which the model reads")
    if spec.outcome.entry is not None and evaluator.has_values(spec.outcome.entry):
        entry = evaluator.numbers(spec.outcome.entry, "The entry time")[1]
    elif spec.late_entries:
        warn("covariates has no entry times, so everybody enters at time 0. Add their column.")
    end: Floats = np.full(len(entry), last_time)
    if follow_up is not None:
        lengths = read_times(follow_up, "follow_up", spec)
        if len(lengths) not in (1, len(entry)) or not ((lengths > 0) & (lengths < np.inf)).all():
            raise JointModelError(
                f"follow_up must be one length of time above 0, or one for each of the "
                f"{len(entry):,} subjects, not {brief(follow_up)}."
            )
        end = entry + lengths
    if not (is_sound := (entry >= 0) & (entry < end)).all():
        raise JointModelError(
            f"The entry time is missing, negative or after {last_time:.6g}, where the fitted "
            f"follow-up ends ({table.rows(~is_sound)}). Correct it."
        )
    schedule = _schedule(spec, visits, float(np.max(end - entry)))
    counts = np.searchsorted(schedule, (end - entry) * (1 + 1e-12), "right")
    ROWS.check(counts.sum(), "The simulation would have", "Lower n, or give fewer visits.")
    runs = Ragged.from_counts(counts)
    subject = runs.repeat(np.arange(len(entry)))
    time = entry[subject] + schedule[np.arange(len(subject)) - runs.bounds[subject]]
    frame = table.frame[[name for name in long_columns(spec) if name in present]].take(subject)
    frame = frame.reset_index(drop=True).assign(**{time_name: time})
    seen = Visits(frame, subject, time, np.ones((len(spec.markers), len(time)), bool))
    own = [name for name in surv_columns(spec) if name in present]
    rows = table.take(np.arange(len(entry)), dict.fromkeys(own, np.arange(len(entry))))
    return Plan(rows, np.arange(len(entry)), entry, end, seen, cut_at(seen))


def _one_row_each(spec: Specification, table: Table) -> Table:
    table.require_rows()
    check_durations(spec, table)
    if spec.id_name in table.frame and table.ids.duplicated().any():
        first = np.flatnonzero(~table.ids.duplicated())
        table = table.take(first, dict.fromkeys(table.used, first))
        warn("covariates has several rows for some ids, and only the first of each is used.")
    if held := [*spec.extent.varying, *spec.extent.periods]:
        warn(
            f"The fitted data had changes within subjects in {listed(held)}, but here each subject "
            "keeps one value. If it is a function of time, write that in the formula."
        )
    return table


def _schedule(spec: Specification, visits: Any, longest: float) -> Floats:
    """The times of the visits since entry, ascending."""
    if visits is not None:
        if (schedule := np.unique(read_asked_times(visits, spec, name="visits")))[0] < 0:
            raise JointModelError("visits count from a subject's entry, so none can be negative.")
        return schedule
    if spec.extent.visits is None or not spec.extent.visits.usual_gap > 0:
        raise JointModelError(
            "This fit does not say how far apart the visits are. Give their times since entry, as "
            "in visits=[0, 1, 2, 3]."
        )
    gap = spec.extent.visits.usual_gap
    ROWS.check(longest / gap, "The simulation would have", "Give visits=.")
    return gap * np.arange(int(longest / gap) + 1)
