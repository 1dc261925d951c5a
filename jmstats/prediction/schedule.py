"""Covariates after the landmark: the rows that the user gave, and then the model's own periods."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jmstats.cohort.rows import HazardRows, is_last
from jmstats.cohort.times import inclusive, is_after, lowered
from jmstats.common.arrays import Floats, Ints
from jmstats.common.limits import check_rows
from jmstats.errors import JointModelError, warn
from jmstats.prediction.doubts import some_subjects
from jmstats.prediction.periods import row_entries, row_owners
from jmstats.tables.evaluator import Evaluator
from jmstats.tables.new_data import hazard_rows
from jmstats.tables.study import Study


def with_periods(study: Study, horizon: Floats | float, given_until: Floats | None = None) -> Study:
    """Continue each last row to the `horizon` (n,), in the columns that depend on time alone.

    That uses nothing of a subject's future. Other columns that change by the clock are held, with a
    warning unless the user's own rows hold them, up to `given_until` (n,).
    """
    periods, follow_up, n = study.spec.extent.periods, study.follow_up, len(study.ids)
    if not periods:
        return study
    last = np.flatnonzero(np.diff(row_owners(follow_up), append=n))
    start = row_entries(follow_up)[last]
    timed = [name for name, each in periods.items() if each.values is not None]
    if timed:
        cuts = np.unique(np.concatenate([periods[name].cuts for name in timed]))
        cuts = cuts[is_after(np.max(horizon), cuts)]
        check_rows(n, len(cuts), 8 + sum(len(h.covariates) for h in follow_up.hazards))
        subject, cut = np.nonzero(
            is_after(cuts, start[:, None]) & is_after(np.reshape(horizon, (-1, 1)), cuts)
        )
        try:
            study = _continued(study, timed, last[subject], cuts[cut]) if len(cut) else study
        except JointModelError:  # a later period may have no such stratum or level
            timed = []
    for name in [name for name in periods if name not in timed]:
        cuts = np.array([-np.inf, *periods[name].cuts])
        change = cuts[np.searchsorted(inclusive(cuts), lowered(horizon)) - 1]  # the last before it
        held = is_after(change, start)
        if given_until is not None:
            held &= ~is_after(given_until, change)
        if held.any():
            warn(
                f"{name!r} changes by the clock in the fitted data, but is held at its last known "
                f"value for {some_subjects(study.ids, held)}. If it is a function of time, write "
                "it in the formula with a column that tells the periods apart, as in "
                "x:factor(period), which is followed for everyone. predict_risk also follows "
                "start-stop rows that reach to the last of times."
            )
    return study


def _continued(study: Study, timed: list[str], source: Ints, entry: Floats) -> Study:
    """Add copies of the rows `source` of the follow-up, which begin at `entry`."""
    spec, follow_up, (table, row_subject) = study.spec, study.follow_up, study._survival
    names = [name for name in spec.hazard_variables if name in table.frame.columns]
    frame, position = table.frame[names], follow_up.position[source]
    if frame.take(position).isna().any(axis=None):  # the reader took it from a repeat of the row
        starts = spec.outcome.entry.variables if spec.outcome.entry else ()
        keys = [row_subject, *(table.frame[name] for name in starts if name in table.frame)]
        frame = frame.groupby(keys, dropna=False).transform("first")
    frame = frame.take(position).reset_index(drop=True)
    for name in timed:
        periods = spec.extent.periods[name]
        period = np.searchsorted(periods.cuts, entry, "right") - 1
        values = pd.Series(periods.values).take(np.maximum(period, 0)).reset_index(drop=True)
        if period.min() < 0:
            values = values.where(period >= 0, frame[name].tolist())
        frame[name] = values
    evaluator = Evaluator(replace(table, frame=frame, index=table.index[position]), spec.scope)
    added, multipliers = hazard_rows(spec, evaluator)

    owner = row_owners(follow_up)
    owner = np.append(owner, owner[source])
    order = np.argsort(owner, kind="stable")
    owner, entry = owner[order], np.append(row_entries(follow_up), entry)[order]

    def joined(old: Any, new: Any) -> Any:
        return None if old is None else np.append(old, new, axis=-1).take(order, axis=-1)

    hazards = tuple(
        HazardRows(*map(joined, vars(old).values(), vars(new).values()))
        for old, new in zip(follow_up.hazards, added, strict=True)
    )
    exit = np.where(is_last(owner), np.inf, np.roll(entry, -1))
    recurs = joined(follow_up.recurs, np.zeros(len(source), bool))
    if recurs is not None:  # a gap may follow one
        exit = np.where(recurs, joined(follow_up.exit, np.zeros(len(source))), exit)
    longer = replace(
        follow_up,
        subject=owner,
        entry=entry,
        exit=exit,
        recurs=recurs,
        hazards=hazards,
        position=joined(follow_up.position, position),
        multipliers=joined(follow_up.multipliers, multipliers),
    )
    return replace(study, follow_up=longer)
