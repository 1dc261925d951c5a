"""Evaluate the markers' own formulas at new times, for hazards that follow a trajectory."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from jmstats.cohort.association_designs import AssociationDesign
from jmstats.cohort.ragged import Ragged
from jmstats.common.arrays import Floats, Ints
from jmstats.errors import JointModelError
from jmstats.formula import Design
from jmstats.submodels.features import FEATURES
from jmstats.tables.specification import Specification

_STEP = 1e-5  # of the span of times, for the slope's central difference
_ROUGH = 1e-3  # a relative change of slope within that difference, which needs a closer look
_ROWS_AT_ONCE = 500_000


@dataclass(frozen=True)
class Trajectories:
    """x(t) and z(t) of each subject and feature, in the user's units: the feature is x'β + z'b."""

    spec: Specification
    subject_table: pd.DataFrame  # a row for each subject, with the formulas' other variables
    first: float  # the earliest and
    last: float  # the latest event time

    def designs(
        self, subjects: Ints, times: Floats, events: Sequence[tuple[Ragged, Floats]] = ()
    ) -> list[AssociationDesign]:
        """Each term of the association at `times`, and z's mean over each group of `events`.

        A group has the times of its events, by subject.
        """
        return [
            AssociationDesign.plain(
                m,
                self.fixed(m, feature, subjects, times),
                self.random(m, feature, times),
                np.array([self._mean(m, feature, *group) for group in events]) if events else None,
            )
            for m, feature in self.spec.structure.terms
        ]

    @cached_property
    def knots(self) -> Floats:
        """The times at which a design is not smooth."""
        name = self.spec.time_name or ""
        designs = [marker.random for marker in self.spec.markers]
        if any(FEATURES[name].has_fixed_part for name in self.spec.structure.features):
            designs += [marker.fixed for marker in self.spec.markers]
        return np.unique([knot for design in designs for knot in design.knots(name)])

    def fixed(self, marker: int, feature: str, subjects: Ints, times: Floats) -> Floats:
        """x as (p, times, subjects)."""
        design = self.spec.markers[marker].fixed
        found = np.zeros((len(design.labels), len(times), len(subjects)))
        width = max(_ROWS_AT_ONCE // len(times), 1)
        for start in range(0, len(subjects) * FEATURES[feature].has_fixed_part, width):
            part = slice(start, start + width)
            found[:, :, part] = self._evaluate(design, feature, subjects[part], times)
        return found

    def random(self, marker: int, feature: str, times: Floats) -> Floats:
        """z as (times, q). It is the same for all subjects."""
        design = self.spec.markers[marker].random
        return self._evaluate(design, feature, np.zeros(1, np.intp), times)[:, :, 0].T

    def _mean(self, marker: int, feature: str, by_subject: Ragged, times: Floats) -> Floats:
        """z as (q, subjects); 0 for those without any of the `times`."""
        counts = np.diff(by_subject.bounds)
        if not len(times):
            return np.zeros((len(self.spec.markers[marker].random.labels), len(counts)))
        return by_subject.total(self.random(marker, feature, times).T) / np.maximum(counts, 1)

    def _evaluate(self, design: Design, feature: str, subjects: Ints, times: Floats) -> Floats:
        name = self.spec.time_name or "time"  # the deviation of a random intercept needs none
        names = [column for column in design.variables if column != name]
        rows = np.tile(subjects, len(times))
        columns = {c: self.subject_table[c].take(rows).reset_index(drop=True) for c in names}

        def at(when: Floats) -> Floats:
            frame = pd.DataFrame({**columns, name: np.repeat(when, len(subjects))}, copy=False)
            with np.errstate(all="ignore"):
                return design.matrix(frame, self.spec.scope).reshape(-1, len(times), len(subjects))

        step = _STEP * ((self.last - self.first) or abs(self.last) or 1.0)
        values: Floats = FEATURES[feature].apply(_Curve(at, step, self.knots)).at(times)
        if not np.isfinite(values).all():
            column, time, _ = np.argwhere(~np.isfinite(values))[0]
            raise JointModelError(
                f"The {feature} of the term {design.labels[column]!r} is not finite at {name} = "
                f"{times[time]:g}, where the hazard needs it. Use a function that is smooth over "
                f"the whole follow-up, such as log1p({name}) or ns({name}, 3). Every subject's "
                f"terms are needed at all the cohort's event times, so write the time since entry "
                f"as pmax({name} - entry, 0)."
            )
        return values


class _Curve(NamedTuple):
    """A design as a function of time. `at` gives (p, times, subjects)."""

    at: Callable[[Floats], Floats]
    step: float
    knots: Floats

    def derivative(self) -> _Curve:
        def slopes(times: Floats) -> Floats:
            middle, step = times, self.step
            for knot in self.knots:
                # On a knot take the slope from the left, as a hazard depends on the past.
                side = np.where((times > knot) | (times == 0) & (knot == 0), 1, -1)
                middle = np.where(np.abs(times - knot) < 1.5 * step, knot + 2 * side * step, middle)
            return _slopes(self.at, middle, step)

        return self._replace(at=slopes)


def _slopes(at: Callable[[Floats], Floats], times: Floats, step: float) -> Floats:
    """Differentiate `at`, which gives (p, times, subjects): from the left at a jump or a kink.

    The formula does not tell all of these: those of floor(t), or at a subject's own time.
    """
    below, inner, above = times - step, times - step / 3, times + step
    at_below, at_inner = at(below), at(inner)
    across = (at(above) - at_below) / (above - below)[:, None]
    bend = np.abs(across - (at_inner - at_below) / (inner - below)[:, None])
    rough = bend > _ROUGH * np.abs(across)
    if not rough.any():
        return across
    earlier, earliest = below - step, below - 2 * step
    at_earlier = at(earlier)
    near = (at_below - at_earlier) / (below - earlier)[:, None]
    change = near - (at_earlier - at(earliest)) / (earlier - earliest)[:, None]
    # A smooth curve bends about as much just before.
    return np.where(rough & (bend > 10 * np.abs(change)), near + 1.5 * change, across)
