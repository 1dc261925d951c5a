"""The steps in which the baseline hazards rise along time, and the place of any time among them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jmstats.cohort.times import count_passed, earliest_forms
from jmstats.common.arrays import Floats, Ints
from jmstats.inference.record import FitRecord
from jmstats.prediction.places import Places
from jmstats.prediction.segments import Segments
from jmstats.submodels.exposure import log_rises
from jmstats.submodels.model import Submodels
from jmstats.submodels.parameters import Values

_CELLS = 1024  # evenly over the follow-up, and again in each doubling of it
_CELLS_OF_FORMS = 2048  # more of them, spaced as the parametric hazards bend


class Steps(NamedTuple):
    """Where one baseline rises, sorted by stratum and then by time."""

    stratum: Ints  # (E,)
    place: Ints  # (E,)
    n_strata: int


class EventTimes:
    """A step at each event time of the free baselines, which is all that those need."""

    def __init__(self, model: Submodels, record: FitRecord, rounding: float) -> None:
        self.model, self.record = model, record
        free = {k: record.baselines[k] for k, each in enumerate(model.baselines) if each.is_free}
        self.times = np.unique(np.concatenate([np.empty(0), *(b.time for b in free.values())]))
        self._earliest = earliest_forms(self.times, rounding)
        self.steps = {
            k: Steps(b.stratum, np.searchsorted(self.times, b.time), len(b.last_time))
            for k, b in free.items()
        }

    def place(self, times: Floats) -> Places:
        """How many steps have passed by each of `times`."""
        if len(times) > 1 and times.min() == times.max():
            return np.repeat(self.place(times[:1]), len(times))
        return count_passed(self._earliest, times)

    def segments(self, knots: Floats | None) -> Segments:
        """The coarsest: for a trajectory with these `knots`, or else for constant hazard ratios."""
        if knots is None:
            return Segments.time_constant(self.times)
        return Segments.between(self.times, knots)

    def log_jumps(self, values: Values, recorded: tuple[Floats, ...]) -> tuple[Floats, ...]:
        """The log rise in each of `steps`. The free baselines' are those `recorded`."""
        return recorded


class Lattice:
    """Short cells of time that cover a span, and between them the steps of any free baseline.

    A parametric hazard is taken as constant within a cell, with its exact integral. The fit alone
    fixes the cells, and other times lie within them, so no subject adds any. After the causes'
    baselines comes the clock, which rises by the time itself.
    """

    def __init__(
        self, events: EventTimes, knots: Floats, start: float, breaks: Floats, clock: bool
    ) -> None:
        """`breaks` are the start and end of follow-up, and the ends of its doublings after that."""
        self.events, self.breaks, self.clock, model = events, breaks, clock, events.model
        forms = [form for baseline in model.baselines for form in baseline.forms]
        edges = np.r_[start, breaks, events.times]
        if forms:
            bends = np.unique(np.concatenate([form.cells(form.axis.last) for form in forms]))
            bends = _divided(np.union1d(0.0, bends), _CELLS_OF_FORMS // len(bends) + 1)
            edges = np.r_[edges, knots, bends, _divided(breaks, _CELLS)]
        self.edges = edges = np.unique(edges[(edges >= start) & (edges <= breaks[-1])])

        cells = np.arange(len(edges) - 1) + np.searchsorted(events.times, edges[:-1], "right")
        jumps = np.arange(len(events.times)) + np.searchsorted(edges, events.times)
        self.times = np.empty(len(cells) + len(jumps))
        self.times[cells], self.times[jumps] = (edges[:-1] + edges[1:]) / 2, events.times
        if not forms:  # a trajectory is then needed, and may be defined, only among the events
            np.clip(self.times, *events.times[[0, -1]], out=self.times)
        self._per_follow_up = max(_CELLS * bool(forms), 2 * len(jumps))

        self.steps = {}
        for k, baseline in enumerate(model.baselines):
            if baseline.is_free:
                self.steps[k] = events.steps[k]._replace(place=jumps[events.steps[k].place])
            else:
                self.steps[k] = _in_every_stratum(cells, len(baseline.forms))
        if clock:
            self.steps[model.n_causes] = _in_every_stratum(cells, 1)

    def place(self, times: Floats) -> Places:
        passed = self.events.place(times)
        # A time that equals an event time but for rounding is not before it.
        times = np.maximum(times, np.append(-np.inf, self.events.times)[passed])
        return passed + np.interp(times, self.edges, np.arange(len(self.edges)))

    def segments(self, knots: Floats | None) -> Segments:
        breaks = self.breaks[1:-1]
        if knots is None:
            return Segments.time_constant(self.times, breaks)
        return Segments.between(self.times, np.append(knots, breaks), self._per_follow_up)

    def log_jumps(self, values: Values, recorded: tuple[Floats, ...]) -> tuple[Floats, ...]:
        found = list(recorded)
        for k, baseline in enumerate(self.events.model.baselines):
            if not baseline.is_free:
                pairs = zip(baseline.forms, baseline.parts, strict=True)
                rises = [log_rises(form, values.baseline[k][p], self.edges) for form, p in pairs]
                found[k] = np.concatenate(rises)
        return (*found, np.log(np.diff(self.edges))) if self.clock else tuple(found)


Axis = EventTimes | Lattice


def _divided(edges: Floats, parts: int) -> Floats:
    return np.append(np.linspace(edges[:-1], edges[1:], parts, endpoint=False), edges[-1])


def _in_every_stratum(places: Ints, n_strata: int) -> Steps:
    return Steps(np.arange(n_strata).repeat(len(places)), np.tile(places, n_strata), n_strata)
