"""Evaluate the covariates and functions of time that multiply a feature, or each other in tt()."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jmstats.cohort.rows import FollowUp
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.errors import JointModelError
from jmstats.formula import Design, Scope, names_used
from jmstats.tables.association import Modifier
from jmstats.tables.evaluator import Evaluator
from jmstats.tables.frames import Table
from jmstats.tables.request import Request
from jmstats.tables.specification import Specification

Fitted = tuple[Design, Floats]


def draft_multipliers(
    request: Request,
    known: Specification | None,
    evaluator: Evaluator,
    complete: Callable[[], Bools],
) -> list[Fitted]:
    """Fit each covariate to all rows, or apply its `known` fit."""
    drafts = []
    for j, modifier in enumerate(request.association.modifiers):
        if known is None:
            _check_names(request, modifier, evaluator)
        if not modifier.is_timed:
            source = known.modifiers[j] if known else modifier.rhs
            drafts.append(evaluator.design(source, complete, intercept=modifier.is_full))
    return drafts


def _check_names(request: Request, modifier: Modifier, evaluator: Evaluator) -> None:
    clocks, formula = request.association.clocks, request.survivals[0]
    names = [name for name in names_used(modifier.text) if name not in clocks]
    if modifier.is_timed:
        tables = (table for table in (evaluator.whole, evaluator.other) if table is not None)
        columns = {name for table in tables for name in table.frame.columns}
        if mixed := [name for name in names if name in columns]:
            raise JointModelError(
                f"`{modifier.text}` has both the time and the column {mixed[0]!r}. Write it as a "
                f"product of the two, as in {mixed[0]}:log({clocks[-1]})."
            )
    for text in filter(None, (formula.time, formula.upper, formula.status)):
        if len(outcome := evaluator.variables([text])) == 1 and outcome[0] in names:
            raise JointModelError(
                f"`{modifier.text}` reads {outcome[0]!r}, so the outcome would predict itself. For "
                "the time itself, use the name of the visit times, which time= gives."
            )


def finish_multipliers(
    drafts: Sequence[Fitted],
    evaluator: Evaluator,
    keep: Bools | None,
    order: Ints | None,
    refit: bool,
) -> tuple[tuple[Design, ...], Floats | None]:
    """As `finish_hazard`. Their columns are stacked: (F, R)."""
    if not drafts:
        return (), None
    designs, matrices = zip(*(evaluator.restrict(*own, keep, refit) for own in drafts), strict=True)
    return designs, np.vstack(matrices)[:, slice(None) if order is None else order]


def check_constant(
    request: Request, designs: Sequence[Design], follow_up: FollowUp, table: Table
) -> None:
    """A feature's loadings on the random effects must be the same on all of a subject's rows."""
    if follow_up.subject is None or follow_up.multipliers is None:
        return
    of_features = {m for own in request.association.products if own.feature for m in own.modifiers}
    stops = np.cumsum([len(design.labels) for design in designs])
    parts = np.split(follow_up.multipliers, stops[:-1])
    for modifier, values in zip(request.association.modifiers, parts, strict=False):
        differs = ~np.isclose(values[:, 1:], values[:, :-1], 1e-9, 0).all(axis=0)
        rows = follow_up.position[1:][differs & (np.diff(follow_up.subject) == 0)]
        if modifier in of_features and len(rows):
            raise JointModelError(
                f"`{modifier.text}` changes within a subject ({table.ids_and_rows(rows)}), but a "
                "covariate in association must be constant. Use its value at baseline. For an "
                f"association that changes by the clock, write value:I({_clock(request)} > 2)."
            )


def _clock(request: Request) -> str:
    return (*request.association.clocks, "time")[0]


def learn_time_functions(request: Request, follow_up: FollowUp, scope: Scope) -> tuple[Design, ...]:
    """Fit each to the times of the events, so that a spline's knots lie at their quantiles."""
    timed = [modifier for modifier in request.association.modifiers if modifier.is_timed]
    if not timed:
        return ()
    last = np.arange(len(follow_up.cause))
    if follow_up.subject is not None:
        last = np.searchsorted(follow_up.subject, last, "right") - 1
    times = follow_up.exit[last[follow_up.cause > 0]]
    if follow_up.recurs is not None:
        times = np.append(times, follow_up.exit[follow_up.recurs])
    frame = pd.DataFrame(dict.fromkeys(request.association.clocks, np.sort(times)))
    designs = []
    for modifier in timed:
        try:
            designs.append(Design.fit(modifier.rhs, frame, scope, intercept=modifier.is_full)[0])
        except JointModelError as error:
            raise JointModelError(f"At the times of the events: {error}") from error.__cause__
    return tuple(designs)
