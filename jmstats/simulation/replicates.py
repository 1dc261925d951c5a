"""Draw the events and measurements of a planned study from a fitted model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from jmstats.common.arrays import Floats
from jmstats.common.wording import counted
from jmstats.errors import JointModelError, warn
from jmstats.formula import inversion
from jmstats.prediction.marker_rows import Targets
from jmstats.prediction.predictor import Predictor
from jmstats.simulation.fitted_events import Events, draw_events
from jmstats.simulation.plans import Plan, Visits
from jmstats.tables.evaluator import Evaluator
from jmstats.tables.frames import Table
from jmstats.tables.specification import Specification, columns_read


class Replicate(NamedTuple):
    """A cohort as the model sees it."""

    events: Events
    visits: Visits
    responses: Floats  # (markers, N) NaN where one is not measured
    trials: dict[int, Floats]  # (N,) by marker
    bounds: tuple[Floats, Floats] | None  # (n,) of each event under interval censoring; inf if none


def replicate(predictor: Predictor, plan: Plan, rng: np.random.Generator) -> Replicate:
    spec, model = predictor.spec, predictor.model
    written = [marker_column(spec, m) for m in range(len(spec.markers))]
    shared = {name for name in written if written.count(name) > 1 or name in spec.marker_variables}
    if shared:
        raise JointModelError(
            f"The column {min(shared)!r} holds a marker, and another marker or a covariate reads "
            "it too, so it cannot be simulated. Give each a column of its own, and fit again."
        )
    events = draw_events(predictor, plan, rng)
    visits = plan.visits_until(events.exit)
    responses = np.full(visits.measured.shape, np.nan)
    trials: dict[int, Floats] = {}
    for m, (designs, family) in enumerate(zip(spec.markers, model.families, strict=True)):
        frame = (
            visits.frame if written[m] in visits.frame else visits.frame.assign(**{written[m]: 0})
        )
        table = Table(plan.rows.name, frame, frame.index, ())
        targets = Targets(
            table, visits.subject, None, visits.time, spec.time_name, pd.Index([]), ()
        )
        occasions, evaluator = targets.occasions(designs, spec), Evaluator(table, spec.scope)
        beside = {role: evaluator.numbers(own, role)[1] for role, own in designs.beside.items()}
        needed = [own.sum(axis=0) if own.ndim > 1 else own for own in occasions if own is not None]
        if "failures" in beside:
            trials[m] = np.round(
                beside["failures"] + evaluator.numbers(designs.response, "successes")[1]
            )
            occasions = occasions._replace(for_family=trials[m][None])
            needed.append(np.where(trials[m] > 0, 0.0, np.nan))
        elif beside:
            limits = np.full((2, len(visits.subject)), [[-np.inf], [np.inf]])
            for limit, role in zip(limits, ("lower", "upper"), strict=True):
                np.copyto(limit, given := beside.get(role, np.nan), where=~np.isnan(given))
            occasions = occasions._replace(for_family=limits)
        rows = np.flatnonzero(visits.measured[m] & np.isfinite(np.sum(needed, axis=0)))
        if len(lost := np.setdiff1d(np.flatnonzero(visits.measured[m]), rows)):
            warn(
                f"{family.marker.response} is missing at {counted(len(lost), 'simulated visit')}, "
                "where a variable of its formula is missing or undefined."
            )
        effects = events.effects[:, visits.subject[rows]]
        responses[m, rows] = family.draw(
            *model.marker_law(predictor.values, m, occasions.take(rows), effects), rng
        )
    bounds = _inspected(spec, plan, events, rng) if spec.structure.interval_censored else None
    return Replicate(events, visits, responses, trials, bounds)


def marker_column(spec: Specification, m: int) -> str:
    """The column that holds marker m."""
    marker, others = spec.markers[m], [own for j, own in enumerate(spec.markers) if j != m]
    kept = {
        *spec.marker_variables,
        *spec.offset_variables,
        *columns_read(own.response for own in others),
    }
    return inversion.solved_for(marker.response, kept)


def _inspected(
    spec: Specification, plan: Plan, events: Events, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """An event is found at the next visit, or at the end of follow-up."""
    spec.require_time("simulating events between visits")
    subject, time, exit = plan.visits.subject, np.asarray(plan.visits.time), events.exit
    lower, upper, is_before = np.zeros(len(exit)), plan.stop.copy(), time < exit[subject]
    np.maximum.at(lower, subject[is_before], time[is_before])
    np.minimum.at(upper, subject[~is_before], time[~is_before])
    is_exact = (events.cause == 0) | (rng.random(len(exit)) < plan.exact_share)
    lower, upper = np.where(is_exact, exit, [lower, upper])
    return lower, np.where(events.cause == 0, np.inf, upper)
