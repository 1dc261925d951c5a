"""Evaluate the markers' own formulas at new times, for hazards that follow a trajectory."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import pandas as pd

from jmstats.cohort.association_designs import AssociationDesign, AssociationDesigns
from jmstats.cohort.cohort import Cohort, HazardDesign
from jmstats.cohort.rank import Dependence, find_dependence
from jmstats.cohort.time_grid import TimeGrid
from jmstats.common.arrays import Floats, Ints
from jmstats.errors import JointModelError
from jmstats.formula import Design
from jmstats.submodels.features import FEATURES
from jmstats.tables.specification import Specification

_STEP = 1e-5  # of the span of times, for the slope's central difference
_ROUGH = 1e-3  # a relative change of slope within that difference, which needs a closer look
_ROWS_AT_ONCE = 500_000
_EXAMPLES = 16  # subjects whose designs guide the choice of panels
_MOST_NUMBERS = 400_000_000  # subjects times nodes; a grid beyond this is not tried


@dataclass(frozen=True)
class Trajectories:
    """x(t) and z(t) of each subject and feature, in the user's units: the feature is x'β + z'b."""

    spec: Specification
    subject_table: pd.DataFrame  # a row for each subject, with the formulas' other variables
    first: float  # the earliest and
    last: float  # the latest event time

    def designs(
        self, subjects: Ints, times: Floats, exits: Floats | None = None
    ) -> list[AssociationDesign]:
        """Each term of the association at `times`, and z at the subjects' `exits`."""
        return [
            AssociationDesign.plain(
                m,
                self.fixed(m, feature, subjects, times),
                self.random(m, feature, times),
                None if exits is None else self.random(m, feature, exits).T,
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

    def _evaluate(self, design: Design, feature: str, subjects: Ints, times: Floats) -> Floats:
        name = self.spec.time_name or "time"  # the deviation of a random intercept needs none
        table = self.subject_table[[column for column in design.variables if column != name]]
        table = table.take(np.tile(subjects, len(times))).reset_index(drop=True)

        def at(when: Floats) -> Floats:
            frame = table.assign(**{name: np.repeat(when, len(subjects))})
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


def follow_trajectories(
    cohort: Cohort, spec: Specification, subject_table: pd.DataFrame, *, exact: bool = False
) -> tuple[Cohort, Trajectories]:
    """Give a cohort its association's designs, on a first grid or on every event time."""
    times = np.unique(np.concatenate([sets.time for sets in cohort.risk_sets]))
    trajectories = Trajectories(spec, subject_table, times[0], times[-1])
    examples = cohort.origin[:: max(cohort.n_subjects // _EXAMPLES, 1)]

    def curves(when: Floats) -> Floats:
        found: list[Floats] = []
        for marker, feature in spec.structure.terms:
            fixed = trajectories.fixed(marker, feature, examples, when)
            found.append((fixed - fixed[:, :, :1]).swapaxes(1, 2).reshape(-1, len(when)))
            found.append(trajectories.random(marker, feature, when).T)
        return np.concatenate(found)

    grid = TimeGrid.exact(times) if exact else TimeGrid.choose(times, trajectories.knots, curves)
    cohort = _on_grid(cohort, trajectories, grid)
    _refuse_aliased(cohort)
    return cohort, trajectories


def on_finer_grid(
    cohort: Cohort, trajectories: Trajectories, panels: tuple[int, ...] | None = None
) -> Cohort | None:
    """Halve some panels or all, in the same working units; None if the grid is already exact."""
    assert cohort.association_designs is not None
    grid = cohort.association_designs.grid
    return _on_grid(cohort, trajectories, grid.halved(panels)) if grid.panels else None


def _on_grid(cohort: Cohort, trajectories: Trajectories, grid: TimeGrid) -> Cohort:
    """Any designs that the cohort has already lend the new ones their working units."""
    if len(grid.nodes) * cohort.n_subjects > _MOST_NUMBERS:
        raise JointModelError(
            f"Following the trajectories needs {len(grid.nodes)} times for each of "
            f"{cohort.n_subjects:,} subjects, beyond the limit of {_MOST_NUMBERS:,} in all. "
            'Use fewer knots in time, or association="shared".'
        )
    pairs = zip_longest(cohort.structure.terms, cohort.association_terms)
    terms = tuple(_term(cohort, trajectories, grid, m, name, like) for (m, name), like in pairs)
    return replace(cohort, association_designs=AssociationDesigns(grid, terms))


def _term(
    cohort: Cohort,
    trajectories: Trajectories,
    grid: TimeGrid,
    marker: int,
    feature: str,
    like: AssociationDesign | None,
) -> AssociationDesign:
    fixed = trajectories.fixed(marker, feature, cohort.origin, grid.nodes)
    random = trajectories.random(marker, feature, grid.nodes)
    units = cohort.markers[marker].units
    sizes = np.maximum(fixed.max(axis=(1, 2)), -fixed.min(axis=(1, 2)))
    if like is None:
        centred = fixed[:, len(grid.nodes) // 2] / np.where(sizes, sizes, 1.0)[:, None]
        centred -= centred.mean(axis=1, keepdims=True)
        reference = int(np.argmin((centred**2).sum(axis=0)))
    else:
        reference = like.reference
    at_reference = fixed[:, :, reference].copy()
    fixed -= at_reference[:, :, None]

    varies = [np.abs(column - column[0]).max() for column in fixed] > 1e-9 * sizes
    time_varying = np.flatnonzero(varies)
    time_constant = np.flatnonzero(~varies & (np.abs(fixed[:, 0]).max(axis=1) > 1e-9 * sizes))
    if like is None:
        squares = np.mean((random @ units.random_map) ** 2) * len(units.random_map)
        unit = float(np.sqrt(squares + np.mean((units.fixed_origin @ fixed[:, -1]) ** 2)))
        if unit == 0:  # the subjects may differ at earlier times only
            unit = float(np.sqrt(np.mean(np.tensordot(units.fixed_origin, fixed, 1) ** 2)))
        if unit == 0:
            response = cohort.structure.markers[marker].response
            raise JointModelError(
                f"The {feature} of {response} is the same for all subjects, so its effect cannot "
                f"be told from the baseline hazard. Add {trajectories.spec.time_name} to the "
                f"random effects, or leave {feature!r} out of association."
            )
    else:
        unit = like.unit

    # Events read the same interpolant as the risk sets do.
    failed = np.flatnonzero(cohort.cause)
    weights = np.zeros((len(grid.nodes), cohort.n_subjects))
    weights[:, failed] = grid.weights(cohort.rows_by_subject.last(cohort.exit)[failed])
    return AssociationDesign(
        marker=marker,
        unit=unit,
        reference=reference,
        at_reference=at_reference,
        constant_columns=time_constant,
        time_constant=fixed[time_constant, 0],
        varying_columns=time_varying,
        time_varying=fixed[time_varying],
        varying_at_exit=np.einsum("gjn,jn->gn", fixed[time_varying], weights),
        random=random,
        random_at_exit=random.T @ weights,
    )


def _refuse_aliased(cohort: Cohort) -> None:
    """Refuse an association that no data could tell from the hazard's other terms.

    Look at arbitrary β and b: a dependence that holds there holds for all.
    """
    n_nodes = len(cohort.association_terms[0].random)
    one_time = _association_values(cohort, np.array([n_nodes // 2]))
    for cause, hazard in enumerate(cohort.hazards, 1):
        if _dependence(hazard, one_time) is None:  # the usual case, at little cost
            continue
        found = _dependence(hazard, _association_values(cohort, np.arange(n_nodes)))
        first = len(hazard.covariates)
        if found is None or found.column < first:
            continue
        markers, terms = cohort.structure.markers, cohort.structure.terms
        names = [f"the {feature} of {markers[marker].response}" for marker, feature in terms]
        others = [names[column - first] for column in found.partners if column >= first]
        if len(others) < len(found.partners):
            others.append("the covariates in surv_formula")
        raise JointModelError(
            f"In the hazard of cause {cause}, {names[found.column - first]} is determined by "
            f"{' and '.join(others) or 'the baseline, or that of each stratum'}, so its effect "
            "cannot be estimated. Leave a feature out of association, or a marker's covariate "
            "out of surv_formula. A slope also becomes distinct with a random slope."
        )


def _association_values(cohort: Cohort, nodes: Ints) -> Floats:
    """(associations, nodes, rows of follow-up)."""
    values = []
    for term in cohort.association_terms:
        units = cohort.markers[term.marker].units
        rng = np.random.default_rng(term.marker)  # a marker's features share its β and b
        fixed = units.fixed_map @ rng.standard_normal(len(units.fixed_map))
        effects = units.random_map @ rng.standard_normal((len(units.random_map), cohort.n_subjects))
        level = np.tensordot(fixed[term.varying_columns], term.time_varying[:, nodes], 1)
        level += fixed[term.constant_columns] @ term.time_constant
        values.append(cohort.rows_by_subject.repeat(level + term.random[nodes] @ effects))
    return np.array(values)


def _dependence(hazard: HazardDesign, values: Floats) -> Dependence | None:
    """The baseline takes up a constant for each stratum and time."""
    n_associations, n_nodes, n_rows = values.shape
    stratum = np.zeros(n_rows, np.intp) if hazard.stratum is None else hazard.stratum
    groups = (stratum * n_nodes + np.arange(n_nodes)[:, None]).ravel()
    columns = np.vstack([np.tile(hazard.covariates, n_nodes), values.reshape(n_associations, -1)])
    return find_dependence(columns, centred=True, groups=groups)
