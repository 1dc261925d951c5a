"""Warn of new data that are unlike the fitted data: in their unit of time, or in their values."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.common.wording import counted, examples, listed
from jmstats.errors import JointModelError, warn
from jmstats.prediction.predictor import Predictor
from jmstats.prediction.roster import Roster
from jmstats.tables import time_units
from jmstats.tables.specification import Specification
from jmstats.tables.study import Study
from jmstats.tables.survey import out_of_bounds


def some_subjects(ids: pd.Index, marked: Bools) -> str:
    """Write '2 subjects (ids 4, 7)'."""
    return f"{counted(int(marked.sum()), 'subject')} ({examples('id', ids[marked])})"


def check_units(
    predictor: Predictor, roster: Roster, landmark: float, *, visits: bool, scored: bool = False
) -> None:
    """Check the times of the start-stop rows, of the `visits`, and of the exits if `scored`."""
    spec, end = roster.spec, predictor.last_time
    if visits and roster.time is not None:
        is_new = scored or spec.extent.visits is None or spec.extent.visits.name != spec.time_name
        exit = roster.exit if is_new else None
        if check_visit_unit(spec, (roster.measured, roster.time), exit, end, landmark):
            return
    columns = [(spec.outcome.entry, roster.entry)]
    for expression, times in columns + ([(spec.outcome.exit, roster.exit)] if scored else []):
        if expression is not None and times is not None:
            later = times[np.isfinite(times) & (times > 0)]
            if len(later) and np.median(later) > 3 * end:
                warn(time_units.beyond_the_fit(expression.text, later, end))
                return


def check_visit_unit(
    spec: Specification, seen: tuple[Ints, Floats], exit: Floats | None, end: float, landmark: float
) -> bool:
    """Warn if the visits `seen` seem to have another unit than the fit, or than the exits (n,)."""
    name, fitted = spec.require_time("comparing units"), spec.extent.visits
    fitted = fitted if fitted is not None and fitted.name == name else None
    message = time_units.unlike_the_fit(name, *seen, fitted, end, landmark)
    if message is None and exit is not None:
        spacing = time_units.Spacing.of(*seen)
        if (ratio := time_units.unit_ratio(spacing.last, exit[spacing.subject])) is not None:
            message = time_units.two_units(name, ratio)
    if message is not None:
        warn(message)
    return message is not None


def name_extremes(predictor: Predictor, study: Study, *, hazards: bool = True) -> None:
    """Name the subjects with a value far outside the range of the fitted data."""
    clauses: dict[str, str] = {}
    for name, values, subject in out_of_bounds(study, hazards=hazards):
        ids = examples("id", study.ids[subject])
        clauses.setdefault(name, f"{name} = {listed(values)} ({ids})")
    # A fit saved by the first release has no bounds.
    if not study.spec.extent.bounds and (far := predictor.extreme(study)).any():
        clauses[""] = f"a measurement or covariate of {examples('id', study.ids[far])}"
    if clauses:
        warn(
            f"Far outside the range of the fitted data: {'; '.join(clauses.values())}. Those "
            "subjects' predictions are extreme extrapolations; no other subject's is affected. "
            "Check for a code for missing values, a slip or another unit."
        )


def name_lost(ids: pd.Index, lost: Bools, consequence: str) -> None:
    """Name the subjects (n,) whose posterior is beyond floating point, or refuse if all are."""
    if lost.any():
        problem = f"The values of {some_subjects(ids, lost)} are too extreme to predict from"
        remedy = "Check their measurements and covariates."
        if lost.all():
            raise JointModelError(f"{problem}. {remedy}")
        warn(f"{problem}, so {consequence}. {remedy}")
