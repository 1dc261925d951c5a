"""Read Dask frames in two steps: survey them, and then map the finished specification over them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from typing import Any

import dask
import numpy as np
import pandas as pd

from jmstats.cohort.cohort import added
from jmstats.cohort.extent import Extent
from jmstats.cohort.fingerprint import spelt_out
from jmstats.cohort.moments import RowMoments
from jmstats.common.arrays import Ints
from jmstats.distributed import frames, visits
from jmstats.distributed.cohort import SplitCohort
from jmstats.distributed.outcomes import Findings, Outcomes, Roster, distinct_rows
from jmstats.distributed.survey import Partition, Surveyor, learning_scope
from jmstats.distributed.tasks import (
    Spread,
    Staged,
    active_client,
    folded,
    gather,
    given,
    keep,
    shuffled,
    together,
)
from jmstats.errors import JointModelError, holding_warnings, warn
from jmstats.fitting.options import check_dimension
from jmstats.formula import Scope
from jmstats.formula.interpreter import warn_of_undefined
from jmstats.inference.record import Sample
from jmstats.tables.dropped import Log, joined_notes
from jmstats.tables.evaluator import Evaluator
from jmstats.tables.following import Followed, follow_trajectories
from jmstats.tables.frames import Table
from jmstats.tables.markers import check_designs, learn_marker
from jmstats.tables.misreads import naming_misreads
from jmstats.tables.reading import (
    check_options,
    note_unmeasured,
    read_tables,
    specify,
    summary_notes,
    table_names,
)
from jmstats.tables.request import parse_request
from jmstats.tables.sizes import check_model_size
from jmstats.tables.specification import MarkerDesigns, Specification, describe
from jmstats.tables.subjects import number_subjects
from jmstats.tables.survey import measure_extent
from jmstats.tables.visits import choose_time, timed_visits

_ROWS = 2_000_000  # in a partition, once they have been regrouped
_SCATTERED = 4  # rows of a subject in a partition; fewer take less room than their sums
_SUBJECTS, _BYTES = 250_000, 100e6  # of a part, and of the sums that make it
_FEWEST_SUBJECTS = 10_000  # for whom another thread is worth another part


@dataclass(frozen=True)
class SplitStudy:
    """A study whose rows and subjects stay on the workers."""

    spec: Specification
    sample: Sample
    cohort: Any
    followed: Followed | None
    ids: Staged  # of each part
    reader: visits.VisitReader
    partitions: Staged  # of the visits, as the user gave them
    roster: Staged
    outcomes: Staged  # which are read again if they are needed
    client: Any


def not_on_dask(feature: str, remedy: str = "") -> JointModelError:
    remedy = remedy or "Leave it out, or pass pandas frames (.compute()) to fit in memory."
    return JointModelError(f"{feature} is not available for Dask frames. {remedy}")


class Reading:
    """The arguments of `from_formula`, checked as far as the tables' headers allow."""

    def __init__(self, data: Any, surv_data: Any, arguments: Mapping[str, Any]) -> None:
        names = "long_formula", "surv_formula", "random", "variance_formula", "association"
        self.request = request = parse_request(*(arguments[name] for name in names))
        self.formulas = [arguments[name] for name in (*names[:2], names[3])]
        self.time, self.missing = arguments["time"], arguments["missing"]
        self.censor, scope = check_options(
            request, arguments["censor"], self.missing, arguments["context"]
        )
        self.data = frames.as_table(data, "data")
        self.surv_data = None if surv_data is None else frames.as_table(surv_data, "surv_data")
        # Only the names count here. A column's type is judged later, with examples from its rows.
        headers = [
            None
            if table is None
            else pd.DataFrame(0.0, frames.without_rows(table).index, table.columns)
            for table in (self.data, self.surv_data)
        ]
        self.long, self.surv = read_tables(request, headers[0], headers[1], self.time, scope)
        self.context: dict[str, Any] = {}
        for evaluator, texts in (
            (self.long, request.long_texts()),
            (self.surv, request.surv_texts()),
        ):
            evaluator.require_names(texts)
            hidden, found = evaluator.table.frame.columns, scope.narrowed(texts).names()
            self.context |= {k: v for k, v in found.items() if k not in hidden or callable(v)}
        if self.time is not None:
            self.long.require_column(self.time, "the column in time=")

    def read(self) -> SplitStudy:
        request, columns = self.request, self.long.table.used
        partitions = frames.partitions(self.data, "data", columns, request.id_name)
        surveyor = Surveyor.of(request, self.time, columns, Scope(self.context))
        looks = Spread(surveyor.look, partitions).staged()
        unread = self._outcomes(partitions)
        witnesses, described, kept, outcomes, roster = keep(
            folded(surveyor.witnesses, looks[0], {}),
            folded(added, looks[1]),
            looks[2],
            unread,
            Spread(Outcomes.roster, unread),
        )
        seen: list[Partition] = gather(described)[0]
        if not seen:
            self.long.table.require_rows()
        found: Findings = gather(Spread(getattr, outcomes, "findings"))[0]
        _issue(found.warnings)
        with found.log.explaining():
            scope, table = learning_scope(surveyor, gather(witnesses)[0], kept)
            spec = self._specification(scope, table, found)
        del kept, witnesses

        ends = {name: [e for own in seen for e in own.ranges.get(name, ())] for name in columns}
        ranges = {name: own and [min(own), max(own)] for name, own in ends.items()}
        reader = visits.VisitReader(spec, request, columns, ranges)
        assert scope.whole is not None
        mapping = _Mapping(
            reader, surveyor, scope.whole.states, partitions, outcomes, roster, found
        )
        mapping.arrange(seen)
        sample, cohort, followed, ids = mapping.study()
        spec = mapping.reader.spec
        return SplitStudy(
            spec,
            sample,
            cohort,
            followed,
            ids,
            mapping.reader,
            partitions,
            roster,
            unread,
            active_client(),
        )

    def _outcomes(self, partitions: Staged) -> Staged:
        _, names, spare = table_names(self.request, self.time)
        id_name = self.request.id_name
        if self.surv_data is None:
            own = Spread(distinct_rows, [partitions], names, id_name)
            rows: Any = [folded(distinct_rows, own, names, id_name)]
        else:
            names += spare
            rows = together(frames.partitions(self.surv_data, "surv_data", names, id_name))
        options = self.surv.other, Scope(self.context), self.censor, self.missing
        return Spread(Outcomes.read, rows, self.request, names, *options).staged()

    def _specification(self, scope: Scope, witnesses: Table, found: Findings) -> Specification:
        request, long = self.request, Evaluator(witnesses, scope, self.long.other)
        with naming_misreads(witnesses):
            subject = number_subjects(witnesses, request.id_name, quiet=True)[0]
            seen = timed_visits(long, subject, choose_time(request, long, self.time))
            markers = tuple(learn_marker(request, m, seen) for m in range(len(request.markers)))
        for kind, names in vars(found.usage).items():
            getattr(scope.usage, kind).update(names)
        if vectors := scope.usage.by_row:
            raise not_on_dask(
                f"`{min(vectors)}`, a variable outside the data,", "Make it a column."
            )
        fields = {"markers": markers, "time_name": seen.time_name, "missing": self.missing}
        durations = witnesses.durations + found.durations
        return specify(request, self.formulas, scope, durations, found.described | fields)


@dataclass
class _Mapping:
    """The second step, from the partitions' sums to a cohort."""

    reader: visits.VisitReader
    surveyor: Surveyor
    states: dict[str, Any]
    partitions: Spread
    outcomes: Staged
    roster: Staged
    found: Findings
    n_rows: int = 0
    interleaved: bool = False

    def arrange(self, seen: Sequence[Partition]) -> None:
        """Note whether the ranges of ids overlap, and regroup rows too scattered to sum."""
        self.n_rows = sum(own.n_rows for own in seen)
        try:
            ranges = sorted(own.id_range for own in seen if own.id_range)
            self.interleaved = any(a[1] > b[0] for a, b in pairwise(ranges))
        except TypeError:  # ids of several types, which the readers will refuse
            self.interleaved = True
        n_pieces = sum(own.n_ids for own in seen)
        if self.interleaved and n_pieces > max(self.n_rows / _SCATTERED, 2 * self.found.n_subjects):
            self._regroup()

    def _regroup(self) -> None:
        n_groups = -(-self.n_rows // dask.config.get("jmstats.partition-rows", _ROWS))
        id_name = self.reader.spec.id_name
        self.partitions = frames.by_subject(self.partitions, "data", id_name, n_groups)
        self.interleaved = False

    def study(self) -> tuple[Sample, Any, Followed | None, Staged]:
        """Read every partition once. Only a fault in the data makes that happen again."""
        log, spec = self.found.log.without_rows(), self.reader.spec
        made = Spread(self.reader.reduce, self.partitions, self.roster, self.interleaved).staged()
        (made,) = keep(made)
        with log.explaining():
            by_partition = gather(made[0])
            summaries: list[visits.Summary] = added(by_partition)
            log.conclude([own.checks[0] for own in summaries])
            wholes = added([own.moments for own in summaries])
            if self._lost_levels(wholes):
                return self.study()
            rows = [own.few_rows(m) for own, m in zip(wholes, spec.structure.markers, strict=True)]
            units = [
                f.reduce(own, len(own.subject)).units
                for f, own in zip(spec.submodels.families, rows, strict=True)
            ]
            bounds = self._bounds(sum(own.n_bytes for own in summaries))
            check_model_size(spec.structure, rows, self.found.n_subjects, len(bounds) - 1)
            shares = _routed(
                made[1], [own[0].subjects if own else [] for own in by_partition], bounds
            )
            divided = Spread(Outcomes.divided, self.outcomes, spec, bounds).staged()
            subjects = divided[given(range(len(bounds) - 1))].staged()
            parts = Spread(visits.assembled, subjects, shares, spec, wholes, units).staged()
            said, cohorts, ids, tables = keep(parts[0], parts[1], parts[2], parts[3])
            hashed, n_unmeasured, has_repeats = added([*map(tuple, gather(said))])
        if has_repeats:  # `note_repeats` judges a subject's visits together
            self._regroup()
            return self.study()

        self._say(summaries, log, n_unmeasured)
        latest = added([own.latest for own in summaries])
        samples = folded(added, made[2])
        extent, held_back = gather(Spread(_extent, self.outcomes, samples, self.reader, latest))[0]
        _issue(held_back)
        self.reader = replace(self.reader, spec=replace(spec, extent=extent))
        cohort: Any = SplitCohort.of(cohorts)
        followed = None
        if spec.structure.features:
            with log.explaining():
                cohort, followed = follow_trajectories(cohort, self.reader.spec, tables)
        check_dimension(cohort, spec.submodels)
        drops = self.found.drops + joined_notes([own.drops for own in summaries])
        counts = (
            tuple(own.count for own in wholes),
            tuple(sets.n_events for sets in cohort.risk_sets),
        )
        notes = summary_notes(drops, log, spec.durations)
        return Sample(cohort.n_subjects, *counts, notes, spelt_out(hashed)), cohort, followed, ids

    def _say(self, summaries: Sequence[visits.Summary], log: Log, n_unmeasured: int) -> None:
        for text in dict.fromkeys(chain(*(own.undefined for own in summaries))):
            counts, examples = zip(
                *(s.undefined[text] for s in summaries if text in s.undefined), strict=True
            )
            warn_of_undefined(text, sum(counts), examples[0])
        note_unmeasured(n_unmeasured, log)
        for cause in log.causes:
            log.warn(cause)
        log.conclude([own.checks[1] for own in summaries])

    def _lost_levels(self, wholes: Sequence[RowMoments]) -> bool:
        """Check the designs, and take out any level that occurs only on rows that are dropped."""
        spec = self.reader.spec
        for m, (designs, whole) in enumerate(zip(spec.markers, wholes, strict=True)):
            try:
                rows = whole.few_rows(spec.structure.markers[m])
                check_designs(self.reader.request, m, designs, rows, whole.count)
            except JointModelError:
                if whole.count == self.n_rows or (fewer := self._on_used_rows(m)) == designs:
                    raise
                markers = (*spec.markers[:m], fewer, *spec.markers[m + 1 :])
                structure = describe(
                    self.reader.request, markers, spec.hazards, spec.structure.marker_list
                )
                self.reader = replace(
                    self.reader, spec=replace(spec, markers=markers, structure=structure)
                )
                return True
        return False

    def _on_used_rows(self, m: int) -> MarkerDesigns:
        reader, surveyor, states = self.reader, self.surveyor, self.states
        designs = reader.spec.markers[m]
        if not any(shape.kind == "factor" for design in designs.designs for shape in design.shapes):
            return designs

        def used(frame: pd.DataFrame, roster: Roster) -> pd.DataFrame:
            rows: Any = reader.read(frame, roster).markers[m].position if len(frame) else []
            return surveyor.witnesses([frame.take(rows)], states)

        found = folded(surveyor.witnesses, Spread(used, self.partitions, self.roster), states)
        long = Evaluator(surveyor.table(gather(found)[0]), reader.spec.scope)
        every, no_matrix = np.ones(len(long.table), bool), np.empty((0, len(long.table)))
        fewer = (
            long.restrict(design, no_matrix, every, refit=True)[0] for design in designs.designs
        )
        return MarkerDesigns(designs.response, *fewer)

    def _bounds(self, n_bytes: int) -> Ints:
        """The first subject of each part, and their number."""
        n, client = self.found.n_subjects, active_client()
        if stated := dask.config.get("jmstats.partition-subjects", None):
            count = -(-n // stated)
        else:
            threads = sum(client.nthreads().values()) if client else dask.system.CPU_COUNT
            threads = max(min(threads, n // _FEWEST_SUBJECTS), 1)
            count = min(int(np.ceil(max(n / _SUBJECTS, n_bytes / _BYTES) / threads)) * threads, n)
        return np.arange(count + 1) * n // count


def _routed(shares: Spread, subjects: Sequence[list[int]], bounds: Ints) -> Spread:
    """Give each part the shares of the partitions with these ranges of `subjects`."""
    senders: list[list[int]] = [[] for _ in bounds[1:]]
    reach = [np.searchsorted(bounds, own, side="right") - 1 for own in subjects]
    if sum(np.ptp(own) for own in reach if len(own)) > 2 * len(senders):
        return shuffled(Spread(visits.divided, shares, bounds), len(senders))
    for partition, own in enumerate(reach):
        for part in range(own[0], own[1] + 1) if len(own) else ():
            senders[part].append(partition)
    return together(shares, senders)


def _extent(
    outcomes: Outcomes, samples: list[pd.DataFrame], reader: visits.VisitReader, latest: list[float]
) -> tuple[Extent, list[Warning]]:
    frame = frames.joined(samples)
    long = Table("data", frame.reset_index(drop=True), frame.index, (), ranges=reader.ranges)
    rows, subject = np.arange(len(frame)), outcomes.order[frame.index.to_numpy(np.intp)]
    with holding_warnings() as held_back:
        survival = outcomes.table, outcomes.survival.follow_up
        return measure_extent(
            reader.spec, long, rows, subject, latest, *survival, Log("drop")
        ), held_back


def _issue(held_back: Sequence[Any]) -> None:
    for warning in held_back:
        warn(str(warning), type(warning))
