"""The baseline hazards, arranged by stratum and segment for looking up sums."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jmstats.common.arrays import Floats, Ints
from jmstats.prediction.axes import Axis
from jmstats.prediction.panels import Panels, Sums
from jmstats.prediction.places import Places, among, are_whole
from jmstats.prediction.segments import Segments
from jmstats.submodels.parameters import Values

_DRIFT = 0.05  # how far a trajectory may shift the causes against each other within a panel


@dataclass(frozen=True)
class Stretch:
    """The E steps in one segment at which any baseline rises, for one choice of strata."""

    places: Ints  # (E,) among the segments' times
    rows: tuple[slice, ...]  # by cause, of its baseline
    columns: tuple[Ints, ...]  # by cause, where those rows lie among the E


class Timeline:
    """Where each baseline's steps lie among the segments of an axis."""

    def __init__(
        self, axis: Axis, segments: Segments, values: Values, recorded: tuple[Floats, ...]
    ) -> None:
        self.axis, self.segments, baselines = axis, segments, list(axis.steps.values())
        self.n_strata = [baseline.n_strata for baseline in baselines]
        self.places = [baseline.place for baseline in baselines]
        self.stride = len(segments.times) + 1
        strata = [baseline.stratum.astype(np.int64) for baseline in baselines]
        pairs = list(zip(strata, self.places, strict=True))
        self._keys = [stratum * self.stride + place for stratum, place in pairs]
        # Each baseline's rows fall into cells, one for each stratum and segment.
        self.cells = [stratum * len(segments) + segments.segment_of(p) for stratum, p in pairs]
        self.at_nodes = [segments.basis(place, positive=False) for place in self.places]
        self.positive = [segments.basis(place, positive=True) for place in self.places]
        self._stretches: dict[tuple[int, ...], Stretch] = {}
        self.fitted = Jumps(self, axis.log_jumps(values, recorded))

    def rows(self, cause: int, stratum: Ints | int, place: Places) -> Places:
        """Turn places on the axis into places among the rows of a cause's baseline."""
        if self.n_strata[cause] > 1 or place.size < self.stride // 8 or not are_whole(place):
            return among(self._keys[cause], place, stratum * self.stride)
        counts = np.bincount(self.places[cause] + 1, minlength=self.stride)
        return np.cumsum(counts)[place]

    def stretch(self, strata: tuple[int, ...], segment: int) -> Stretch:
        if (*strata, segment) not in self._stretches:
            ends = self.segments.bounds[segment : segment + 2]
            rows = tuple(slice(*self.rows(k, stratum, ends)) for k, stratum in enumerate(strata))
            own = [place[part] for place, part in zip(self.places, rows, strict=True)]
            places = np.unique(np.concatenate(own))
            columns = tuple(np.searchsorted(places, part) for part in own)
            self._stretches[(*strata, segment)] = Stretch(places, rows, columns)
        return self._stretches[(*strata, segment)]


class Jumps:
    """One set of baseline jumps. A factor is kept apart in logs, as 0 may be far from the data."""

    def __init__(self, timeline: Timeline, log_jumps: tuple[Floats, ...]) -> None:
        self.timeline = timeline
        self.log_unit: list[Floats] = []  # by cause, (strata, S)
        self.running: list[Floats] = []  # by cause, (J, rows + 1) sums with the nodes' weights
        self._jumps: list[Floats] = []
        for k, logs in enumerate(log_jumps):
            cell = timeline.cells[k]
            shape = timeline.n_strata[k], len(timeline.segments)
            firsts = np.flatnonzero(np.diff(cell, prepend=-1))
            unit = np.full(shape[0] * shape[1], -np.inf)
            unit[cell[firsts]] = np.maximum.reduceat(logs, firsts)
            self.log_unit.append(unit.reshape(shape))
            self._jumps.append(np.exp(logs - unit[cell]))
            running = np.zeros((timeline.segments.order, len(logs) + 1))
            np.cumsum(timeline.at_nodes[k] * self._jumps[k], axis=1, out=running[:, 1:])
            self.running.append(running)
        self._sums: dict[tuple[int, ...], Sums] = {}
        self._panels: dict[tuple[int, ...], Panels] = {}

    def _in_stretch(self, strata: tuple[int, ...], segment: int) -> Floats:
        timeline = self.timeline
        stretch = timeline.stretch(strata, segment)
        jumps = np.zeros((len(strata), timeline.segments.order, len(stretch.places)))
        for k, (rows, columns) in enumerate(zip(stretch.rows, stretch.columns, strict=True)):
            jumps[k][:, columns] = timeline.positive[k][:, rows] * self._jumps[k][rows]
        return jumps

    def sums(self, strata: tuple[int, ...], segment: int, chosen: tuple[int, ...]) -> Sums:
        """Those of the `chosen` baselines."""
        key = (*strata, segment, *chosen)
        if key not in self._sums:
            self._sums[key] = Sums.of(self._in_stretch(strata, segment)[list(chosen)])
        return self._sums[key]

    def panels(self, strata: tuple[int, ...], segment: int, chosen: tuple[int, ...]) -> Panels:
        key = (*strata, segment, *chosen)
        if key not in self._panels:
            jumps = self._in_stretch(strata, segment)[list(chosen)]
            self._panels[key] = Panels(jumps.sum(axis=1), _DRIFT * (jumps.shape[1] > 1))
        return self._panels[key]
