"""A checked study: its rows as arrays, and the way back to the user's tables."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jmstats.cohort.cohort import Cohort, build_cohort
from jmstats.cohort.fingerprint import fingerprint
from jmstats.cohort.rows import FollowUp, MarkerRows
from jmstats.common.arrays import Ints
from jmstats.parallel.workers import Mapper
from jmstats.tables import packing
from jmstats.tables.dropped import Log, drops_frame
from jmstats.tables.per_subject import Source, group_codes, group_values
from jmstats.tables.specification import Specification
from jmstats.tables.subject_table import SubjectTable, carried_columns
from jmstats.tables.trajectory import delays

_FEW_EFFECTS = 3  # so few never get quasi-random points


def completed(
    cohort: Cohort, spec: Specification, ids: pd.Index, table: SubjectTable | None
) -> Cohort:
    """Cut a cohort's rows where a trajectory changes, and give it the keys of its subjects.

    It may be a part of one. `ids` and the `table` are by `origin`.
    """
    if table is not None and carried_columns(spec):
        cohort = cohort.cut_at(table.cuts(delays(spec)))
    if spec.submodels.n_effects <= _FEW_EFFECTS:
        return cohort
    labels = pd.Index(np.asarray(ids)).infer_objects()
    labels = labels.astype(float if labels.dtype.kind in "iuf" else str)
    return replace(cohort, keys=pd.util.hash_array(labels.to_numpy())[cohort.origin])


@dataclass(frozen=True, eq=False)
class Study:
    """A cohort's checked arrays, and the way back from them to the user's tables."""

    spec: Specification
    markers: Sequence[MarkerRows]
    follow_up: FollowUp
    ids: pd.Index  # subject i's id, in order of first appearance in the survival table
    subject_table: SubjectTable | None  # if a hazard has terms that change with time
    dropped_notes: tuple[str, ...]  # sentences for the summary
    _visits: Source = field(repr=False)  # with each row's subject, or -1
    _survival: Source = field(repr=False)
    _log: Log = field(repr=False)

    @property
    def index(self) -> pd.Index:
        """The index of the user's long table, which `MarkerRows.position` points into."""
        return self._visits[0].index

    @property
    def data(self) -> pd.DataFrame:
        """Every row of the long table, with a RangeIndex and the used columns normalised."""
        return self._visits[0].frame.copy(deep=False)

    @cached_property
    def dropped(self) -> pd.DataFrame:
        """The rows left out, with the columns table, row, id, marker and reason."""
        return drops_frame(self._log.drops)

    def explaining(self) -> AbstractContextManager[None]:
        """Make a refusal in this block say which rows were dropped."""
        return self._log.explaining()

    def cohort(self, mapper: Mapper = map) -> Cohort:
        """Reduce the rows to what a fit reads."""
        reducers = (family.reduce for family in self.spec.submodels.families)
        markers = zip(reducers, self.markers, strict=True)
        cohort = build_cohort(self.spec.structure, markers, self.follow_up, mapper)
        return completed(cohort, self.spec, self.ids, self.subject_table).indexed(mapper)

    def packed(self) -> Study:
        """The same in less memory, if it is large."""
        table, subject = self._visits
        if len(table) < packing.LARGE:
            return self
        subject = subject.astype(np.int32)
        markers = packing.PackedMarkers(self.markers, table, subject)
        return replace(self, markers=markers, _visits=(table, subject))

    def fingerprint(self) -> str:
        """Hash the outcomes. Order, id labels and the splitting of follow-up do not matter."""
        return fingerprint(self.markers, self.follow_up)

    def subject_column(self, values: Any) -> Ints:
        """Number each subject's group from 0.

        `values` names a column of either table, or is a Series indexed by id, or has one value
        for each row of the survival table or for each subject.
        """
        return group_codes(values, self._visits, self._survival, self.ids)

    def subject_values(self, values: Any) -> pd.Series:
        """The same groups by their labels."""
        return group_values(values, self._visits, self._survival, self.ids)

    @property
    def columns(self) -> list[Any]:
        """Of both tables, used or not."""
        return [*self._visits[0].frame.columns, *self._survival[0].frame.columns]
