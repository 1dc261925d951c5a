"""Read a partition's visits with the finished specification, and reduce them to sums by subject."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmstats.cohort import moments
from jmstats.cohort.cohort import Cohort
from jmstats.cohort.fingerprint import hash_responses, hash_subjects, mixed
from jmstats.cohort.rows import MarkerRows
from jmstats.cohort.statistics import MarkerUnits
from jmstats.common.arrays import Ints
from jmstats.distributed.frames import joined, read_part
from jmstats.distributed.outcomes import Roster, Subjects
from jmstats.distributed.tasks import size_of
from jmstats.formula.scope import WholeTable
from jmstats.tables.carrying import fill_forward
from jmstats.tables.dropped import Log
from jmstats.tables.evaluator import Evaluator
from jmstats.tables.frames import Table
from jmstats.tables.markers import read_marker
from jmstats.tables.misreads import naming_misreads, warn_of_misreads
from jmstats.tables.repeats import measurement_keys, note_repeats
from jmstats.tables.request import Request
from jmstats.tables.specification import Specification
from jmstats.tables.study import completed
from jmstats.tables.subject_table import carried_columns, trajectory_columns, trajectory_table
from jmstats.tables.subjects import ascending_subjects
from jmstats.tables.survey import latest_visits, sampled_rows
from jmstats.tables.visits import Visits, check_visit_times, kept_subjects, timed_visits

_ROW = " row"  # a column of the user's row labels, by a name that no formula can have


class Share(NamedTuple):
    """What some visits add to their subjects."""

    frames: dict[str, pd.DataFrame]  # each sorted by its index, the subjects' numbers
    keys: Any  # ascending and distinct: a subject's number, shifted, and a hash of a measurement
    shift: int

    def between(self, first: int, stop: int) -> Share:
        """What it has of the subjects with these numbers."""
        frames = {
            k: v.iloc[slice(*v.index.searchsorted([first, stop]))] for k, v in self.frames.items()
        }
        ends = np.array([first, stop], np.uint64) << np.uint64(self.shift)
        return Share(frames, self.keys[slice(*self.keys.searchsorted(ends))], self.shift)

    def divided(self, bounds: Ints) -> dict[int, tuple[None, Share]]:
        """By the parts that it adds to, each as `VisitReader.reduce` would give it."""
        parts = {i: self.between(*ends) for i, ends in enumerate(pairwise(bounds))}
        return {
            i: (None, deepcopy(own))
            for i, own in parts.items()
            if any(map(len, own.frames.values()))
        }


class Rows(NamedTuple):
    """A partition, read."""

    visits: Visits
    markers: list[MarkerRows]
    numbers: Ints  # of its subjects in the roster, ascending
    log: Log


@dataclass(frozen=True)
class Summary:
    """What the client learns of a partition that has rows."""

    checks: Any  # deferred by its log
    drops: list[Any]
    undefined: dict[str, tuple[int, str]]
    moments: tuple[moments.RowMoments, ...]
    latest: list[float]
    subjects: list[int]  # the least and greatest number
    n_bytes: int


@dataclass(frozen=True)
class VisitReader:
    spec: Specification
    request: Request
    columns: tuple[str, ...]
    ranges: dict[str, list[float]]  # of the whole table

    def read(self, frame: pd.DataFrame, roster: Roster) -> Rows:
        spec, log = self.spec, Log(self.spec.missing, deferred=[])
        table = read_part(frame, "data", self.columns, spec.id_name)
        table.ranges.update(self.ranges)
        with naming_misreads(table):
            subject, ids = ascending_subjects(table)
            found = roster.numbers_of(ids, table)
            numbers, places = np.unique(np.append(found, -1), return_inverse=True)
            numbers = numbers[1:]
            renumber = None if np.array_equal(numbers, found) else places - 1
            # A single table has lost its rows without a subject already, as survival rows.
            drops = Log("drop", deferred=[]) if roster.source == table.name else log
            subject = kept_subjects(table, subject, renumber, drops)
            long = Evaluator(table, spec.scope.for_some_rows(WholeTable()))
            visits = timed_visits(long, subject, spec.time_name)
            if visits.time is not None:
                fill_forward(table, self.request.carried, subject, visits.time)
            known = enumerate(spec.markers)
            markers = [read_marker(self.request, m, visits, log, own)[1] for m, own in known]
        return Rows(visits, markers, numbers, log)

    def reduce(self, frame: pd.DataFrame, roster: Roster, interleaved: bool) -> tuple[Any, ...]:
        """A partition's `Summary` in a list, and its `Share`."""
        if not len(frame):
            return [], Share({}, np.empty(0, np.uint64), 0)
        visits, markers, numbers, log = rows = self.read(frame, roster)
        table, whole = visits.evaluator.table, visits.evaluator.scope.whole
        share, of_rows = self._share(rows, roster.spans.n_subjects, interleaved)
        checks, log.deferred = log.deferred, []
        warn_of_misreads(table, self.request.numeric_texts(), log)
        all_differ = len(share.keys) == sum(len(marker.subject) for marker in markers)
        note_repeats(self.request, markers, visits, log, all_differ)
        check_visit_times(visits, markers, roster.spans.take(numbers), self.spec, log)
        assert whole is not None
        summary = Summary(
            checks=(checks, log.deferred),
            drops=[drop.tally() for drop in log.drops],
            undefined=whole.undefined,
            moments=of_rows,
            latest=latest_visits(markers),
            subjects=numbers[[0, -1]].tolist() if len(numbers) else [],
            n_bytes=size_of(share, set()),
        )
        return [summary], share

    def _share(
        self, rows: Rows, n_subjects: int, interleaved: bool
    ) -> tuple[Share, tuple[moments.RowMoments, ...]]:
        (visits, markers, numbers, _), spec = rows, self.spec
        share, of_rows, keys, n, shift = {}, [], [], len(numbers), 64 - n_subjects.bit_length()
        for m, (marker, family) in enumerate(zip(markers, spec.submodels.families, strict=True)):
            columns = moments.distinct_columns(family.working_rows(marker), family.marker)
            subject = marker.subject
            sums = moments.subject_moments(columns, subject, n)
            of_rows.append(moments.RowMoments.of(columns, sums))
            frame = pd.DataFrame({**sums, "hash": hash_responses(marker, n)}, numbers, copy=False)
            share[f"sums {m}"] = frame if sums["count"].all() else frame[sums["count"] > 0]
            if family.reads_visits:
                share[f"rows {m}"] = pd.DataFrame(
                    dict(enumerate(moments.all_columns(marker, family.marker))), numbers[subject]
                )
            # Of the subjects who may have visits in other partitions, to find those repeated there.
            some = (
                slice(None) if interleaved else np.flatnonzero((subject == 0) | (subject == n - 1))
            )
            owner = numbers.take(subject[some]).view(np.uint64)
            hashed = mixed(measurement_keys(marker, owner, some) + np.uint64(m))
            hashed >>= np.uint64(64 - shift)
            hashed |= np.left_shift(owner, np.uint64(shift), out=owner)
            keys.append(hashed)
        table = visits.evaluator.table
        if names := [name for name in trajectory_columns(spec) if name in table.frame.columns]:
            kept = np.flatnonzero(visits.subject >= 0)
            names += [spec.time_name or "", spec.id_name] if carried_columns(spec) else []
            covariates = table.frame[names].take(kept).set_axis(numbers[visits.subject[kept]])
            is_new = ~covariates.assign(**{_ROW: covariates.index}).duplicated().to_numpy()
            share["covariates"] = covariates[is_new].assign(**{_ROW: table.index[kept[is_new]]})
        is_sampled = np.zeros(n + 1, bool)
        is_sampled[sampled_rows(numbers, n_subjects)] = True
        some = np.flatnonzero(is_sampled.take(visits.subject))
        sample = table.frame[list(table.used)].take(some)
        share["sample"] = sample.set_axis(numbers[visits.subject[some]])
        for name, frame in share.items():
            if not frame.index.is_monotonic_increasing:
                share[name] = frame.sort_index(kind="stable")
        distinct = np.sort(np.concatenate(keys))
        distinct = np.delete(distinct, np.flatnonzero(distinct[1:] == distinct[:-1]))
        return Share(share, distinct, shift), tuple(of_rows)


def assembled(
    subjects: Subjects,
    received: Sequence[tuple[Any, Share]],
    spec: Specification,
    wholes: Sequence[moments.RowMoments],
    units: Sequence[MarkerUnits],
) -> tuple[tuple[int, int, bool], Cohort, tuple[Any, ...]]:
    """Join a part's subjects to their visits.

    Give their hash, the number without measurements, and whether a visit is in two partitions;
    their cohort; and their ids, any `subject_table`, and their sample for the extent.
    """
    first, n = subjects.first, len(subjects.ids)
    shares = [share.between(first, first + n) for _, share in received]

    def pieces(name: str, *columns: Any) -> tuple[pd.DataFrame, Ints]:
        frames = [share.frames[name] for share in shares if name in share.frames]
        frame = joined(frames or [pd.DataFrame(columns=columns, dtype=float)])
        return frame, frame.index.to_numpy(np.intp) - first

    markers, hashes = [], []
    for m, (family, whole) in enumerate(zip(spec.submodels.families, wholes, strict=True)):
        columns = range(len(whole.mean))
        frame, subject = pieces(f"sums {m}", "count", "hash", *(f"mean {j}" for j in columns))
        np.add.at(hashed := np.zeros(n, np.uint64), subject, frame["hash"].to_numpy(np.uint64))
        sums = moments.joined_moments({str(k): v.to_numpy() for k, v in frame.items()}, subject, n)
        statistics = moments.marker_statistics(sums, family.marker, whole, units[m])
        if family.reads_visits:
            n_columns = len(columns) + bool(spec.markers[m].offsets) + len(family.marker.known)
            frame, subject = pieces(f"rows {m}", *range(n_columns))
            rows = moments.rows_from(frame.to_numpy().T, family.marker, subject)
            statistics = replace(statistics, visits=family.kept_visits(rows, n, units[m]))
        markers.append(statistics.take(subjects.cohort.origin))
        hashes.append(hashed)

    covariates = None
    if spec.structure.terms:
        frame, subject = pieces("covariates", _ROW)
        visits = Table("data", frame.reset_index(drop=True), pd.Index(frame[_ROW]), ())
        visits = replace(visits, id_name=spec.id_name)
        covariates = trajectory_table(spec, (visits, subject), subjects.covariates, subjects.ids)
    samples = [share.frames["sample"].copy() for share in shares if share.frames]
    unmeasured = int(np.count_nonzero(sum(marker.counts for marker in markers) == 0))
    keys = np.concatenate([np.empty(0, np.uint64), *(share.keys for share in shares)])
    keys.sort(kind="stable")  # which merges runs
    has_repeats = bool((keys[1:] == keys[:-1]).any())
    found = hash_subjects(subjects.hashes, hashes), unmeasured, has_repeats
    cohort = replace(subjects.cohort, markers=tuple(markers))
    cohort = completed(cohort, spec, subjects.ids, covariates)
    return found, cohort, (subjects.ids, covariates, samples)
