"""A simulation's log hazards, as quadratics in time over stretches of each subject's follow-up.

Under the value, slope or deviation of a polynomial trajectory that is exact. Other terms are
followed over short panels.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from jmstats.cohort.pieces import Stretches
from jmstats.cohort.ragged import OneEach
from jmstats.cohort.rows import taken
from jmstats.common.arrays import Floats, Ints
from jmstats.simulation.design import Design
from jmstats.submodels.parameters import Values
from jmstats.submodels.terms import Rows
from jmstats.tables.subject_table import SubjectTable
from jmstats.tables.trajectory import Trajectories

_NODES = 0.5 + np.array([-0.5, 0.0, 0.5]) * np.sqrt(0.6)  # Gauss's, in a panel
_PANELS, _PER_DOUBLING, _DOUBLINGS_FROM_ZERO = 64, 4, 12
_WIDEST = 10.0  # over which an exact quadratic is read
_ROUNDING = 1e-9


class Courses(NamedTuple):
    """What n subjects' hazards depend on."""

    x1: Floats
    x2: Floats | Ints
    effects: Floats  # (Q, n)
    switch: Floats | None = None  # when x3 turns from 0 to 1,
    dosed: Floats | None = None  # and when the marker's `dose` does

    def take(self, subjects: Ints) -> Courses:
        return Courses(*(taken(own, subjects) for own in self))

    def table(self) -> SubjectTable:
        frame, n = pd.DataFrame({"x2": self.x2}), len(self.x2)
        if self.dosed is None:
            return SubjectTable.constant(frame.assign(dose=0))
        subject, since = np.arange(n).repeat(2), np.column_stack([np.full(n, -np.inf), self.dosed])
        frame = frame.take(subject).assign(dose=np.tile([0, 1], n))
        return SubjectTable(frame, subject, since.ravel())


def _trajectories(design: Design, table: SubjectTable) -> Trajectories:
    formulas = design.products.formulas(design.model.structure.terms)
    return Trajectories(formulas, table, 0.0, min(design.span, _WIDEST))


def log_relative_hazards(
    design: Design, values: Values, courses: Courses, moment: Floats, times: Floats
) -> Floats:
    """(K, T or 1, n) at `times`, with the covariates that hold at each subject's `moment`."""
    model, n = design.model, len(moment)
    x3 = np.zeros(n, int) if courses.switch is None else 1 * (moment > courses.switch)
    gamma = np.array(values.hazard)
    plain = gamma @ np.array([courses.x1, courses.x2, x3][: gamma.shape[1]])
    designs = []
    if model.structure.terms:
        multipliers = design.products.multipliers({"x1": courses.x1, "x2": courses.x2, "x3": x3})
        rows = Stretches(np.arange(n), moment, multipliers)
        designs = _trajectories(design, courses.table()).designs(rows, times)
    association = model.association(model, values, designs)
    effects = association.effects(Rows(slice(0, n), OneEach(), np.zeros((design.causes, n))))
    return association.log_relative_hazard(plain[:, None] + effects.at(courses.effects))


def _edges(design: Design) -> tuple[Floats, bool]:
    """Those of the panels, and whether the quadratics are exact."""
    terms, span, last = design.model.structure.terms, design.span, design.last
    is_exact = not any(
        term.time_functions
        or (own := term.feature) is None
        or (own.on_response or own.window or own.name in ("area", "cumulative"))
        for term in terms
    )
    edges = np.r_[0.0, last, _trajectories(design, SubjectTable.constant(pd.DataFrame())).knots]
    if not is_exact:
        steps = np.arange(-_DOUBLINGS_FROM_ZERO * _PER_DOUBLING, -2 * _PER_DOUBLING) / _PER_DOUBLING
        later = np.arange(0, np.log2(last / span), 1 / _PER_DOUBLING**2)
        edges = np.r_[edges, np.linspace(0, span, _PANELS + 1), span * 2 ** np.r_[steps, later]]
    edges = np.unique(edges[(edges >= 0) & (edges <= last)])
    return edges[np.append(np.diff(edges) > _ROUNDING * edges[1:], True)], is_exact


def stretches(
    design: Design, values: Values, courses: Courses, start: Floats, stop: Floats
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Yield the coefficients (K, 3, n) of 1, t and t², and when (n,) they start and stop to hold.

    The caller may lower `stop` in place, so that later panels leave out those who had an event.
    """
    cuts = [] if courses.switch is None else [courses.switch]
    if courses.dosed is not None:
        delays = {lag for feature in design.model.structure.features for lag in feature.delays}
        cuts += [courses.dosed + lag for lag in delays]
    edges, is_exact = _edges(design)
    for first, last in pairwise(edges):
        width = min(last - first, _WIDEST) if is_exact else last - first
        begin, end = np.maximum(start, first), stop.copy()
        end = end if last == edges[-1] else np.minimum(end, last)
        for since, until in pairwise([begin, *np.sort(cuts, axis=0), end]):
            since, until = np.maximum(since, begin), np.minimum(until, end)
            if len(own := np.flatnonzero(since < until)):
                where = (since[own] + until[own]) / 2, first + width * _NODES
                logs = log_relative_hazards(design, values, courses.take(own), *where)
                coefficients = np.zeros((design.causes, 3, len(start)))
                coefficients[..., own] = _quadratics(logs, first, width)
                yield coefficients, since, until


def _quadratics(logs: Floats, first: float, width: float) -> Floats:
    """From values (K, 3 or 1, n) at the nodes of a panel."""
    if logs.shape[1] == 1:
        return np.pad(logs, ((0, 0), (0, 2), (0, 0)))
    local = np.linalg.inv(np.vander(_NODES, increasing=True)) @ logs
    local[:, 1:] *= np.abs(local[:, 1:]) > _ROUNDING * np.abs(logs).max(axis=1, keepdims=True)
    shift = np.array([[1, -first, first**2], [0, 1, -2 * first], [0, 0, 1]])
    return np.asarray(shift / width ** np.arange(3) @ local)
