"""Survival and cumulative incidence after a landmark, with intervals."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jmstats.cohort.times import TIGHTEST, inclusive, is_after, lowered
from jmstats.common.arrays import Floats, Ints
from jmstats.common.wording import counted, examples, listed
from jmstats.errors import JointModelError, warn
from jmstats.inference.draws import Draw, SamplingLaw
from jmstats.parallel.workers import Mapper
from jmstats.prediction.baselines import Jumps
from jmstats.prediction.curves import average_curves
from jmstats.prediction.doubts import check_units, name_extremes, name_lost
from jmstats.prediction.histories import Histories
from jmstats.prediction.inputs import (
    check_landmarks,
    first_entry,
    read_landmarks,
    visit_times,
    with_entry,
)
from jmstats.prediction.predictor import Predictor
from jmstats.prediction.roster import Roster
from jmstats.prediction.schedule import with_periods
from jmstats.tables.study import Study

_ERROR = 1e-4
_NEARLY_CERTAIN = 1e-8
_BATCH_NUMBERS = 120_000  # subjects times segments, held at once
_FEW_SUBJECTS = 2000  # for whom threads cost more than they save


def read_subjects(
    predictor: Predictor, roster: Roster, landmark: Any, asked: Floats, *, marker: bool = False
) -> tuple[Study, Floats]:
    """Read what risks up to the `asked` times depend on, and give each subject's landmark.

    Without an association that is no visit, unless the `marker` is wanted too.
    """
    linked, landmarks = (
        marker or bool(roster.spec.structure.associations),
        read_landmarks(roster, landmark),
    )
    check_units(predictor, roster, np.nan_to_num(landmarks).max(), visits=linked)
    study, origin = roster.study(landmarks, horizon=asked.max(), visits=linked)
    landmarks = check_landmarks(study, landmarks[origin])
    check_order(study, landmarks, asked)
    visit_times(study, "telling the visits before the landmark from those after it")
    name_extremes(predictor, study)
    study = with_entry(study, landmarks)
    if study.spec.extent.periods:
        study = with_periods(study, asked.max(), roster.exit[origin])
    return study, landmarks


def risk_frame(
    predictor: Predictor,
    study: Study,
    landmarks: Floats,
    asked: Floats,
    quantile: float | None,
    rng: np.random.Generator,
    mapper: Mapper,
) -> pd.DataFrame:
    """Tabulate the risks, with a row for each subject and time, in the order given."""
    n, baselines = len(landmarks), predictor.record.baselines
    names = ["survival", *(f"cif{k}" for k in range(1, len(baselines) + 1))]
    seed = 0 if quantile is None else int(rng.integers(2**63))
    found = risk_curves(predictor, study, landmarks, asked, quantile, seed, mapper)
    name_lost(study.ids, np.isnan(found[0]).any(axis=(0, 2)), "their risks are NaN")
    last_time = last_predictable(predictor, study, landmarks)
    beyond = is_after(asked, last_time[:, None])
    if beyond.any():
        found[:, :, beyond] = np.nan
        warn(
            f"The risks at time {listed(asked[beyond.any(axis=0)])} are NaN: the fitted data end "
            f"at {last_time[beyond.any(axis=1)].min():.6g}"
            f"{' in a stratum' if any(len(b.last_time) > 1 for b in baselines) else ''}, and say "
            "nothing of the hazard after that. Ask for earlier times."
        )
    columns = {"landmark": np.repeat(landmarks, len(asked)), "time": np.tile(asked, n)}
    columns |= {name: values.ravel() for name, values in zip(names, found[0], strict=True)}
    for number, name in enumerate(names):
        for side, limits in zip(("lower", "upper"), found[1:, number], strict=False):
            columns[f"{name}_{side}"] = limits.ravel()
    frame = pd.DataFrame(columns, copy=False)
    frame.insert(0, study.spec.id_name, study.ids.repeat(len(asked)), allow_duplicates=True)
    return frame


def risk_curves(
    predictor: Predictor,
    study: Study,
    landmarks: Floats,
    asked: Floats,
    quantile: float | None,
    seed: int,
    mapper: Mapper,
) -> Floats:
    """Give survival and the incidences (1, 1 + K, n, T); with a `quantile`, also both limits."""
    _check_entry(study, landmarks)
    places = np.maximum(predictor.place(asked), predictor.place(landmarks).max())
    places, order = np.unique(places, return_inverse=True)
    n, baselines = len(landmarks), predictor.record.baselines
    found = np.empty((1 if quantile is None else 3, 1 + len(baselines), n, len(asked)))
    first_time = np.empty(n)
    law = None if quantile is None else predictor.sampling_law()
    for batch in _batches(predictor.histories(study, landmarks)):
        curves = _curves(predictor, None, batch, places, _ERROR, mapper)
        spreads = [] if law is None else _spreads(predictor, law, seed, batch, places, mapper)
        for number, block in enumerate(batch):
            layers = curves[number][None]
            if quantile is not None:
                layers = _with_limits(curves[number], quantile * spreads[number])
            found[:, :, block.subjects] = layers[:, :, order].swapaxes(2, 3)
            ends = zip(baselines, block.strata, strict=True)
            first_time[block.subjects] = max(b.first_time[stratum] for b, stratum in ends)
    _check_start(study, landmarks, lowered(first_time, predictor.spec.extent.rounding))
    return found


def last_predictable(predictor: Predictor, study: Study, landmarks: Floats) -> Floats:
    """The time (n,) until which the fit has followed the strata that each subject is in."""
    follow_up, rounding = study.follow_up, predictor.spec.extent.rounding
    ends = np.min(
        [
            b.last_time[np.zeros(len(follow_up.exit), int) if h.stratum is None else h.stratum]
            for b, h in zip(predictor.record.baselines, follow_up.hazards, strict=True)
        ],
        axis=0,
    )
    if follow_up.subject is not None and follow_up.entry is not None:
        opens = np.diff(follow_up.subject, prepend=-1) > 0
        stop = np.where(np.roll(opens, -1), np.inf, np.roll(follow_up.entry, -1))
        outlasts = is_after(stop, np.maximum(ends, landmarks[follow_up.subject]), rounding)
        ends = np.where(outlasts, np.where(opens, ends, np.maximum(ends, follow_up.entry)), np.inf)
        ends = np.minimum.reduceat(ends, np.flatnonzero(opens))
    return inclusive(ends, rounding) if rounding > TIGHTEST else np.asarray(ends)


def check_order(study: Study, landmarks: Floats, asked: Floats) -> None:
    """Refuse a time before a landmark."""
    late = is_after(landmarks, asked.min())
    if late.any():
        whose = f" of {counted(int(late.sum()), 'subject')} ({examples('id', study.ids[late])})"
        raise JointModelError(
            f"The time {asked.min():g} is before the landmark {landmarks.max():g}"
            f"{whose if np.ptp(landmarks) else ''}. times are on the scale of Surv(), not "
            "counted from the landmark: give times at or after it."
        )


def _check_entry(study: Study, landmarks: Floats) -> None:
    """With age as the time scale, "5 years in" is easily given as a landmark of 5."""
    early = is_after(first_entry(study.follow_up), landmarks, study.follow_up.rounding)
    if early.any():
        warn(
            f"The landmark is before the entry of {counted(int(early.sum()), 'subject')} "
            f"({examples('id', study.ids[early])}), whose risks count from the landmark as if they "
            "had entered then. It is on the scale of Surv(), not counted from entry: give a later "
            "one, or a column with one for each subject."
        )


def _check_start(study: Study, landmarks: Floats, first_time: Floats) -> None:
    early = first_time > inclusive(landmarks)
    if early.any():
        warn(
            f"The landmark of {counted(int(early.sum()), 'subject')} "
            f"({examples('id', study.ids[early])}) is before {first_time[early].min():.6g}, when "
            "the first fitted subject like them entered. The hazard until then is unknown and "
            "taken as 0, so their risks are too low. Give a later landmark."
        )


def _batches(blocks: Iterable[Histories]) -> Iterator[list[Histories]]:
    """Gather blocks, so that each draw's baselines are tabulated once for many subjects."""
    batch: list[Histories] = []
    size = 0
    for block in blocks:
        batch.append(block)
        size += len(block.subjects) * len(block.timeline.segments)
        if size >= _BATCH_NUMBERS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _curves(
    predictor: Predictor,
    draw: Draw | None,
    batch: list[Histories],
    places: Ints,
    error: float,
    mapper: Mapper,
) -> list[Floats]:
    """Each block's curves (1 + K, T, n), at the estimates or at a draw."""
    values = predictor.values if draw is None else predictor.estimates.moved(draw.shift)
    jumps = {
        line: line.fitted if draw is None else Jumps(line, draw.log_jumps)
        for line in {block.timeline for block in batch}
    }

    def of(block: Histories) -> Floats:
        with block.quietly():
            own = jumps[block.timeline]
            return average_curves(block, predictor.model, values, own, places, error)

    few = sum(len(block.subjects) for block in batch) < _FEW_SUBJECTS * len(batch)
    return [of(block) for block in batch] if few else list(mapper(of, batch))


def _spreads(
    predictor: Predictor,
    law: SamplingLaw,
    seed: int,
    batch: list[Histories],
    places: Ints,
    mapper: Mapper,
) -> list[Floats]:
    """Each block's standard deviations (1 + K, T, n) over the draws, on the log-log scale."""
    # A draw need only be exact next to the standard error, which shrinks with the events.
    error = float(np.clip(0.2 / np.sqrt(sum(predictor.record.sample.n_events)), _ERROR, 3e-3))
    means: list[Floats] = [np.zeros(1)] * len(batch)
    squares = means.copy()
    for count, draw in enumerate(law.draws(seed), 1):
        for i, curves in enumerate(_curves(predictor, draw, batch, places, error, mapper)):
            change = _log_log(curves) - means[i]
            means[i] = means[i] + change / count
            squares[i] = squares[i] + change**2 * (1 - 1 / count)
    return [np.sqrt(total / count) for total in squares]


def _log_log(curves: Floats) -> Floats:
    """log(-log(1 - risk)), for the risk of any event and then for that of each cause."""
    risks = np.concatenate([curves[1:].sum(axis=0)[None], curves[1:]])
    hazards = -np.log1p(-np.clip(risks, 1e-300, 1 - _NEARLY_CERTAIN))
    # Whichever of a risk and its complement is small has the digits.
    small = -np.log(np.maximum(curves[0], 1e-300))
    np.copyto(hazards[: 1 + (len(curves) == 2)], small, where=curves[0] < 0.5)
    return np.asarray(np.log(hazards))


def _with_limits(curves: Floats, half_width: Floats) -> Floats:
    """Stack the curves, their lower limits and their upper limits."""
    centre = _log_log(curves)
    low, high = (np.exp(np.minimum(centre + side * half_width, 10.0)) for side in (-1, 1))
    lower, upper = -np.expm1(-low), -np.expm1(-high)
    lower[0], upper[0] = np.exp(-high[0]), np.exp(-low[0])
    upper[1:] *= curves[1:] > 0
    return np.array([curves, np.minimum(lower, curves), np.maximum(upper, curves)])
