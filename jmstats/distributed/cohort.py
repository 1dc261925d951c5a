"""A cohort whose subjects lie on Dask's workers.

A part is an ordinary `Cohort`. Its risk sets merge the event times that its own rows cannot tell
apart, so a scan exchanges at most two numbers a row and node with it, however many event times the
whole has.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.cohort.risk_sets import RiskSets
from jmstats.cohort.scans import leaving, remaining
from jmstats.common.arrays import Floats, Held, Ints
from jmstats.distributed.tasks import Spread, Staged, gather, given, keep, together

_NOBODY = np.empty(0, np.intp)


@dataclass(frozen=True, eq=False)
class SplitCohort(Cohort):
    """Its own arrays have no subjects. Its risk sets have the whole cohort's event times."""

    size: int = field(kw_only=True)
    parts: Staged = field(kw_only=True)
    places: Staged = field(kw_only=True)  # by cause: the E + 1 running totals that a part reads
    outline: Staged = field(kw_only=True)  # a copy without the parts, for the scans along time

    @classmethod
    def of(cls, parts: Spread) -> SplitCohort:
        """Join cohorts in the same working units."""
        parts = parts.staged()
        outline = Spread(_outline, together(Spread(_own_outline, parts))).staged()
        indexed = Spread(_indexed, parts, outline[0]).staged()
        parts, places, outline = keep(indexed[0], indexed[1], outline)
        whole, size = gather(outline)[0]
        return cls(
            **_fields(whole), size=size, parts=parts, places=places, outline=keep(outline[0])[0]
        )

    @property
    def n_subjects(self) -> int:
        return self.size

    def map(self, function: Callable[..., Any], *arguments: Any) -> Held:
        return Spread(function, self.parts, *arguments)

    def keep(self, held: Held) -> Held:
        return keep(held)[0]

    def gather(self, held: Held) -> list[Any]:
        return gather(held)

    def running(self, cause: int, jumps: Floats) -> Held:
        totals = Spread(Cohort.running, self.outline, cause, jumps).staged()
        return Spread(_read, totals, self.places[cause]).staged()

    def at_events(self, cause: int, values: Floats) -> Held:
        return Spread(_read, given([np.append(0.0, values)]), self.places[cause]).staged()[1:]

    def sum_over_risk_sets(self, cause: int, columns: Held) -> list[Floats]:
        left = together(self.map(_leaving, cause, columns, self.places[cause]))
        return gather(Spread(_remaining, self.outline, cause, left))[0]

    def with_parts(self, parts: Held) -> Cohort:
        (parts,) = keep(parts)
        nobody = gather(Spread(Cohort.take, parts, _NOBODY))[0]
        whole = replace(nobody, shared_risk_sets=self.risk_sets)
        return replace(self, **_fields(whole), parts=parts, outline=keep(given([whole]))[0])

    def every(self, stride: int) -> Cohort:
        return self.of(self.map(Cohort.every, stride))


def _fields(cohort: Cohort) -> dict[str, Any]:
    return {own.name: getattr(cohort, own.name) for own in fields(Cohort)}


def _own_outline(part: Cohort) -> tuple[Cohort, int]:
    own = [
        replace(
            sets,
            since=sets.since if sets.since is None else _NOBODY,
            upto=_NOBODY,
            failed=_NOBODY,
            failed_at=_NOBODY,
        )
        for sets in replace(part).risk_sets
    ]
    return replace(part.take(_NOBODY), shared_risk_sets=tuple(own)), part.n_subjects


def _outline(parts: list[tuple[Cohort, int]]) -> tuple[Cohort, int]:
    outlines, sizes = zip(*parts, strict=True)
    joined = []
    for own in zip(*(outline.risk_sets for outline in outlines), strict=True):
        keys, place = np.unique(np.concatenate([sets.keys for sets in own]), return_inverse=True)
        events = np.bincount(place, np.concatenate([sets.events for sets in own]), len(keys))
        joined.append(
            replace(own[0], time=keys.imag.copy(), stratum=keys.real.astype(np.intp), events=events)
        )
    return replace(outlines[0], shared_risk_sets=tuple(joined)), sum(sizes)


def _indexed(part: Cohort, whole: Cohort) -> tuple[Cohort, list[Ints]]:
    """Give a part its view of the whole's risk sets."""
    views, places, last = [], [], part.rows_by_subject.last
    for k, (hazard, sets) in enumerate(zip(part.hazards, whole.risk_sets, strict=True), 1):
        keys, stratum = sets.keys, 0 if hazard.stratum is None else hazard.stratum
        upto = np.searchsorted(keys, stratum + 1j * part.exit, side="right")
        since = np.zeros(1, np.intp)
        if part.entry is not None:
            since = np.searchsorted(keys, stratum + 1j * part.entry, side="right")
        elif hazard.stratum is not None:
            since = np.searchsorted(sets.stratum, stratum)
        read, own = np.unique(np.concatenate([upto, since, [0]]), return_inverse=True)
        upto, failed = own[: len(upto)], np.flatnonzero(part.cause == k)
        failed_at, ends = last(upto)[failed] - 1, read[1:] - 1
        events = np.bincount(failed_at, minlength=len(ends)).astype(float)
        since = own[len(upto) : -1]
        entered = None if sets.since is None else since
        views.append(
            RiskSets(sets.time[ends], sets.stratum[ends], events, entered, upto, failed, failed_at)
        )
        places.append(read)
    return replace(part, shared_risk_sets=tuple(views)), places


def _read(totals: Floats, places: Ints) -> Floats:
    return totals.take(places, axis=-1)


def _leaving(part: Cohort, cause: int, columns: Iterable[Floats], places: Ints) -> Any:
    return places, [leaving(values, part.risk_sets[cause]) for values in columns]


def _remaining(whole: Cohort, cause: int, parts: list[Any]) -> list[Floats]:
    sums = []
    for number, first in enumerate(parts[0][1]):
        left = np.zeros((len(first), len(whole.risk_sets[cause].time) + 1))
        for places, columns in parts:
            left[:, places] += columns[number]
        sums.append(remaining(left, whole.interpolation[cause]))
    return sums
