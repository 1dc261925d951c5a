"""Read a partition's visits with the finished specification, and reduce them to sums by subject."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmstats.cohort import moments
from jmstats.cohort.cohort import Cohort
from jmstats.cohort.fingerprint import hash_responses, hash_subjects
from jmstats.cohort.rows import MarkerRows
from jmstats.cohort.statistics import MarkerUnits
from jmstats.common.arrays import Ints
from jmstats.distributed.frames import joined, read_part
from jmstats.distributed.outcomes import Roster, Subjects
from jmstats.distributed.tasks import size_of
from jmstats.formula.scope import WholeTable
from jmstats.tables.dropped import Log
from jmstats.tables.evaluator import Evaluator
from jmstats.tables.frames import Table
from jmstats.tables.markers import note_binary, read_marker
from jmstats.tables.misreads import naming_misreads, warn_of_misreads
from jmstats.tables.per_subject import trajectory_columns, trajectory_table
from jmstats.tables.repeats import measurement_keys, note_repeats
from jmstats.tables.request import Request
from jmstats.tables.specification import Specification
from jmstats.tables.subjects import number_subjects
from jmstats.tables.survey import latest_visits, sampled_rows
from jmstats.tables.visits import Visits, check_visit_times, kept_subjects, timed_visits

# What some visits add to their subjects: frames that are sorted by an index of subjects' numbers.
Share = dict[str, pd.DataFrame]
_ROW = " row"  # a column of the user's row labels, by a name that no formula can have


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
        table = replace(
            read_part(frame, "data", self.columns, spec.id_name), ranges={**self.ranges}
        )
        with naming_misreads(table):
            subject, ids = number_subjects(table, spec.id_name, quiet=True)
            found = roster.numbers_of(ids, table)
            numbers = np.unique(found[found >= 0])
            renumber = np.append(np.where(found < 0, -1, np.searchsorted(numbers, found)), -1)
            # A single table has lost its rows without a subject already, as survival rows.
            drops = Log("drop", deferred=[]) if roster.source == table.name else log
            same = np.array_equal(found, numbers)
            subject = kept_subjects(table, subject, None if same else renumber, drops)
            long = Evaluator(table, spec.scope.for_some_rows(WholeTable()))
            visits = timed_visits(long, subject, spec.time_name)
            known = enumerate(spec.markers)
            markers = [read_marker(self.request, m, visits, log, own)[1] for m, own in known]
        return Rows(visits, markers, numbers, log)

    def reduce(self, frame: pd.DataFrame, roster: Roster, interleaved: bool) -> tuple[Any, ...]:
        """A partition's `Summary` in a list, its `Share`, and its sample for the extent."""
        if not len(frame):
            return [], {}, []
        visits, markers, numbers, log = rows = self.read(frame, roster)
        table, whole = visits.evaluator.table, visits.evaluator.scope.whole
        share, of_rows = self._share(rows, interleaved)
        checks, log.deferred = log.deferred, []
        note_binary(self.request, markers, log)
        warn_of_misreads(table, self.request.numeric_texts(), log)
        note_repeats(self.request, markers, visits, log)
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
        is_sampled = np.zeros(len(numbers) + 1, bool)
        is_sampled[sampled_rows(numbers, roster.spans.n_subjects)] = True
        sample = np.flatnonzero(is_sampled.take(visits.subject))
        sampled = (
            table.frame[list(table.used)].take(sample).set_axis(numbers[visits.subject[sample]])
        )
        return [summary], share, [sampled]

    def _share(self, rows: Rows, interleaved: bool) -> tuple[Share, tuple[moments.RowMoments, ...]]:
        (visits, markers, numbers, _), spec = rows, self.spec
        share, of_rows, n = {}, [], len(numbers)
        for m, (marker, family) in enumerate(zip(markers, spec.submodels.families, strict=True)):
            columns, subject = moments.distinct_columns(marker, family.marker), marker.subject
            of_rows.append(moments.RowMoments.of(columns))
            sums = moments.subject_moments(columns, subject, n) | {
                "hash": hash_responses(marker, n)
            }
            share[f"sums {m}"] = pd.DataFrame(sums, numbers)[sums["count"] > 0]
            if family.reads_visits:
                share[f"rows {m}"] = pd.DataFrame(dict(enumerate(columns)), numbers[subject])
            # Of the subjects who may have visits in other partitions, to find those repeated there.
            some = (
                slice(None) if interleaved else np.flatnonzero((subject == 0) | (subject == n - 1))
            )
            keys = measurement_keys(marker, owner := numbers[subject[some]], some)
            share[f"keys {m}"] = pd.DataFrame({"key": keys}, owner).drop_duplicates()
        table, kept = visits.evaluator.table, np.flatnonzero(visits.subject >= 0)
        if names := [name for name in trajectory_columns(spec) if name in table.frame.columns]:
            covariates = table.frame[names].take(kept).set_axis(numbers[visits.subject[kept]])
            is_new = ~covariates.assign(**{_ROW: covariates.index}).duplicated().to_numpy()
            share["covariates"] = covariates[is_new].assign(**{_ROW: table.index[kept[is_new]]})
        ordered = {
            k: v if v.index.is_monotonic_increasing else v.sort_index(kind="stable")
            for k, v in share.items()
        }
        return ordered, tuple(of_rows)


def between(share: Share, first: int, stop: int) -> Share:
    """What a share has of the subjects with these numbers."""
    return {k: v.iloc[slice(*v.index.searchsorted([first, stop]))] for k, v in share.items()}


def divided(share: Share, bounds: Ints) -> dict[int, Share]:
    """A share by the parts that it adds to."""
    parts = (between(share, *bounds[i : i + 2]) for i in range(len(bounds) - 1))
    return {
        i: {k: v.copy() for k, v in own.items()}
        for i, own in enumerate(parts)
        if any(map(len, own.values()))
    }


class Assembled(NamedTuple):
    """What the client learns of a part."""

    hashed: int
    n_unmeasured: int
    has_repeats: bool  # between partitions


def assembled(
    subjects: Subjects,
    shares: Sequence[Share],
    spec: Specification,
    wholes: Sequence[moments.RowMoments],
    units: Sequence[MarkerUnits],
) -> tuple[Assembled, Cohort, pd.Index, pd.DataFrame | None]:
    """Join a part's subjects to their visits. Also give their ids, and any `subject_table`."""
    first, n = subjects.first, len(subjects.ids)
    shares = [between(share, first, first + n) for share in shares]

    def pieces(name: str, *columns: Any) -> tuple[pd.DataFrame, Ints]:
        frames = [share[name] for share in shares if name in share]
        frame = joined(frames or [pd.DataFrame(columns=columns, dtype=float)])
        return frame, frame.index.to_numpy(np.intp) - first

    markers, hashes, has_repeats = [], [], False
    for m, (family, whole) in enumerate(zip(spec.submodels.families, wholes, strict=True)):
        columns = range(len(whole.mean))
        frame, subject = pieces(f"sums {m}", "count", "hash", *(f"mean {j}" for j in columns))
        np.add.at(hashed := np.zeros(n, np.uint64), subject, frame["hash"].to_numpy(np.uint64))
        sums = moments.joined_moments({str(k): v.to_numpy() for k, v in frame.items()}, subject, n)
        statistics = moments.marker_statistics(sums, family.marker, whole, units[m])
        if family.reads_visits:
            frame, subject = pieces(f"rows {m}", *columns)
            rows = moments.rows_from(frame.to_numpy().T, family.marker, subject)
            statistics = replace(statistics, visits=family.kept_visits(rows, n, units[m]))
        markers.append(statistics.take(subjects.cohort.origin))
        hashes.append(hashed)
        keys = np.sort(pieces(f"keys {m}", "key")[0]["key"].to_numpy())
        has_repeats |= bool((keys[1:] == keys[:-1]).any())

    covariates = None
    if spec.structure.features:
        frame, subject = pieces("covariates", _ROW)
        visits = Table("data", frame.reset_index(drop=True), pd.Index(frame[_ROW]), ())
        covariates = trajectory_table(spec, (visits, subject), subjects.covariates, subjects.ids)
    unmeasured = int(np.count_nonzero(sum(marker.counts for marker in markers) == 0))
    found = Assembled(hash_subjects(subjects.hashes, hashes), unmeasured, has_repeats)
    return found, replace(subjects.cohort, markers=tuple(markers)), subjects.ids, covariates
