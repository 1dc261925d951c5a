"""Read the survival table as in memory, in one task, and divide its subjects into parts.

Subjects are numbered by their sorted ids, so no number depends on the order of any rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from jmstats.cohort.cohort import Cohort, unsorted_cohort
from jmstats.cohort.fingerprint import hash_outcomes
from jmstats.common.arrays import Ints
from jmstats.distributed.frames import joined, read_part
from jmstats.errors import holding_warnings
from jmstats.formula import Scope
from jmstats.tables.dropped import Log, drop_notes, drops_frame
from jmstats.tables.evaluator import Evaluator
from jmstats.tables.frames import Table, read_table
from jmstats.tables.misreads import naming_misreads, warn_of_misreads
from jmstats.tables.per_subject import Source
from jmstats.tables.request import Request
from jmstats.tables.specification import Specification
from jmstats.tables.subject_table import trajectory_columns
from jmstats.tables.subjects import ascending_subjects, place_ids
from jmstats.tables.survival import Spans, Survival, read_survival


@dataclass(frozen=True)
class Roster:
    """Who the subjects are. Each worker has a copy, by which it reads its visits."""

    source: str  # the name of the table
    ids: Any  # ascending, with those who were dropped
    numbers: Ints  # of each, or -1
    spans: Spans

    def numbers_of(self, own: pd.Index, table: Table) -> Ints:
        """Look up a table's distinct ids, which is fastest if they are ascending."""
        if len(own) and (own.dtype.kind == self.ids.dtype.kind != "O" or _is_text(own, self.ids)):
            values = own.to_numpy()
            places = np.minimum(np.searchsorted(self.ids, values), len(self.ids) - 1)
            if np.array_equal(self.ids[places], values):
                return self.numbers[places]
        ids = pd.Index(self.ids, name=own.name)
        return self.numbers[place_ids(own, table, ids, self.source)]

    def groups(self, table: Table, n_groups: int) -> Ints:
        """Each row's place among so many equal ranges of the subjects; 0 if it has none."""
        subject, ids = ascending_subjects(table)
        numbers = np.maximum(self.numbers_of(ids, table), 0)
        return np.append(numbers * n_groups // self.spans.n_subjects, 0).take(subject)


def _is_text(*ids: Any) -> bool:
    return all(isinstance(own[0], str) for own in ids)


@dataclass(frozen=True)
class Subjects:
    """One part's subjects before their visits arrive. All but the cohort are by `origin`."""

    first: int  # the number of the one whose origin is 0
    cohort: Cohort
    ids: pd.Index
    hashes: Any
    covariates: Source  # what the survival table has of a trajectory's


@dataclass(frozen=True)
class Findings:
    """What the client learns of the survival table."""

    described: dict[str, Any]
    n_subjects: int
    durations: tuple[str, ...]
    usage: Any  # of the caller's names
    log: Log
    drops: tuple[str, ...]
    warnings: list[Warning]


@dataclass(frozen=True)
class Outcomes:
    table: Table
    survival: Survival
    log: Log
    order: Ints  # the study's number of each subject
    findings: Findings

    @classmethod
    def read(
        cls,
        frames: Sequence[pd.DataFrame],
        request: Request,
        columns: Sequence[str],
        visits: Table | None,
        scope: Scope,
        censor: Any,
        missing: str,
    ) -> Outcomes:
        """`visits` is the header of the long table, if that is another table."""
        name = "data" if visits is None else "surv_data"
        table, log = read_table(joined(frames), name, columns, request.id_name), Log(missing)
        table.require_rows()
        with holding_warnings() as warnings:
            with naming_misreads(table), log.explaining():
                survival = read_survival(
                    request, Evaluator(table, scope, visits), log, censor=censor
                )
            if visits is not None:
                warn_of_misreads(table, request.numeric_texts(), log)
        said = log.without_rows(), drop_notes(log.drops), warnings
        findings = Findings(
            survival.described(), len(survival.ids), table.durations, scope.usage, *said
        )
        return cls(table, survival, log, survival.ids.argsort(), findings)

    def roster(self) -> Roster:
        survival, order = self.survival, self.survival.all_ids.argsort()
        kept = order if survival.renumber is None else survival.renumber[order]
        numbers = np.where(kept < 0, -1, np.cumsum(kept >= 0) - 1)
        ids = survival.all_ids.to_numpy()[order]
        return Roster(self.table.name, ids, numbers, survival.spans().take(self.order))

    def divided(self, spec: Specification, bounds: Ints) -> list[Subjects]:
        """Each part has the subjects from one of the `bounds` to the next, sorted by time."""
        survival, number = self.survival, np.full(len(self.order) + 1, -1)
        number[self.order] = np.arange(len(self.order))
        cohort, hashes = (
            unsorted_cohort(spec.structure, survival.follow_up),
            hash_outcomes(survival.follow_up),
        )
        exits, owner = cohort.rows_by_subject.last(cohort.exit), number[survival.row_subject]
        names = [name for name in trajectory_columns(spec) if name in self.table.frame.columns]
        by_owner = np.argsort(owner, kind="stable") if names else np.empty(0, np.intp)
        parts, lent = [], np.split(by_owner, np.searchsorted(owner[by_owner], bounds))[1:]
        for (first, stop), rows in zip(pairwise(bounds.tolist()), lent, strict=False):
            own = self.order[first:stop]
            origin = np.argsort(exits[own], kind="stable")
            part = replace(cohort.take(own[origin]), origin=origin)
            covariates = self.table.take(rows, dict.fromkeys(names, rows)), owner[rows] - first
            parts.append(Subjects(first, part, survival.ids[own], hashes[own], covariates))
        return parts

    def dropped(self) -> tuple[pd.DataFrame, pd.Series]:
        """The rows left out; but in a single table, the reason for each subject who was."""
        whole = [d for d in self.log.drops if d.subjects and self.table.name == "data"]
        reasons = drops_frame(whole).drop_duplicates("id").set_index("id")["reason"]
        return drops_frame([d for d in self.log.drops if all(d is not w for w in whole)]), reasons


def distinct_rows(frames: Sequence[pd.DataFrame], columns: Sequence[str], id_name: str) -> Any:
    """The survival columns of a single table, without the repeats of a row that has an id."""
    frame = joined([own[[c for c in own.columns if c in (*columns, id_name)]] for own in frames])
    table = read_part(frame, "data", columns, id_name)
    is_repeat = table.frame[list(table.used)].duplicated() & table.ids.notna()
    return frame.take(np.flatnonzero(~is_repeat))
