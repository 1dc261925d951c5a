"""Choose the rows of new tables that a prediction uses, before anything else in them is read."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jmstats.cohort.rows import FollowUp, is_first
from jmstats.cohort.times import inclusive, is_after, lowered
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.errors import JointModelError
from jmstats.formula import Expression
from jmstats.prediction.periods import row_owners
from jmstats.tables import new_data
from jmstats.tables.columns import as_numbers
from jmstats.tables.dropped import Log
from jmstats.tables.evaluator import Evaluator
from jmstats.tables.frames import Table, as_pandas, read_table
from jmstats.tables.markers import no_measurements
from jmstats.tables.misreads import naming_misreads
from jmstats.tables.per_subject import Source
from jmstats.tables.request import names_in
from jmstats.tables.sources import load
from jmstats.tables.specification import Specification
from jmstats.tables.study import Study
from jmstats.tables.subjects import match_subjects, number_subjects
from jmstats.tables.survival import read_survival
from jmstats.tables.visits import Visits, check_visit_times


@dataclass(frozen=True)
class Roster:
    """n subjects, with the times of their N visits and the starts of their R survival rows."""

    spec: Specification
    data: pd.DataFrame
    surv_data: pd.DataFrame | None
    ids: pd.Index
    _visits: Source
    _survival: Source
    time: Floats | None  # (N,)
    entry: Floats | None  # (R,)

    @classmethod
    def read(
        cls,
        spec: Specification,
        data: Any,
        surv_data: Any,
        time: str | None,
        *,
        hazards: bool = True,
    ) -> Roster:
        """Read the ids and times alone. A time column that is absent is no error yet."""
        spec = new_data.with_time(spec, time)
        data = new_data.visit_frame(spec, data, surv_data)
        start = spec.outcome.entry if hazards else None
        starts = [] if start is None else names_in([start.text])
        times = [] if spec.time_name is None else [spec.time_name]
        if surv_data is None:
            long = surv = _read_table(spec, data, "data", times + starts)
        else:
            surv_data = as_pandas(surv_data, "surv_data")
            long = _read_table(spec, data, "data", times)
            surv = _read_table(spec, surv_data, "surv_data", starts)
        if not len(surv):
            raise JointModelError(f"{surv.name} is empty: it has no rows.")
        owner, ids = number_subjects(surv, spec.id_name, quiet=True)
        if not len(ids):
            raise JointModelError(f"The id column {spec.id_name!r} of {surv.name} is empty.")
        with naming_misreads(long, surv):
            subject = owner if long is surv else match_subjects(long, ids, surv)
            when = entry = None
            if len(long) and spec.time_name in long.frame.columns:
                title = f"The visit time {spec.time_name!r}"
                when = as_numbers(long.frame[spec.time_name], title, long, booleans=False)
            evaluator = Evaluator(surv, spec.scope)
            if start is not None and evaluator.has_values(start):
                entry = evaluator.numbers(start, f"The time {start.text!r}", booleans=False)[1]
        return cls(spec, data, surv_data, ids, (long, subject), (surv, owner), when, entry)

    @property
    def surv_frame(self) -> pd.DataFrame:
        return self.data if self.surv_data is None else self.surv_data

    @cached_property
    def measured(self) -> Ints:
        """Each visit's subject (N,), or -1 if no marker was measured at it."""
        long, subject = self._visits
        names = [n for m in self.spec.markers for n in m.response.variables if n in long.frame]
        lacking = [long.frame[name].isna().to_numpy() for name in names]
        return np.where(np.all(lacking, axis=0), -1, subject) if names else subject

    @cached_property
    def exit(self) -> Floats:
        """Each subject's last exit (n,), or -inf where the table gives none that can be read."""
        last = np.full(len(self.ids) + 1, -np.inf)
        np.fmax.at(last, self._survival[1], self._stops)
        return last[:-1]

    @cached_property
    def _stops(self) -> Floats:
        """The end of each row (R,), or NaN where it cannot be read."""
        table, stop = self._survival[0], self.spec.outcome.exit
        # It only serves the warnings, unless it is the time of a recurrence.
        with suppress(*[JointModelError] * (self.spec.structure.recurrent is None)):
            table = _read_table(self.spec, self.surv_frame, table.name, names_in([stop.text]))
            if (evaluator := Evaluator(table, self.spec.scope)).has_values(stop):
                return evaluator.numbers(stop, f"The time {stop.text!r}")[1]
        return np.full(len(table), np.nan)

    def study(
        self,
        landmarks: Floats | None,
        horizon: float = -np.inf,
        *,
        chosen: Bools | None = None,
        visits: bool = True,
        hazards: bool = True,
        outcomes: bool = False,
    ) -> tuple[Study, Ints]:
        """Read what is known of the `chosen` (n,) subjects at their `landmarks` (n,), or else all.

        Start-stop rows that begin before the `horizon` are read too. Also give the number here of
        each subject of the study.
        """
        spec, one_table = self.spec, self.surv_data is None
        subject, owner = self._visits[1], self._survival[1]
        wanted = np.append(np.ones(len(self.ids), bool) if chosen is None else chosen, True)
        known, rows = wanted[subject] & self._by(landmarks), wanted[owner]
        interval = owner
        if self.entry is not None and landmarks is not None:
            begun = ~is_after(self.entry, np.append(landmarks, np.inf)[owner])
            rows &= begun | is_after(horizon, self.entry) | _is_least(self.entry, owner)
            interval = pd.factorize(owner + 1j * np.nan_to_num(self.entry, nan=-1.0))[0]
        if one_table and self.time is not None:
            # A subject's covariates are on the rows of the visits, or else on the next one.
            rows &= known | _is_least(self.time, interval)

        long = _rows(self.data, known) if visits else pd.DataFrame({spec.id_name: []})
        surv = _rows(self.surv_frame, rows)
        if self.entry is not None and not outcomes:
            if spec.structure.recurrent is None:
                surv = self._without_end(surv, _is_least(-self.entry[rows], owner[rows]))
            elif landmarks is not None:
                surv = self._blanked(surv, spec.outcome.endings, self._ends_later(landmarks)[rows])
        if not one_table and not known.all() and spec.request().follows_trajectory:
            surv = self._with_marker_covariates(surv, owner[rows])
        study = new_data.read_new_study(
            spec,
            long,
            None if one_table and surv is long else surv,
            outcomes=outcomes,
            hazards=hazards,
            one_table=one_table and surv is not long,
        )
        return study, owner[rows][study.follow_up.position[is_first(row_owners(study.follow_up))]]

    def visits_by(self, landmarks: Floats | None) -> pd.DataFrame:
        """The visits up to the `landmarks` (n,), or the first of a subject who has none by then."""
        # Without the fit's extent, only the later visits can show that a covariate changes.
        if self.time is None or not self.spec.extent.bounds:
            return self.data
        return _rows(self.data, self._by(landmarks) | _is_least(self.time, self._visits[1]))

    def outcomes(self) -> tuple[FollowUp, Ints]:
        """Read the follow-up without any covariate, and give its subjects' numbers here."""
        spec, (table, owner) = self.spec, self._survival
        request, bare = new_data.without_covariates(spec, entry=True)
        table = _read_table(spec, self.surv_frame, table.name, names_in(request.outcome_texts()))
        log = Log(spec.missing)
        with naming_misreads(table):
            survival = read_survival(request, Evaluator(table, spec.scope), log, known=bare)
        origin = owner[survival.follow_up.position[is_first(row_owners(survival.follow_up))]]
        if self.time is not None and spec.structure.associations:
            long, renumber = self._visits[0], np.full(len(self.ids) + 1, -1)
            renumber[origin] = np.arange(len(origin))
            subject = renumber[self._visits[1]]
            measured = np.flatnonzero(renumber[self.measured] >= 0)
            rows = replace(no_measurements(spec.markers[0], timed=True), position=measured)
            seen = Visits(Evaluator(long, spec.scope), subject, spec.time_name, self.time)
            check_visit_times(seen, [rows], survival.spans(), spec, log)
        return survival.follow_up, origin

    def _by(self, landmarks: Floats | None) -> Bools:
        """Mark the visits (N,) that are not known to be later than their landmarks."""
        subject = self._visits[1]
        if self.time is None or landmarks is None:
            return np.ones(len(subject), bool)
        return ~(lowered(self.time) > inclusive(np.append(landmarks, np.inf))[subject])

    def _without_end(self, surv: pd.DataFrame, last: Bools) -> pd.DataFrame:
        """Blank the stop of each subject's `last` row, which is an outcome."""
        spec = self.spec
        if last.all() or (spec.missing == "raise" and self.surv_data is None):
            return surv.drop(columns=self._only_in(surv, [spec.outcome.exit]))
        return self._blanked(surv, [spec.outcome.exit], last)

    def _ends_later(self, landmarks: Floats) -> Bools:
        """Mark the rows (R,) that are known to end after their landmarks, and so in an outcome."""
        owner, entry = self._survival[1], self.entry
        assert entry is not None
        now = np.append(landmarks, np.inf)[owner]
        later = is_after(entry, now)
        current = _is_least(np.where(later, np.inf, -entry), owner) & np.isin(owner, owner[later])
        return later | is_after(self._stops, now) | (current & np.isnan(self._stops))

    def _blanked(self, surv: pd.DataFrame, parts: list[Expression], rows: Bools) -> pd.DataFrame:
        surv = load(surv, names := self._only_in(surv, parts))
        return surv.assign(**{name: surv[name].where(~rows) for name in names})

    def _only_in(self, surv: pd.DataFrame, parts: list[Expression]) -> list[str]:
        """The columns that nothing reads but these arguments of Surv()."""
        spec = self.spec
        assert spec.outcome.entry is not None
        needed = {*spec.outcome.entry.variables, *spec.hazard_variables, *spec.marker_variables}
        names = dict.fromkeys(name for part in parts for name in part.variables)
        return [name for name in names if name in surv.columns and name not in needed]

    def _with_marker_covariates(self, surv: pd.DataFrame, owner: Ints) -> pd.DataFrame:
        """A trajectory's covariates are constant, so one who has no visit yet takes the first's."""
        (long, subject), spec = self._visits, self.spec
        assert self.time is not None
        first = np.full(len(self.ids) + 1, -1)
        earliest = np.flatnonzero(_is_least(self.time, subject) & (subject >= 0))[::-1]
        first[subject[earliest]] = earliest
        present = {spec.time_name, *surv.columns, *surv.index.names}
        names = [n for n in spec.marker_variables if n in long.frame and n not in present]
        taken = {n: long.column(n).array.take(first[owner], allow_fill=True) for n in names}
        return surv.assign(**taken)


def _read_table(spec: Specification, frame: pd.DataFrame, name: str, used: list[str]) -> Table:
    table = read_table(frame, name, used, spec.id_name)
    Evaluator(table, spec.scope).require_column(spec.id_name, "the id column in random")
    new_data.check_durations(spec, table)
    return table


def _rows(frame: pd.DataFrame, kept: Bools) -> pd.DataFrame:
    return frame if kept.all() else frame.take(np.flatnonzero(kept))


def _is_least(values: Floats, group: Ints) -> Bools:
    """Mark the rows that have their group's least value, or none."""
    least = np.full(group.max(initial=-1) + 2, np.inf)
    np.fmin.at(least, group, values)
    return ~is_after(values, least[group])
