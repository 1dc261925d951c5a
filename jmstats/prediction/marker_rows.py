"""The rows at which the markers are to be predicted, and the formulas' values there."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jmstats.cohort.pieces import just_after
from jmstats.cohort.rows import Occasions
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.common.limits import check_rows
from jmstats.errors import JointModelError, warn
from jmstats.formula import Design
from jmstats.prediction.inputs import supplying_rows
from jmstats.tables.carrying import fill_forward
from jmstats.tables.columns import as_numbers
from jmstats.tables.evaluator import Evaluator
from jmstats.tables.frames import Table, as_pandas, read_table
from jmstats.tables.missing import any_missing
from jmstats.tables.new_data import check_durations
from jmstats.tables.per_subject import Source
from jmstats.tables.specification import MarkerDesigns, Specification, missing_time
from jmstats.tables.subject_table import SubjectTable, subject_table
from jmstats.tables.subjects import match_subjects, number_subjects


@dataclass(frozen=True)
class Targets:
    """N rows to predict."""

    table: Table
    subject: Ints  # (N,), -1 for a row of none of the subjects
    labels: Any  # (N,) the id of each row
    time: Floats | None  # (N,)
    time_name: str | None
    ids: pd.Index  # of the subjects
    sources: tuple[Source, ...]  # the user's tables

    def subject_table(self, spec: Specification, names: list[str], rows: Bools) -> SubjectTable:
        """Some columns for the subjects of some `rows`, who are numbered anew."""
        chosen = np.unique(self.subject[rows])
        renumber = np.full(len(self.ids) + 1, -1)
        renumber[chosen] = np.arange(len(chosen))
        sources = [(table, renumber[subject]) for table, subject in self.sources]
        carried = spec.request().carried
        if not len(chosen):
            return SubjectTable.constant(pd.DataFrame())
        return subject_table(names, carried, self.time_name or "", sources, self.ids[chosen])

    def occasions(self, marker: MarkerDesigns, spec: Specification) -> Occasions:
        """Evaluate a marker's formulas; NaN where a variable is missing."""
        fixed, random, *own = (self._matrix(design, spec) for design in marker.designs)
        evaluator = Evaluator(self.table, spec.scope)
        offsets = [evaluator.numbers(each, f"offset({each.text})")[1] for each in marker.offsets]
        offset = np.sum(offsets, axis=0) if offsets else None
        return Occasions(fixed, random, own[0] if own else None, offset)

    def _matrix(self, design: Design, spec: Specification) -> Floats:
        frame = self.table.frame
        used = [name for name in design.variables if name in frame.columns]
        evaluator = Evaluator(self.table, spec.scope)
        return evaluator.design(design, lambda: ~any_missing(frame, used))[1]


def read_targets(
    spec: Specification,
    data: Any,
    surv_data: Any,
    times: Floats | None,
    time_name: str | None,
    ids: pd.Index | None,
    quiet: bool = False,
) -> Targets:
    """Take data's own rows, or every subject at each of `times`, (T,) or (n, T).

    `ids` are the subjects, if they have been read. In a table without ids each row is one.
    Unless `quiet`, a warning names a covariate that is held but may have to change with time.
    """
    names = spec.marker_variables + spec.offset_variables + ([time_name] if time_name else [])
    names = list(dict.fromkeys(names))
    tables = [
        read_table(as_pandas(source, name), name, names, spec.id_name)
        for source, name in ((data, "data"), (surv_data, "surv_data"))
        if source is not None
    ]
    tables = [table for table in tables if len(table)]
    if not tables or (times is None and tables[0].name != "data"):
        raise JointModelError("data has no rows to predict at. Give some, or surv_data and times=.")
    check_durations(spec, *tables)
    if times is None or spec.id_name not in tables[0].frame.columns:
        tables = tables[:1]
    if spec.id_name in tables[0].frame.columns:
        Evaluator(tables[-1], spec.scope).require_column(spec.id_name, "the id column in random")
        everyone = number_subjects(tables[-1], spec.id_name)[1]
        ids = everyone if ids is None else ids
        renumber = np.append(ids.get_indexer(everyone), -1)
        owners = [renumber[match_subjects(table, everyone, tables[-1])] for table in tables]
        labels = tables[0].frame[spec.id_name].array
    else:
        ids = tables[0].index.to_flat_index()
        owners, labels = [np.arange(len(ids))], ids.array

    carried = spec.request().carried
    whose = (time_name, ids, tuple(zip(tables, owners, strict=True)))
    if times is None:
        table, own = tables[0], None
        if time_name is not None:
            Evaluator(table, spec.scope).require_column(time_name, "the visit time")
            own = as_numbers(table.frame[time_name], f"The visit time {time_name!r}", table, False)
            fill_forward(table, carried, owners[0], own)
        return Targets(table, owners[0], labels, own, *whose)
    if time_name is None:
        raise missing_time("predicting a marker at new times")
    check_rows(len(ids), n_times := times.shape[-1], numbers_per_row(spec))
    subject = np.repeat(np.arange(len(ids)), n_times)
    frame = pd.DataFrame({time_name: np.broadcast_to(times, (len(ids), n_times)).flatten()})
    for name in names:
        if name != time_name and any(name in table.frame.columns for table in tables):
            if name in carried:
                pieces = subject_table([name], carried, time_name, whose[2], ids)
                rows = pieces.piece(subject, just_after(frame[time_name].to_numpy()))
                frame[name] = pieces.frame[name].array.take(rows)
            else:
                frame[name] = _by_subject(name, time_name, tables, owners, ids).array.take(subject)
    held = dict.fromkeys(
        changing_columns(spec, time_name), "changes within subjects in the fitted data"
    )
    # A fit saved by the first release does not say what changed, and nor does a single visit.
    if not spec.extent.bounds and np.bincount(owners[0] + 1)[1:].max(initial=0) < 2:
        word = re.compile(rf"(?<![a-z])(log|ln|sqrt)?{re.escape(time_name)}(sq|(?![a-z]))", re.I)
        held |= {n: f"may depend on {time_name}, by its name" for n in names if word.search(n)}
    for name, reason in held.items():
        if name in frame.columns and name != time_name and not quiet:
            warn(
                f"{name!r} {reason}, but is held at each subject's one value at all of times. "
                + _changing(time_name)
            )
    table = Table(tables[0].name, frame, ids.take(subject), ())
    return Targets(table, subject, table.index.array, frame[time_name].to_numpy(), *whose)


def changing_columns(spec: Specification, time_name: str) -> list[str]:
    """The markers' covariates, other than `time_name`, that changed within the fitted subjects."""
    changing = {spec.time_name, *spec.extent.varying} - {time_name, *spec.request().carried}
    return [name for name in spec.marker_variables if name in changing]


def numbers_per_row(spec: Specification) -> int:
    """About how many numbers a row of the prediction holds, while it is made."""
    designs = (d for m in spec.markers for d in m.designs)
    grades = max(len(marker.levels) for marker in spec.markers)
    return (20 + 3 * grades) * len(spec.markers) + 2 * sum(len(design.labels) for design in designs)


def _changing(time_name: str) -> str:
    return (
        f"If it is a function of time, write that in the formula, as in I({time_name}^2), and if "
        "it keeps its value until the next visit, put it in locf(). Or add "
        "rows with its values and a missing marker to data, and leave times= out."
    )


def _by_subject(
    name: str, time_name: str, tables: list[Table], owners: list[Ints], ids: pd.Index
) -> pd.Series:
    """Each subject's one value of a column, from the first table that has it."""
    problem = (
        f"{name!r} changes within a subject ({{ids}}), so its value at new times is unknown. "
        + _changing(time_name)
    )
    pieces, lacking = [], np.ones(len(ids), bool)
    for table, subject in zip(tables, owners, strict=True):
        if name in table.frame.columns and lacking.any():
            open_rows = np.where(np.append(lacking, False)[subject], subject, -1)
            rows = supplying_rows(table.frame[name], open_rows, ids, problem)
            found = np.flatnonzero(rows >= 0)
            pieces.append(table.frame[name].iloc[rows[found]].set_axis(found))
            lacking[found] = False
    pieces = [piece for piece in pieces if len(piece)] or pieces[:1]
    return pd.concat(pieces).reindex(range(len(ids)))
