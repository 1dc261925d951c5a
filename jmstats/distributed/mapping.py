"""The second step of reading Dask frames: from the specification and the partitions to a cohort."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd

from jmstats.cohort.cohort import Cohort, added
from jmstats.cohort.extent import Extent
from jmstats.cohort.fingerprint import spelt_out
from jmstats.common.arrays import Ints
from jmstats.distributed import frames, visits
from jmstats.distributed.cohort import SplitCohort
from jmstats.distributed.outcomes import Findings, Outcomes, Roster
from jmstats.distributed.survey import Partition, Surveyor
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
from jmstats.errors import JointModelError, holding_warnings, issue
from jmstats.fitting.options import check_dimension
from jmstats.formula.interpreter import warn_of_undefined
from jmstats.inference.record import Sample
from jmstats.tables.dropped import Log, joined_notes
from jmstats.tables.evaluator import Evaluator
from jmstats.tables.following import Followed, follow_trajectories
from jmstats.tables.frames import Table
from jmstats.tables.markers import check_designs
from jmstats.tables.reading import note_unmeasured, summary_notes
from jmstats.tables.sizes import check_model_size
from jmstats.tables.specification import Specification, describe
from jmstats.tables.survey import measure_extent

_ROWS = 1_000_000  # in a partition, once they have been regrouped
_SCATTERED = 4  # rows of a subject in a partition; fewer take less room than their sums
_SUBJECTS, _BYTES = 250_000, 50e6  # of a part, and of the sums that make it
_SHARE = 0.02  # of a thread's memory for those sums, since joining them takes several times more
_FEWEST_SUBJECTS = 10_000  # for whom another thread is worth another part


@dataclass(frozen=True)
class SplitStudy:
    """A study whose rows and subjects stay on the workers."""

    spec: Specification
    sample: Sample
    cohort: Any
    followed: Followed | None
    ids: Spread  # of each part
    reader: visits.VisitReader
    partitions: Staged  # of the visits, as the user gave them
    outcomes: Staged  # which are read again if they are needed
    roster: Staged
    client: Any


class _Parts(NamedTuple):
    cohorts: Staged
    others: Staged  # as `visits.assembled` gives them
    log: Log
    summaries: list[visits.Summary]
    n_rows: tuple[int, ...]
    fingerprint: str
    has_repeats: bool  # between partitions


@dataclass
class Mapping:
    """What the survey found. Each partition is then read once, unless the data have a fault."""

    reader: visits.VisitReader
    surveyor: Surveyor
    states: dict[str, Any]  # of the transforms
    seen: Sequence[Partition]
    outcomes: Staged
    found: Findings

    def study(self, partitions: Staged, unread: Staged, roster: Staged, client: Any) -> SplitStudy:
        interleaved, n_pieces = _are_interleaved(self.seen), sum(own.n_ids for own in self.seen)
        is_scattered = n_pieces > max(self.n_rows / _SCATTERED, 2 * self.found.n_subjects)
        made = (
            None if interleaved and is_scattered else self._parts(partitions, roster, interleaved)
        )
        if made is None or made.has_repeats:  # `note_repeats` judges a subject's visits together
            n_groups = -(-self.n_rows // dask.config.get("jmstats.partition-rows", _ROWS))
            regrouped = frames.by_subject(
                partitions, "data", self.reader.spec.id_name, n_groups, roster
            )
            made = self._parts(regrouped, roster, False)
        log, summaries = made.log, made.summaries

        for text in dict.fromkeys(chain(*(own.undefined for own in summaries))):
            cases = [own.undefined[text] for own in summaries if text in own.undefined]
            warn_of_undefined(text, sum(count for count, _ in cases), cases[0][1])
        for cause in log.causes:
            log.warn(cause)
        log.conclude([own.checks[1] for own in summaries])
        sampled = together(made.others[2]), added([own.latest for own in summaries])
        extent, held_back = gather(Spread(_extent, self.outcomes, self.reader, *sampled))[0]
        issue(held_back)

        spec, followed = replace(self.reader.spec, extent=extent), None
        cohort: Cohort = SplitCohort.of(made.cohorts)
        if spec.structure.terms:
            with log.explaining():
                cohort, followed = follow_trajectories(cohort, spec, made.others[1])
        check_dimension(cohort, spec.submodels)
        drops = self.found.drops + joined_notes([own.drops for own in summaries])
        n_events = tuple(sets.n_events for sets in cohort.risk_sets)
        notes = summary_notes(drops, log, spec.durations)
        sample = Sample(cohort.n_subjects, made.n_rows, n_events, notes, made.fingerprint)
        sources = self.reader, partitions, unread, roster, client
        return SplitStudy(spec, sample, cohort, followed, made.others[0], *sources)

    @property
    def n_rows(self) -> int:
        return sum(own.n_rows for own in self.seen)

    def _parts(self, partitions: Spread, roster: Staged, interleaved: bool) -> _Parts:
        log, spec = self.found.log.without_rows(), self.reader.spec
        (reduced,) = keep(Spread(self.reader.reduce, partitions, roster, interleaved))
        with log.explaining():
            by_partition = gather(reduced[0])
            summaries: list[visits.Summary] = added(by_partition)
            log.conclude([own.checks[0] for own in summaries])
            wholes = added([own.moments for own in summaries])
            rows = [own.few_rows(m) for own, m in zip(wholes, spec.structure.markers, strict=True)]
            for m, (designs, whole) in enumerate(zip(spec.markers, wholes, strict=True)):
                try:
                    check_designs(self.reader.request, m, designs, rows[m], whole.count)
                except JointModelError:
                    if whole.count == self.n_rows or not self._lose_levels(m, partitions, roster):
                        raise
                    return self._parts(partitions, roster, interleaved)
            families = zip(spec.submodels.families, rows, strict=True)
            units = [family.summarize(own, len(own.subject)).units for family, own in families]
            bounds = self._bounds(sum(own.n_bytes for own in summaries))
            check_model_size(spec.structure, rows, self.found.n_subjects, len(bounds) - 1)
            shares = _routed(reduced, [own and own[0].subjects for own in by_partition], bounds)
            divided = Spread(Outcomes.divided, self.outcomes, spec, bounds).staged()
            subjects = divided[given(range(len(bounds) - 1))].staged()
            parts = Spread(visits.assembled, subjects, shares, spec, wholes, units).staged()
            said, cohorts, others = keep(parts[0], parts[1], parts[2])
            hashed, n_unmeasured, has_repeats = added(gather(said))
        note_unmeasured(n_unmeasured, log)
        n_rows = tuple(whole.count for whole in wholes)
        return _Parts(cohorts, others, log, summaries, n_rows, spelt_out(hashed), has_repeats)

    def _lose_levels(self, m: int, partitions: Spread, roster: Staged) -> bool:
        """Take out any of a marker's levels that occur only on dropped rows, and say if any did."""
        reader, surveyor, states, spec = self.reader, self.surveyor, self.states, self.reader.spec
        designs = spec.markers[m]
        if not any(shape.kind == "factor" for design in designs.designs for shape in design.shapes):
            return False

        def used(frame: pd.DataFrame, roster: Roster) -> pd.DataFrame:
            rows: Any = reader.read(frame, roster).markers[m].position if len(frame) else []
            return surveyor.witnesses([frame.take(rows)], states)

        witnesses = gather(folded(surveyor.witnesses, Spread(used, partitions, roster), states))[0]
        long, every = (
            Evaluator(surveyor.table(witnesses), spec.scope),
            np.ones(len(witnesses), bool),
        )
        fewer = [
            long.restrict(d, np.ones((1, len(every))), every, refit=True)[0]
            for d in designs.designs
        ]
        parts: dict[str, Any] = dict(zip(("fixed", "random", "family_design"), fewer, strict=False))
        designs = replace(designs, **parts)
        markers = *spec.markers[:m], designs, *spec.markers[m + 1 :]
        same = spec.structure.marker_list, spec.structure.baselines, spec.structure.recurrent
        structure = describe(reader.request, markers, spec.hazards, spec.modifiers, *same)
        self.reader = replace(reader, spec=replace(spec, markers=markers, structure=structure))
        return structure != spec.structure

    def _bounds(self, n_bytes: int) -> Ints:
        """The first subject of each part, and their number."""
        n, client = self.found.n_subjects, active_client()
        if stated := dask.config.get("jmstats.partition-subjects", None):
            count = -(-n // stated)
        else:
            threads, most = dask.system.CPU_COUNT, _BYTES
            if client:
                threads = sum(client.nthreads().values())
                workers = client.scheduler_info()["workers"].values()
                limits = [w["memory_limit"] / w["nthreads"] for w in workers if w["memory_limit"]]
                most = min([most, *(limit * _SHARE for limit in limits)])
            threads = max(min(threads, n // _FEWEST_SUBJECTS), 1)
            count = min(int(np.ceil(max(n / _SUBJECTS, n_bytes / most) / threads)) * threads, n)
        return np.arange(count + 1) * n // count


def _are_interleaved(seen: Sequence[Partition]) -> bool:
    """Whether the ranges of ids overlap, by more than a subject at their ends."""
    try:
        ranges = sorted(own.id_range for own in seen if own.id_range)
        return any(before[1] > after[0] for before, after in pairwise(ranges))
    except TypeError:  # ids of several types, which the readers will refuse
        return True


def _routed(reduced: Spread, subjects: Sequence[list[int]], bounds: Ints) -> Spread:
    """Give each part the shares of the partitions with these ranges of `subjects`."""
    senders: list[list[int]] = [[] for _ in bounds[1:]]
    reach = [np.searchsorted(bounds, own, side="right") - 1 for own in subjects]
    if sum(np.ptp(own) for own in reach if len(own)) > 2 * len(senders):
        return shuffled(Spread(visits.Share.divided, reduced[1], bounds), len(senders))
    for partition, own in enumerate(reach):
        for part in range(own[0], own[1] + 1) if len(own) else ():
            senders[part].append(partition)
    return together(reduced, senders)


def _extent(
    outcomes: Outcomes, reader: visits.VisitReader, samples: list[Any], latest: list[float]
) -> tuple[Extent, list[Warning]]:
    frame = frames.joined(added(samples))
    long = Table("data", frame.reset_index(drop=True), frame.index, (), ranges=reader.ranges)
    sampled = np.arange(len(frame)), outcomes.order[frame.index.to_numpy(np.intp)], latest
    survival = outcomes.table, outcomes.survival.follow_up
    with holding_warnings() as held_back:
        return measure_extent(reader.spec, long, *sampled, *survival, Log("drop")), held_back
