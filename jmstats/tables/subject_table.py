"""What the markers' trajectories depend on, besides the time and the random effects."""

from __future__ import annotations

from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jmstats.cohort.pieces import by_subject_and_time, just_after, taking_effect
from jmstats.cohort.ragged import Ragged
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.common.wording import counted, examples
from jmstats.errors import JointModelError
from jmstats.formula.terms import expand
from jmstats.submodels.features import has_fixed_part, sees_constants
from jmstats.tables.carrying import changes, latest
from jmstats.tables.columns import as_numbers
from jmstats.tables.per_subject import Source, first_values
from jmstats.tables.specification import Specification, columns_read


@dataclass(frozen=True)
class SubjectTable:
    """A row for each piece of a subject's time within which no covariate changes.

    The pieces are sorted by subject and time. Without locf(), row i is subject i.
    """

    frame: pd.DataFrame
    subject: Ints
    since: Floats  # a piece holds strictly after this; a subject's first, from -inf

    @classmethod
    def constant(cls, frame: pd.DataFrame) -> SubjectTable:
        return cls(frame, np.arange(len(frame)), np.full(len(frame), -np.inf))

    @cached_property
    def has_changes(self) -> bool:
        return bool(np.isfinite(self.since).any())

    @cached_property
    def runs(self) -> Ragged:
        return Ragged.from_counts(np.bincount(self.subject))

    @cached_property
    def _keys(self) -> Any:
        return by_subject_and_time(self.subject, self.since)

    def piece(self, subject: Ints, moment: Floats) -> Ints:
        """The one that holds for each subject at a time."""
        if not self.has_changes:
            return subject
        return np.searchsorted(self._keys, by_subject_and_time(subject, moment)) - 1

    def cuts(self, delays: Iterable[float]) -> Any:
        """The changes, each of the `delays` later, as keys `by_subject_and_time`."""
        keys = self._keys[np.isfinite(self.since)]
        later = (keys + 1j * (delay and taking_effect(delay)) for delay in delays)
        return np.unique(np.concatenate([keys[:0], *later]))

    def known(self, chosen: Bools, until: float = np.inf) -> SubjectTable:
        """Of some subjects (n,), without the changes after a time."""
        kept = np.flatnonzero(chosen[self.subject] & (self.since <= just_after(until)))
        subject = (np.cumsum(chosen) - 1)[self.subject[kept]]
        return SubjectTable(self.frame.take(kept).reset_index(drop=True), subject, self.since[kept])


def followed_markers(spec: Specification) -> list[int]:
    """Those whose fixed effects a hazard reads."""
    terms = (term for term in spec.structure.terms if term.feature and has_fixed_part(term.feature))
    return sorted({term.marker or 0 for term in terms})


def trajectory_columns(spec: Specification) -> list[str]:
    """The columns besides time on which the hazards depend through the markers' formulas."""
    names = columns_read(spec.markers[m].fixed for m in followed_markers(spec))
    return [name for name in names if name != spec.time_name]


def carried_columns(spec: Specification) -> list[str]:
    return [name for name in trajectory_columns(spec) if name in spec.request().carried]


def trajectory_table(
    spec: Specification, visits: Source, survival: Source, ids: pd.Index
) -> SubjectTable:
    """The `subject_table` of what the hazards read of the markers' formulas.

    The deviation reads no fixed effect. Nor does a slope read a term without time, so a subject
    may lack its value, and it may change in steps. It must not be a function of time in disguise.
    """
    time_name, names, unread = spec.time_name or "", trajectory_columns(spec), {}
    if not any(map(sees_constants, spec.structure.features)):
        terms = [term for marker in spec.markers for term in _names_by_term(marker.fixed.rhs)]
        for name in set(names).difference(*(term for term in terms if time_name in term)):
            for table, subject in (visits, survival):
                known = table.frame.get(name, pd.Series(dtype=float)).dropna()
                if len(known):
                    stepwise = known.dtype.kind not in "iuf" or known.nunique() <= 2
                    if stepwise or not len(first_values(table.frame[name], subject, len(ids))[1]):
                        unread[name] = known.array
                    break
    read = [name for name in names if name not in unread]
    found = subject_table(read, carried_columns(spec), time_name, (visits, survival), ids)
    filler = {name: own.take(np.zeros(len(found.frame), np.intp)) for name, own in unread.items()}
    return replace(found, frame=found.frame.assign(**filler)[names])


def _names_by_term(rhs: str) -> list[set[str]]:
    expanded = expand(rhs)
    names = [{n.value for n in node.walk() if n.kind == "name"} for node in expanded.variables]
    return [{name for place in term for name in names[place]} for term in expanded.terms]


def subject_table(
    names: Sequence[str],
    carried: Container[str],
    time_name: str,
    sources: Sequence[Source],
    ids: pd.Index,
) -> SubjectTable:
    """Take each column from the first of the `sources` that has it for a subject.

    Those that are `carried` may change in the first, which holds the visits.
    """
    (visits, owner), n = sources[0], len(ids)
    steps, columns = {}, {}
    for name in names:
        own = sources
        if name in carried and name in visits.frame and time_name in visits.frame:
            time = as_numbers(visits.frame[time_name], "The visit time", visits, booleans=False)
            rows, keys = changes(visits, name, owner, time)
            # The first value holds from the start, unless another follows it by then.
            first = np.searchsorted(keys.real, np.unique(keys.real))
            first = np.maximum(first, latest(keys, owner[rows[first]], 0.0))
            at_start = np.full(len(owner), -1)
            at_start[rows[first]] = owner[rows[first]]
            later = (keys.imag > 0) & (at_start[rows] < 0)
            steps[name], own = (rows[later], keys[later]), [(visits, at_start), *sources[1:]]
        columns[name] = _first_values(name, time_name, own, ids)
    if not steps:
        return SubjectTable.constant(pd.DataFrame(columns, index=pd.RangeIndex(n)))
    starts = by_subject_and_time(np.arange(n), -np.inf)
    keys = np.unique(np.concatenate([starts, *(own for _, own in steps.values())]))
    subject = keys.real.astype(np.intp)
    for name, column in columns.items():
        source = subject
        if name in steps and len(steps[name][0]):
            last = latest(steps[name][1], subject, keys.imag)
            source = np.where(last < 0, subject, n + last)
            column = pd.concat([column, visits.frame[name].take(steps[name][0])])
        columns[name] = column.take(source).reset_index(drop=True)
    return SubjectTable(pd.DataFrame(columns), subject, taking_effect(keys.imag))


def _first_values(name: str, time_name: str, sources: Sequence[Source], ids: pd.Index) -> pd.Series:
    pieces, lacking = [], np.ones(len(ids), dtype=bool)
    for table, subject in sources:
        if name not in table.frame.columns or not lacking.any():
            continue
        open_rows = np.where(np.append(lacking, False)[subject], subject, -1)
        rows, wrong = first_values(table.frame[name], open_rows, len(ids))
        if len(wrong):
            raise JointModelError(
                f"{name!r} changes within a subject ({examples('id', ids[subject[wrong]])}; "
                f"{table.rows(wrong)}), so the marker's trajectory between visits is unknown. "
                f"If it keeps its value until the next visit, write locf({name}) wherever the "
                "markers' formulas have it. If it is a function of time, write that in the "
                f"formula, as in I({time_name}^2). Otherwise use its baseline value, or an "
                "association that needs no fixed effect between visits: 'deviation' or 'shared'."
            )
        found = np.flatnonzero(rows >= 0)
        if len(found):
            pieces.append(table.frame[name].iloc[rows[found]].set_axis(found))
            lacking[found] = False
    if lacking.any():
        raise JointModelError(
            f"The marker's trajectory between visits needs {name!r} for every "
            f"subject, but there is no value for {counted(int(lacking.sum()), 'subject')} "
            f"({examples('id', ids[lacking])}). Give {name!r} in {sources[-1][0].name} too, "
            "or remove those subjects."
        )
    return pd.concat(pieces).sort_index()
