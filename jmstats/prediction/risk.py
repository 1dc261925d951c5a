"""Survival and cumulative incidence after a landmark, with intervals."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from jmstats.cohort.times import TIGHTEST, inclusive, is_after, lowered
from jmstats.common.arrays import Floats, Ints
from jmstats.common.wording import listed
from jmstats.errors import warn
from jmstats.inference.draws import Draw
from jmstats.parallel.workers import Mapper, count_workers, threads
from jmstats.prediction.baselines import Jumps
from jmstats.prediction.curves import average_curves
from jmstats.prediction.doubts import name_lost, some_subjects
from jmstats.prediction.histories import Histories
from jmstats.prediction.known import Known
from jmstats.prediction.periods import first_entry, is_first, row_strata
from jmstats.prediction.predictor import Predictor
from jmstats.tables.study import Study

_ERROR = 1e-4
_NEARLY_CERTAIN = 1e-8
_BATCH_NUMBERS = 120_000  # subjects times segments, held at once
_FEW_SUBJECTS = 2000  # for whom threads cost more than they save


def risk_columns(n_causes: int, limits: bool) -> list[str]:
    """The columns of `risk_frame` after the id."""
    names = ["survival", *(f"cif{k}" for k in range(1, n_causes + 1))]
    sides = [f"{name}_{side}" for name in names for side in ("lower", "upper") if limits]
    return ["landmark", "time", *names, *sides]


def risk_frame(
    predictor: Predictor,
    known: Known,
    asked: Floats,
    quantile: float | None,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Tabulate the risks, with a row for each subject and time, in the order given."""
    study, landmarks, baselines = known.study, known.until, predictor.record.baselines
    seed = 0 if quantile is None else int(rng.integers(2**63))
    found = risk_curves(predictor, known, asked, quantile, seed)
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
    columns = [np.repeat(landmarks, len(asked)), np.tile(asked, len(landmarks)), *found[0]]
    columns += [limits for pair in found[1:].swapaxes(0, 1) for limits in pair]
    names = risk_columns(len(baselines), quantile is not None)
    frame = pd.DataFrame(dict(zip(names, map(np.ravel, columns), strict=True)), copy=False)
    frame.insert(0, study.spec.id_name, study.ids.repeat(len(asked)), allow_duplicates=True)
    return frame


def risk_curves(
    predictor: Predictor, known: Known, asked: Floats, quantile: float | None = None, seed: int = 0
) -> Floats:
    """Give survival and the incidences (1, 1 + K, n, T); with a `quantile`, also both limits."""
    study, landmarks = known.study, known.until
    _check_entry(study, landmarks)
    places = np.maximum(predictor.place(asked), predictor.place(landmarks).max())
    places, order = np.unique(places, return_inverse=True)
    n, baselines = len(landmarks), predictor.record.baselines
    found = np.empty((1 if quantile is None else 3, 1 + len(baselines), n, len(asked)))
    first_time = np.empty(n)
    law = None if quantile is None else predictor.sampling_law()
    with threads(count_workers(None)) as mapper:
        for batch in _batches(known.histories(predictor)):
            at = partial(_curves, predictor, batch, places, mapper)
            curves, spreads = at(None), [] if law is None else _spreads(at, law.draws(seed))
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
    by_cause = zip(predictor.record.baselines, row_strata(follow_up), strict=True)
    ends = np.min([baseline.last_time[stratum] for baseline, stratum in by_cause], axis=0)
    if follow_up.subject is not None and follow_up.entry is not None:
        opens = is_first(follow_up)
        stop = np.where(np.roll(opens, -1), np.inf, np.roll(follow_up.entry, -1))
        outlasts = is_after(stop, np.maximum(ends, landmarks[follow_up.subject]), rounding)
        ends = np.where(outlasts, np.where(opens, ends, np.maximum(ends, follow_up.entry)), np.inf)
        ends = np.minimum.reduceat(ends, np.flatnonzero(opens))
    return inclusive(ends, rounding) if rounding > TIGHTEST else np.asarray(ends)


def _check_entry(study: Study, landmarks: Floats) -> None:
    """With age as the time scale, "5 years in" is easily given as a landmark of 5."""
    early = is_after(first_entry(study.follow_up), landmarks, study.follow_up.rounding)
    if early.any():
        warn(
            f"The landmark is before the entry of {some_subjects(study.ids, early)}, whose risks "
            "count from the landmark as if they had entered then. It is on the scale of Surv(), "
            "not counted from entry: give a later one, or a column with one for each subject."
        )


def _check_start(study: Study, landmarks: Floats, first_time: Floats) -> None:
    early = first_time > inclusive(landmarks)
    if early.any():
        warn(
            f"The landmark of {some_subjects(study.ids, early)} is before "
            f"{first_time[early].min():.6g}, when the first fitted subject like them entered. The "
            "hazard until then is unknown and taken as 0, so their risks are too low. Give a later "
            "landmark."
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
    predictor: Predictor, batch: list[Histories], places: Ints, mapper: Mapper, draw: Draw | None
) -> list[Floats]:
    """Each block's curves (1 + K, T, n), at the estimates or at a draw."""
    values, error = predictor.values, _ERROR
    if draw is not None:
        values = predictor.moved(draw.shift)
        # A draw need only be exact next to the standard error, which shrinks with the events.
        error = float(np.clip(0.2 / np.sqrt(sum(predictor.record.sample.n_events)), _ERROR, 3e-3))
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


def _spreads(curves_at: Callable[[Draw], list[Floats]], draws: Iterable[Draw]) -> list[Floats]:
    """Each block's standard deviations (1 + K, T, n) over the draws, on the log-log scale."""
    means: dict[int, Floats] = {}
    squares: dict[int, Floats] = {}
    for count, draw in enumerate(draws, 1):
        for i, curves in enumerate(curves_at(draw)):
            change = _log_log(curves) - means.get(i, 0.0)
            means[i] = means.get(i, 0.0) + change / count
            squares[i] = squares.get(i, 0.0) + change**2 * (1 - 1 / count)
    return [np.sqrt(total / count) for total in squares.values()]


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
