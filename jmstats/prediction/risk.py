"""What is expected after a landmark, with intervals: risks, recurrences and the mean survival."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from jmstats.common.arrays import Floats
from jmstats.errors import holding_warnings, issue
from jmstats.inference.draws import Draw
from jmstats.parallel.workers import Mapper, count_workers, threads
from jmstats.prediction.curves import Wanted, average_curves
from jmstats.prediction.doubts import name_lost
from jmstats.prediction.histories import Histories
from jmstats.prediction.known import Known
from jmstats.prediction.places import Places
from jmstats.prediction.pooling import mean_and_limits
from jmstats.prediction.predictor import Predictor
from jmstats.prediction.reach import beyond_the_fit, check_entry, check_start, last_predictable
from jmstats.submodels.families.special import scipy_special

RISK_ERROR = 1e-4
_NEARLY_CERTAIN = 1e-8
_SKEW = 1.2  # a side's spread differs from the whole's by less, through the noise of 100 draws
_NOTHING_LOST = 1e-10  # of the time from the landmark; less is rounding error
_BATCH_NUMBERS = 120_000  # subjects times segments, held at once
_FEW_SUBJECTS = 2000  # for whom threads cost more than they save


def risk_columns(predictor: Predictor, limits: bool, mean: bool = False) -> list[str]:
    """The columns of `risk_frame` after the id."""
    names = ["survival", *(f"cif{k + 1}" for k in predictor.terminal)]
    names += ["recurrences"] * (predictor.recurrent is not None)
    names = ["mean_survival"] if mean else names
    sides = [f"{name}_{side}" for name in names for side in ("lower", "upper") if limits]
    return ["landmark", "time", *names, *sides]


def risk_frame(
    predictor: Predictor,
    known: Known,
    asked: Floats,
    quantile: float | None,
    rng: np.random.Generator,
    mean: bool = False,
) -> pd.DataFrame:
    """Tabulate the risks or the `mean` survival, by subject and time in the order given.

    The times are `asked` of all (T,), or are each subject's own (n, T).
    """
    study, landmarks, what = known.study, known.until, "mean times" if mean else "risks"
    seed = 0 if quantile is None else int(rng.integers(2**63))
    # One axis for everybody's times would take subjects × subjects.
    parts = [asked] if asked.ndim == 1 else np.hsplit(asked, asked.shape[1])
    with holding_warnings() as held_back:
        curves = [risk_curves(predictor, known, own, quantile, seed, mean) for own in parts]
    issue({str(warning): warning for warning in held_back}.values())
    found, n_times = curves[0] if len(curves) == 1 else np.concatenate(curves, 3), asked.shape[-1]
    name_lost(study.ids, np.isnan(found[0]).any(axis=(0, 2)), f"their {what} are NaN")
    if (beyond := beyond_the_fit(predictor, study, landmarks, asked, what)).any():
        found[:, :, beyond] = np.nan
    times = np.broadcast_to(asked, found.shape[2:]).flatten()
    columns = [np.repeat(landmarks, n_times), times, *found[0]]
    columns += [limits for pair in found[1:].swapaxes(0, 1) for limits in pair]
    names = risk_columns(predictor, quantile is not None, mean)
    frame = pd.DataFrame(dict(zip(names, map(np.ravel, columns), strict=True)), copy=False)
    frame.insert(0, study.spec.id_name, study.ids.repeat(n_times), allow_duplicates=True)
    return frame


def risk_curves(
    predictor: Predictor,
    known: Known,
    asked: Floats,
    quantile: float | None = None,
    seed: int = 0,
    mean: bool = False,
    error: float = RISK_ERROR,
) -> Floats:
    """Give the curves of `risk_columns` (1, curves, n, T); with a `quantile`, also both limits.

    The times are `asked` of all (T,), or each subject has one (n, 1).
    """
    study, landmarks = known.study, known.until
    check_entry(study, landmarks)
    latest = min(asked.max(), last_predictable(predictor, study, landmarks).max())
    axis = predictor.axis(study, landmarks, latest, clock=mean)
    spans, ends = np.maximum(asked - landmarks[:, None], 0.0) if mean else None, None
    if asked.ndim == 2:  # each subject's curves then stand still from their own end to the last
        ends, asked = np.maximum(axis.place(asked[:, 0]), axis.place(landmarks)), asked.max(axis=0)
    places = np.maximum(axis.place(asked), axis.place(landmarks).max())
    places, order = np.unique(places, return_inverse=True)
    times = np.full(len(places), np.inf)  # those beyond the axis share the place of its end
    np.minimum.at(times, order, asked)
    counted = predictor.model.n_causes if mean else predictor.recurrent
    wanted = Wanted(predictor.terminal, not mean, counted)
    n_risks, n_curves = (2, 1) if mean else (wanted.n_risks, wanted.n_curves)
    found = np.empty((1 if quantile is None else 3, n_curves, len(landmarks), len(asked)))
    drawn = predictor.at_draws()
    law = None if quantile is None or drawn else predictor.sampling_law()
    # Where a parametric hazard is barely known, its sum may be far higher, but not far lower.
    may_be_skewed = not all(baseline.is_free for baseline in predictor.model.baselines)

    def at(batch: list[Histories], draw: Draw | None, own: Predictor = predictor) -> list[Floats]:
        curves = _curves(own, batch, wanted, places, ends, mapper, draw, error)
        if spans is None:
            return curves
        whole = (
            times[:, None] - landmarks[b.subjects] if ends is None else spans[b.subjects].T
            for b in batch
        )
        return [_shares(own[-1], span) for own, span in zip(curves, whole, strict=True)]

    def of_fit(batch: list[Histories]) -> list[Floats]:
        fitted = at(batch, None)
        if law is None or quantile is None:
            return [curves[None] for curves in fitted]
        centres = [_log_log(curves, n_risks) for curves in fitted] if may_be_skewed else None
        spreads = _spreads(partial(at, batch), law.draws(seed), n_risks, centres)
        pairs = zip(fitted, spreads, strict=True)
        return [_with_limits(curves, quantile * spread, n_risks) for curves, spread in pairs]

    def of_posterior(batch: list[Histories]) -> list[Floats]:
        tail = None if quantile is None else scipy_special().ndtr(-quantile)
        each = (np.concatenate(at(batch, None, own), axis=2) for own in drawn)
        bounds = np.cumsum([len(block.subjects) for block in batch])
        return np.split(mean_and_limits(each, len(drawn), tail), bounds[:-1], axis=3)

    with threads(count_workers(None)) as mapper:
        for batch in _batches(known.histories(predictor, axis)):
            for block, layers in zip(
                batch, (of_posterior if drawn else of_fit)(batch), strict=True
            ):
                found[:, :, block.subjects] = layers[:, :n_curves, order].swapaxes(2, 3)
    check_start(predictor, study, landmarks)
    if spans is not None:
        found *= spans
    return found


def _shares(lived: Floats, span: Floats) -> Floats:
    """The shares (2, T, n) of the time that are lived and lost, as if a survival and a risk."""
    share = np.minimum(np.divide(lived, span, out=1 + 0 * lived, where=span > 0), 1.0)
    share[share > 1 - _NOTHING_LOST] = 1.0
    return np.array([share, np.maximum(1 - share, _NOTHING_LOST)])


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
    batch: list[Histories],
    wanted: Wanted,
    places: Places,
    ends: Places | None,
    mapper: Mapper,
    draw: Draw | None,
    error: float,
) -> list[Floats]:
    """Each block's curves (curves, T, n), at the estimates or at a draw."""
    values = predictor.values
    if draw is not None:
        values = predictor.moved(draw.shift)
    if draw is not None or predictor.record.posterior is not None:
        # A draw need only be exact next to the standard error, which shrinks with the events.
        error = float(np.clip(0.2 / np.sqrt(sum(predictor.record.sample.n_events)), error, 3e-3))
    jumps = {
        line: predictor.jumps_on(line) if draw is None else predictor.jumps(line, values, draw)
        for line in {block.timeline for block in batch}
    }

    def of(block: Histories) -> Floats:
        with block.quietly():
            own, until = jumps[block.timeline], None if ends is None else ends[block.subjects]
            return average_curves(block, predictor.model, values, own, wanted, places, error, until)

    few = sum(len(block.subjects) for block in batch) < _FEW_SUBJECTS * len(batch)
    return [of(block) for block in batch] if few else list(mapper(of, batch))


def _spreads(
    curves_at: Callable[[Draw], list[Floats]],
    draws: Iterable[Draw],
    n_risks: int,
    centres: list[Floats] | None,
) -> list[Floats]:
    """Each block's spreads (2, curves, T, n) downwards and upwards, on the log-log scale.

    They are the standard deviation over the draws. With the estimates as `centres`, it is kept near
    the spread of the draws on each side alone, which is noisier but sees a skew.
    """
    means: dict[int, Floats] = {}
    squares: dict[int, Floats] = {}
    sides: dict[int, Floats] = {}
    for count, draw in enumerate(draws, 1):
        for i, curves in enumerate(curves_at(draw)):
            drawn = _log_log(curves, n_risks)
            change = drawn - means.get(i, 0.0)
            means[i] = means.get(i, 0.0) + change / count
            squares[i] = squares.get(i, 0.0) + change**2 * (1 - 1 / count)
            if centres is not None:
                beyond = np.maximum([centres[i] - drawn, drawn - centres[i]], 0.0)
                sides[i] = sides.get(i, 0.0) + 2 * beyond**2
    found = [np.array([total, total]) / count for total in squares.values()]
    for i, side in sides.items():
        found[i] = np.clip(found[i], side / count / _SKEW**2, side / count * _SKEW**2)
    return list(map(np.sqrt, found))


def _log_log(curves: Floats, n_risks: int) -> Floats:
    """log(-log(1 - risk)), for the risk of any event and then for that of each cause.

    A count, which follows those `n_risks`, is taken as a cumulative hazard.
    """
    curves, counts = curves[:n_risks], np.maximum(curves[n_risks:], 1e-300)
    risks = np.concatenate([curves[1:].sum(axis=0)[None], curves[1:]])
    hazards = -np.log1p(-np.clip(risks, 1e-300, 1 - _NEARLY_CERTAIN))
    # Whichever of a risk and its complement is small has the digits.
    small = -np.log(np.maximum(curves[0], 1e-300))
    np.copyto(hazards[: 1 + (len(curves) == 2)], small, where=curves[0] < 0.5)
    return np.asarray(np.log(np.concatenate([hazards, counts])))


def _with_limits(curves: Floats, half_width: Floats, n_risks: int) -> Floats:
    """Stack the curves, their lower limits and their upper limits."""
    centre = _log_log(curves, n_risks)
    low, high = np.exp(np.minimum([centre - half_width[0], centre + half_width[1]], 700.0))
    lower, upper = -np.expm1(-low), -np.expm1(-high)
    lower[0], upper[0] = np.exp(-high[0]), np.exp(-low[0])
    lower[n_risks:], upper[n_risks:] = low[n_risks:], high[n_risks:]
    upper[1:] *= curves[1:] > 0
    return np.array([curves, np.minimum(lower, curves), np.maximum(upper, curves)])
