"""Evaluate the markers' own formulas at new times, for the hazards' terms that change with time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jmstats.cohort.association_designs import AssociationDesign
from jmstats.cohort.pieces import Stretches
from jmstats.cohort.structure import FeatureChoice, HazardTerm
from jmstats.common.arrays import Floats, Ints
from jmstats.errors import JointModelError
from jmstats.formula import Design, Scope
from jmstats.submodels.features import FEATURES, feature_of, has_fixed_part
from jmstats.tables.curves import HALVINGS, DesignCurve
from jmstats.tables.specification import Specification
from jmstats.tables.subject_table import SubjectTable, carried_columns

_HALVINGS_TO_A_POLE = 32
_ROWS_AT_ONCE = 500_000
_ANYONE = Stretches(np.zeros(1, np.intp), np.zeros(1), None)
_NO_COVARIATES = SubjectTable.constant(pd.DataFrame(index=range(1)))


def delays(spec: Specification) -> set[float]:
    """How long after a covariate changes the hazards see it."""
    return {lag for own in spec.structure.features if has_fixed_part(own) for lag in own.delays}


@dataclass(frozen=True)
class TimedFormulas:
    """The fitted formulas from which the hazards' terms are made."""

    terms: tuple[HazardTerm, ...]
    fixed: Sequence[Design]  # by marker
    random: Sequence[Design]
    time_functions: Sequence[Design]
    time_name: str  # in the markers' formulas
    clocks: tuple[str, ...]  # in the time functions
    scope: Scope
    has_steps: bool  # whether a covariate may be carried forward

    @classmethod
    def of(cls, spec: Specification) -> TimedFormulas:
        return cls(
            spec.structure.terms,
            [marker.fixed for marker in spec.markers],
            [marker.random for marker in spec.markers],
            spec.modifiers_of(timed=True),
            spec.time_name or "time",  # the deviation of a random intercept needs none
            spec.request().association.clocks,
            spec.scope,
            bool(carried_columns(spec)),
        )


@dataclass(frozen=True)
class Trajectories:
    """x(t) and z(t) of each `HazardTerm`, in the user's units: its feature is x'β + z'b."""

    formulas: TimedFormulas
    subject_table: SubjectTable
    first: float  # the earliest and
    last: float  # the latest event time
    first_change: float = 0.0  # of any subject's covariate, if that is known

    def designs(
        self, rows: Stretches, times: Floats, events: Floats | None = None
    ) -> list[AssociationDesign]:
        """Each term at `times`, and z at the time (R,) of each row's event, or NaN."""
        ends = np.empty(0, np.intp) if events is None else np.flatnonzero(~np.isnan(events))
        when, found = np.empty(0) if events is None else events[ends], []

        def on_rows(values: Floats) -> Floats:
            whole = np.zeros((*values.shape[:-1], len(rows.subject)))
            whole[..., ends] = values
            return whole

        for term in self.formulas.terms:
            fixed, is_outside = self.fixed(term, rows, times), term.on_response
            at_events: Floats = np.zeros((len(fixed), len(ends)))
            if is_outside:
                at_events = self._marker(term, "fixed", rows.take(ends), when[None])[:, 0]
            design = AssociationDesign(
                term=term,
                unit=1.0,
                reference=(0, 0),
                at_reference=np.zeros(fixed.shape[:2]),
                constant_columns=ends[:0],
                time_constant=np.empty((0, len(rows.subject))),
                varying_columns=np.arange(len(fixed)),
                time_varying=fixed,
                varying_at_events=on_rows(at_events),
                random=self.random(term, times),
                random_at_events=on_rows(self.random(term, when).T),
                multiplier=multiplier_of(term, rows) if term.feature else None,
                outside=self.in_time(term, times) if is_outside else None,
                outside_at_events=on_rows(self.in_time(term, when)) if is_outside else None,
            )
            found.append(design)
        return found

    @cached_property
    def knots(self) -> Floats:
        """The times at which a term is not smooth."""
        found = []
        for design in self.formulas.time_functions:
            found += [knot for name in design.variables for knot in design.knots(name)]
        for term in self.formulas.terms:
            if term.marker is None or term.feature is None or term.feature.name not in FEATURES:
                continue
            feature, own = term.feature, self._knots(term.marker, term.feature)
            if self.formulas.has_steps and (feature.window or feature.name == "area"):
                halves = self.last * 2.0 ** -np.arange(1, HALVINGS)
                is_read = (halves < (feature.window or np.inf)) & (2 * halves > self.first_change)
                found += list(feature.lag + halves[is_read])
            found += [delay + knot for delay in feature.delays for knot in own]
            found += filter(None, feature.delays)
        return np.unique(found)

    @cached_property
    def finer_knots(self) -> Floats:
        """With ever closer ones towards 0, if a function such as log(t) has no value there."""
        try:
            for term in self.formulas.terms:
                self.in_time(term, np.zeros(1))
        except JointModelError:
            return np.union1d(self.knots, self.last * 2.0 ** -np.arange(1, _HALVINGS_TO_A_POLE))
        return self.knots

    def _knots(self, marker: int, feature: FeatureChoice) -> Floats:
        own = self.formulas
        designs = [own.random[marker], own.fixed[marker]][: 1 + has_fixed_part(feature)]
        return np.unique([knot for each in designs for knot in each.knots(own.time_name)])

    def in_time(self, term: HazardTerm, times: Floats) -> Floats:
        """The product (T,) of its functions of time."""
        if not term.time_functions or not len(times):
            return np.ones(len(times))
        designs = self.formulas.time_functions
        frame = pd.DataFrame(dict.fromkeys(self.formulas.clocks, times))
        with np.errstate(all="ignore"):
            columns = np.vstack([design.matrix(frame, self.formulas.scope) for design in designs])
            values = columns[list(term.time_functions)].prod(axis=0)
        if not np.isfinite(values).all():
            raise JointModelError(
                f"The term {term.label!r} is not finite at the time "
                f"{times[~np.isfinite(values)][0]:g}, where the hazard needs it. Use a function "
                "that has a value over the whole follow-up, such as log1p(), ns(), or a cut() "
                "with breaks from -Inf to Inf."
            )
        return np.asarray(values)

    def fixed(self, term: HazardTerm, rows: Stretches, times: Floats) -> Floats:
        """x as (p, times, rows), as an `AssociationDesign` has it."""
        found: Floats
        if term.marker is None:
            found = np.ones((1, len(times), len(rows.subject)))
        else:
            found = self._marker(term, "fixed", rows, times[:, None])
        if term.time_functions and not term.on_response:
            found *= self.in_time(term, times)[:, None]
        if not term.on_response and (multiplier := multiplier_of(term, rows)) is not None:
            found *= multiplier
        return found

    def random(self, term: HazardTerm, times: Floats) -> Floats:
        """z as (times, q). It is the same for all subjects."""
        if term.marker is None:
            return np.empty((len(times), 0))
        common = replace(self, subject_table=_NO_COVARIATES)
        found = common._marker(term, "random", _ANYONE, times[:, None])[:, :, 0]
        return (found if term.on_response else found * self.in_time(term, times)).T

    def _marker(self, term: HazardTerm, part: str, rows: Stretches, times: Floats) -> Floats:
        assert term.marker is not None and term.feature is not None
        return self.feature(term.marker, term.feature, part, rows, times)

    def feature(
        self, marker: int, feature: FeatureChoice, part: str, rows: Stretches, times: Floats
    ) -> Floats:
        """Of a marker's "fixed" or "random" design: (p, T, R), at times (T, 1) or (T, R)."""
        design, table = getattr(self.formulas, part)[marker], self.subject_table
        shape = len(design.labels), len(times), len(rows.subject)
        if 0 in shape or (part == "fixed" and not has_fixed_part(feature)):
            return np.zeros(shape)
        if feature.effect is not None:
            return np.eye(shape[0])[feature.effect, :, None, None] * np.ones(shape)
        is_new = np.ones(shape[2], bool)  # rows that only the hazard's covariates tell apart
        if times.shape[1] == 1:
            pieces = [table.piece(rows.subject, rows.moment - lag) for lag in feature.delays]
            is_new[1:] = np.diff(pieces).any(axis=0)
            rows = rows.take(np.flatnonzero(is_new))
        found = np.empty((*shape[:2], len(rows.subject)))
        width, knots = max(_ROWS_AT_ONCE // max(len(times), 8), 1), self._knots(marker, feature)
        for some in (slice(start, start + width) for start in range(0, found.shape[2], width)):
            options = table, rows.subject[some], knots, self.first, self.last
            curve = DesignCurve.of(lambda *where: self._evaluate(design, *where), *options)
            when = times if times.shape[1] == 1 else times[:, some]
            with np.errstate(all="ignore"):
                found[..., some] = feature_of(curve, feature).at(when, rows.moment[some])
        if not np.isfinite(found).all():
            column, time, row = np.argwhere(~np.isfinite(found))[0]
            name, when = self.formulas.time_name, np.broadcast_to(times, found.shape[1:])[time, row]
            raise JointModelError(
                f"The {feature.label} of the term {design.labels[column]!r} is not finite at "
                f"{name} = {when:g}, where the hazard needs it. Use a function that is smooth over "
                f"the whole follow-up, such as log1p({name}) or ns({name}, 3). Every subject's "
                f"terms are needed at all the cohort's event times, so write the time since entry "
                f"as pmax({name} - entry, 0)."
            )
        return found if is_new.all() else found.take(np.cumsum(is_new) - 1, axis=2)

    def _evaluate(self, design: Design, times: Floats, pieces: Ints) -> Floats:
        table, rows = self.subject_table.frame, np.tile(pieces, len(times))
        names = [name for name in design.variables if name != self.formulas.time_name]
        columns = {name: table[name].take(rows).reset_index(drop=True) for name in names}
        when = np.broadcast_to(times, (len(times), len(pieces))).flatten()
        frame = pd.DataFrame({**columns, self.formulas.time_name: when}, copy=False)
        return design.matrix(frame, self.formulas.scope).reshape(-1, len(times), len(pieces))


def multiplier_of(term: HazardTerm, rows: Stretches) -> Floats | None:
    """The product (R,) of its covariates, if it has any."""
    if not term.multipliers or rows.multipliers is None:
        return None
    return np.asarray(rows.multipliers[list(term.multipliers)].prod(axis=0))
