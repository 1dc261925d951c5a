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
_SHORT = 50_000  # numbers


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
        outline = Spread(_outline, together(Spread(_own_events, parts))).staged()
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
        if self._is_short(cause, jumps[..., 0].size):
            return Spread(_read, super().running(cause, jumps), self.places[cause])
        totals = Spread(Cohort.running, self.outline, cause, jumps).staged()
        return Spread(_read, totals, self.places[cause]).staged()

    def at_events(self, cause: int, values: Floats) -> Held:
        from_zero = np.insert(values, 0, 0.0, axis=-1)
        if self._is_short(cause, values[..., 0].size):
            return Spread(_read_events, from_zero, self.places[cause])
        return Spread(_read_events, given([from_zero]), self.places[cause]).staged()

    def sum_over_risk_sets(self, cause: int, columns: Held) -> list[Floats]:
        left = self.map(_leaving, cause, columns, self.places[cause])
        if self._is_short(cause):
            return _remaining(self, cause, gather(left))
        return gather(Spread(_remaining, self.outline, cause, together(left)))[0]

    def _is_short(self, cause: int, count: int = 1) -> bool:
        """Whether a scan costs less to make here and send whole than a task of its own would."""
        n_nodes = len(self.association_designs.grid.nodes) if self.association_designs else 1
        return count * n_nodes * len(self.risk_sets[cause].time) <= _SHORT

    def with_parts(self, parts: Held) -> Cohort:
        (parts,) = keep(parts)
        nobody = gather(Spread(Cohort.take, parts, _NOBODY))[0]
        whole = replace(nobody, shared_risk_sets=self.risk_sets)
        return replace(self, **_fields(whole), parts=parts, outline=keep(given([whole]))[0])

    def every(self, stride: int) -> Cohort:
        return self.of(self.map(Cohort.every, stride))


def _fields(cohort: Cohort) -> dict[str, Any]:
    return {own.name: getattr(cohort, own.name) for own in fields(Cohort)}


def _keys(stratum: Any, time: Floats, has_strata: bool) -> Any:
    """What sorts by stratum and time: complex numbers sort by their real part first."""
    return stratum + 1j * time if has_strata else time


def _own_events(part: Cohort) -> tuple[Cohort, int, list[Any]]:
    """A part without its subjects, their number, and each cause's distinct keys with counts."""
    events = []
    for k, hazard in enumerate(part.hazards, 1):
        keys = _keys(hazard.stratum, part.exit, hazard.stratum is not None)
        events.append(np.unique(keys[part.ending == k], return_counts=True))
    return part.take(_NOBODY), part.n_subjects, events


def _outline(parts: list[Any]) -> tuple[Cohort, int]:
    (nobody, *_), sizes, events = zip(*parts, strict=True)
    joined = []
    for hazard, own in zip(nobody.hazards, zip(*events, strict=True), strict=True):
        keys, counts = map(np.concatenate, zip(*own, strict=True))
        keys, place = np.unique(keys, return_inverse=True)
        plain = hazard.stratum is None
        time, stratum = (keys, np.zeros(len(keys))) if plain else (keys.imag.copy(), keys.real)
        since = None if plain and nobody.entry is None else _NOBODY
        rows = since, _NOBODY, _NOBODY, _NOBODY
        joined.append(
            RiskSets(time, stratum.astype(np.intp), np.bincount(place, counts) + 0.0, *rows)
        )
    return replace(nobody, shared_risk_sets=tuple(joined)), sum(sizes)


def _indexed(part: Cohort, whole: Cohort) -> tuple[Cohort, list[Ints]]:
    """Give a part its view of the whole's risk sets."""
    views, places = [], []
    for k, (hazard, sets) in enumerate(zip(part.hazards, whole.risk_sets, strict=True), 1):
        ends: list[Any] = [(sets.stratum, sets.time), (hazard.stratum, part.exit)]
        if sets.since is not None:
            ends.append(
                (
                    hazard.stratum,
                    np.full(len(part.exit), -1.0) if part.entry is None else part.entry,
                )
            )
        keys, *ends = (_keys(stratum, time, hazard.stratum is not None) for stratum, time in ends)
        found = [np.searchsorted(keys, end, side="right") for end in ends]
        read, own = np.unique(np.concatenate([*found, [0]]), return_inverse=True)
        upto, since = np.split(own[:-1], [len(part.exit)])
        failed, merged = np.flatnonzero(part.ending == k), read[1:] - 1
        failed_at = upto[failed] - 1
        events = np.bincount(failed_at, minlength=len(merged)).astype(float)
        rows = since if len(since) else None, upto, failed, failed_at
        views.append(RiskSets(sets.time[merged], sets.stratum[merged], events, *rows))
        places.append(read)
    return replace(part, shared_risk_sets=tuple(views)), places


def _read(totals: Floats, places: Ints) -> Floats:
    return totals.take(places, axis=-1)


def _read_events(values: Floats, places: Ints) -> Floats:
    return values.take(places[1:], axis=-1)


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
