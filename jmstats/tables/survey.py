"""Measure the `Extent` of the data that a model is fitted to, and find new values beyond it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jmstats.cohort.extent import MOST_CUTS, Extent, Periods, VisitTimes
from jmstats.cohort.fingerprint import last_exit
from jmstats.cohort.rows import FollowUp, MarkerRows
from jmstats.common.arrays import Floats, Ints
from jmstats.tables.columns import as_numbers
from jmstats.tables.dropped import Log
from jmstats.tables.frames import Table
from jmstats.tables.intervals import comparable
from jmstats.tables.specification import Specification
from jmstats.tables.study import Study
from jmstats.tables.time_units import Spacing, two_units, unit_ratio

_SAMPLE = 500  # subjects, whose visits show the spacing and what changes within a subject
_MARGIN = 2.0  # times a column's range, beyond which a new value is named


def sampled_rows(subject: Ints, n_subjects: int) -> Ints:
    """The rows (N,) of every so many of all the subjects, whose visits stand for the rest."""
    sampled = np.zeros(subject.max(initial=0) + 2, bool)
    sampled[: -1 : n_subjects // _SAMPLE + 1] = True
    return np.flatnonzero(sampled.take(subject))


def surveyed(study: Study, log: Log) -> Study:
    """Add the extent to a study's specification, and warn of two units of time."""
    (long, subject), surv = study._visits, study._survival[0]
    rows, latest = sampled_rows(subject, len(study.ids)), latest_visits(study.markers)
    extent = measure_extent(
        study.spec, long, rows, subject[rows], latest, surv, study.follow_up, log
    )
    return replace(study, spec=replace(study.spec, extent=extent))


def latest_visits(markers: Sequence[MarkerRows]) -> list[float]:
    return [float(m.time.max()) for m in markers if m.time is not None and len(m.time)]


def measure_extent(
    spec: Specification,
    long: Table,
    rows: Ints,
    subject: Ints,
    latest: list[float],
    surv: Table,
    follow_up: FollowUp,
    log: Log,
) -> Extent:
    """Of the long table, only its ranges and the `sampled_rows` with their `subject` are read."""
    order = np.argsort(subject, kind="stable")
    rows, subject = rows[order], subject[order]
    covariates = [name for name in spec.marker_variables if name != spec.time_name]
    varying = [
        name
        for name in covariates
        if name in long.frame and len(_changes(long.frame[name].take(rows), subject))
    ]
    periods = {}
    if follow_up.subject is not None:
        for name in filter(surv.frame.__contains__, spec.hazard_variables):
            if found := _periods(surv.frame[name].take(follow_up.position), follow_up):
                periods[name] = found

    responses = spec.response_variables
    ranges = [
        [name, *table.range(name)]
        for table, names in ((long, responses + covariates), (surv, spec.hazard_variables))
        for name in names
        if name in table.frame
    ]
    visits = None
    if spec.time_name is not None and latest:
        time = as_numbers(long.frame[spec.time_name].take(rows), "The visit time", long)
        # The subjects are renumbered, to keep the work to the size of the sample.
        sampled, subject = np.unique(subject, return_inverse=True)
        own = Spacing.of(subject, time)
        exit_ = last_exit(follow_up)[sampled[own.subject]]
        gaps = (float(own.gap.min()), float(np.median(own.gap))) if len(own.gap) else (0.0, 0.0)
        visits = VisitTimes(spec.time_name, max(latest), *gaps, unit_ratio(own.last, exit_))
        # `check_visit_times` tells of visits outside follow-up, and of some that are far too early.
        far = visits.latest < 0.1 * exit_.max(initial=0.0)
        told = spec.delayed_entry or (far and (spec.structure.features or spec.durations))
        ratio = visits.unit_ratio
        if ratio is not None and ratio < 1 and spec.structure.associations and not told:
            log.warn(two_units(spec.time_name, ratio))
    return Extent(visits, follow_up.rounding, _bounds(ranges), tuple(varying), periods)


def out_of_bounds(study: Study, *, hazards: bool = True) -> Iterator[tuple[str, Floats, Ints]]:
    """Yield each column in which a used row is out of bounds, with those values and subjects."""
    spec, (long, subject), (surv, owner) = study.spec, study._visits, study._survival
    responses = spec.response_variables
    measured = np.full(len(subject), -1)
    for marker in study.markers:
        measured[marker.position] = marker.subject
    sources = [
        (long.frame, measured, responses + spec.marker_variables),
        (surv.frame, owner, spec.hazard_variables if hazards else []),
    ]
    if study.subject_table is not None:
        sources.append(
            (study.subject_table.frame, study.subject_table.subject, spec.marker_variables)
        )
    for frame, whose, names in sources:
        for name in names:
            if name in spec.extent.bounds and name in frame and frame[name].dtype.kind in "fi":
                values, (low, high) = frame[name].to_numpy(), spec.extent.bounds[name]
                if (far := ((values < low) | (values > high)) & (whose >= 0)).any():
                    yield name, values[far], whose[far]


def _bounds(ranges: list[list[Any]]) -> dict[str, tuple[float, float]]:
    """Widen each column's range, and round it so that it gives away no subject's value."""
    ends: dict[str, list[float]] = {}
    for name, *own in ranges:
        ends.setdefault(name, []).extend(own)
    bounds = {}
    for name, values in ends.items():
        if values and 1e-300 < (width := max(values) - min(values)) < 1e300:
            low, high = min(values) - _MARGIN * width, max(values) + _MARGIN * width
            digits = -int(np.floor(np.log10(width)))
            bounds[name] = round(low, digits), round(high, digits)
    return bounds


def _changes(column: pd.Series, subject: Ints) -> Ints:
    """The rows, of those sorted by subject, whose value is not that of the subject's last one."""
    values, known = comparable(column)
    rows = np.flatnonzero(known)
    before, after = values[rows[:-1]], values[rows[1:]]
    differs = ~np.isclose(before, after, 1e-9, 0) if values.dtype.kind == "f" else before != after
    return np.asarray(rows[1:][differs & (np.diff(subject[rows]) == 0)])


def _periods(column: pd.Series, follow_up: FollowUp) -> Periods | None:
    """Tell whether a covariate (R,) changes by the clock, rather than by what befalls a subject."""
    assert follow_up.subject is not None and follow_up.entry is not None
    changes = _changes(column, follow_up.subject)
    cuts = np.unique(follow_up.entry[changes])
    if len(changes) < 2:
        return None
    values, known = comparable(column)
    period = np.searchsorted(cuts, follow_up.entry, "right")
    across = np.searchsorted(cuts, follow_up.exit, "left") > period
    is_common = len(changes) >= 2 * len(cuts) and np.count_nonzero(across) <= 0.02 * len(changes)
    if is_common and len(cuts) <= MOST_CUTS:
        example = np.zeros(len(cuts) + 1, np.intp)
        example[period[known]] = np.flatnonzero(known)
        labels = tuple(column.take(example[1:]).tolist())
        plain = all(
            abs(x) < 2**53 if isinstance(x, int | float) else type(x) is str for x in labels
        )
        if plain and (values == values[example][period])[known].all():
            return Periods(tuple(cuts.tolist()), labels)
    if is_common or (len(changes) >= 20 and _follows_time(values, follow_up, changes)):
        return Periods(tuple(cuts[:: -(-len(cuts) // MOST_CUTS)].tolist()), None)
    return None


def _follows_time(values: Floats, follow_up: FollowUp, changes: Ints) -> bool:
    """Whether values (R,) are one monotone function of time, or a straight line in each subject."""
    assert follow_up.subject is not None and follow_up.entry is not None
    values, entry = values.astype(float), follow_up.entry
    # With the first rows, any treatment that is switched on once would be monotone.
    some = np.flatnonzero(np.diff(follow_up.subject) == 0)[:: len(entry) // 5000 + 1] + 1
    steps = np.diff(values[some][np.argsort(entry[some])])
    if steps.any() and ((steps >= 0).all() or (steps <= 0).all()):
        return True
    slopes = (values[changes] - values[changes - 1]) / (entry[changes] - entry[changes - 1])
    same = np.isclose(slopes[1:], slopes[:-1], 1e-3, 0)[np.diff(changes) == 1]
    return len(same) >= 10 and bool(same.mean() > 0.9)
