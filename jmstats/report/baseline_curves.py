"""Tabulate the baseline hazards at any times, with their standard errors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmstats.cohort.times import count_passed, earliest_forms, is_after
from jmstats.common.arrays import Floats
from jmstats.common.limits import check_rows
from jmstats.common.wording import listed
from jmstats.errors import JointModelError, warn
from jmstats.inference.baseline_errors import LAW_SUFFICES, by_stratum, log_errors
from jmstats.inference.intervals import beyond_floats, credible_intervals, normal_intervals
from jmstats.inference.record import FitRecord
from jmstats.prediction.inputs import normal_quantile, read_asked_times
from jmstats.report.event_model import far_entries
from jmstats.submodels.exposure import cumulative
from jmstats.tables.specification import Specification


class _Curve(NamedTuple):
    """One stratum's baseline at T times. In logs, as covariates of 0 may be far from the data."""

    log_cumulative: Floats
    log_error: Floats
    log_hazard: Floats


def read_request(spec: Specification, record: FitRecord, times: Any, alpha: Any) -> Floats:
    """Check the arguments before any standard error is worked out, and give the times."""
    asked = read_asked_times(times, spec)
    if alpha is not None:
        normal_quantile(alpha)
    if (asked < 0).any():
        raise JointModelError(
            f"times holds {listed(asked[asked < 0])}, but a baseline hazard starts at time 0."
        )
    n_curves = sum(len(baseline.last_time) for baseline in record.baselines)
    check_rows(n_curves, len(asked), 40 + len(record.parameters))
    return asked


def baseline_curves(
    spec: Specification,
    record: FitRecord,
    times: Floats,
    alpha: float | None,
    *,
    trimmed: bool = False,
) -> pd.DataFrame:
    """A row for each cause, stratum and time.

    `trimmed` says that the caller cuts each curve at the end of its own data, and needs no warning.
    """
    baselines, frames = spec.submodels.baselines, []
    for k, baseline in enumerate(baselines):
        if record.posterior is None:
            curves = (_of_jumps if baseline.is_free else _of_forms)(spec, record, k, times)
            logs, errors, log_hazard = map(np.concatenate, zip(*curves, strict=True))
            limits = None if alpha is None else normal_intervals(logs, errors, alpha)
        else:
            (logs, errors, log_hazard), limits = _of_draws(spec, record, k, times, alpha)
        if (lost := beyond_floats(logs) | beyond_floats(log_hazard)).any():
            logs[lost] = log_hazard[lost] = np.nan
            limits = None if limits is None else np.where(lost[:, None], np.nan, limits)
            warn(
                f"The baseline hazard of cause {k + 1} exceeds the range of floating point, so it "
                "is NaN there. Unless the fit warned of a coefficient with no finite estimate, "
                "covariates of 0 are far outside the data: centre them, as in I(year - 2000), and "
                "a marker whose value is in the hazard."
            )
        columns: dict[str, Any] = {"cause": k + 1}
        if any(spec.strata_labels):
            labels = np.array(spec.strata_labels[k] or ("all",), dtype=object)
            columns["stratum"] = labels.repeat(len(times))
        columns["time"] = np.resize(times, len(logs))
        with np.errstate(over="ignore"):
            columns |= {"cumulative": np.exp(logs), "bse": np.exp(logs) * errors}
            if not all(each.is_free for each in baselines):
                columns["hazard"] = np.exp(log_hazard)
            if limits is not None:
                columns["lower"], columns["upper"] = np.exp(limits).T
        frames.append(pd.DataFrame(columns))
    if not trimmed:
        _warn_beyond_follow_up(spec, record, times)
    _warn_before_entry(spec, record)
    pairs = zip(baselines, record.baselines, strict=True)
    is_rough = any(baseline.is_free and own.log_errors is None for baseline, own in pairs)
    if is_rough and record.posterior is None and record.sample.n_subjects <= LAW_SUFFICES:
        warn(
            "This fit holds only a rough account of its baselines' errors, so bse and the limits "
            "may be off by 10% or more. For exact ones, build the model from the data again and "
            "fit it with start_params=res.params."
        )
    return pd.concat(frames, ignore_index=True)


def _of_draws(
    spec: Specification, record: FitRecord, cause: int, times: Floats, alpha: float | None
) -> tuple[_Curve, Floats | None]:
    """The posterior means of all strata's, and the logs of any credible limits."""
    posterior = record.posterior
    assert posterior is not None
    own, found = record.baselines[cause], []
    check_rows(len(own.last_time), len(times), 6 * len(posterior.chosen))
    for number, log_jumps in zip(posterior.chosen, posterior.log_jumps[cause], strict=True):
        if spec.submodels.baselines[cause].is_free:
            drawn = replace(own, log_hazard=log_jumps, log_errors=0 * log_jumps)
            curves = _of_jumps(spec, replace(record, baselines=(drawn,)), 0, times)
        else:
            curves = _of_forms(
                spec, replace(record, estimates=posterior.pooled[number]), cause, times
            )
        found.append(np.concatenate(list(curves), axis=1)[::2])
    with np.errstate(all="ignore"):
        largest = np.nan_to_num(np.max(found, axis=0), posinf=0.0, neginf=0.0)
        relative = np.exp(found - largest)
        logs, log_hazard = largest + np.log(means := relative.mean(axis=0))
        errors = np.nan_to_num(relative[:, 0].std(axis=0, ddof=1) / means[0])
        limits = None if alpha is None else np.log(credible_intervals(relative[:, 0], alpha))
    return _Curve(logs, errors, log_hazard), None if limits is None else limits + largest[
        0, :, None
    ]


def _of_jumps(
    spec: Specification, record: FitRecord, cause: int, times: Floats
) -> Iterator[_Curve]:
    baseline, errors = record.baselines[cause], log_errors(record, cause)
    rounding = spec.extent.rounding
    for rows, last in zip(by_stratum(baseline), baseline.last_time, strict=True):
        passed = count_passed(earliest_forms(baseline.time[rows], rounding), times)
        logs = np.append(-np.inf, np.logaddexp.accumulate(baseline.log_hazard[rows]))[passed]
        logs[is_after(times, last, rounding)] = np.nan
        yield _Curve(logs, np.append(0.0, errors[rows])[passed], np.full(len(times), np.nan))


def _of_forms(
    spec: Specification, record: FitRecord, cause: int, times: Floats
) -> Iterator[_Curve]:
    baseline, places = spec.submodels.baselines[cause], np.r_[spec.submodels.places.baseline[cause]]
    for form, part in zip(baseline.forms, baseline.parts, strict=True):
        values, covariance = record.estimates[places[part]], record.covariance.matrix
        covariance = covariance[np.ix_(places[part], places[part])]
        with np.errstate(all="ignore"):
            normalised, level = form.normalised(values)
            total, gradient = cumulative(form, normalised, times)
            gradient = np.where(total > 0, gradient / total, 0.0)
            variance = np.einsum("bt,bt->t", np.nan_to_num(covariance) @ gradient, gradient)
            # A parameter without a standard error matters only where it has some weight.
            variance[(np.abs(gradient[np.isnan(np.diag(covariance))]) > 1e-6).any(axis=0)] = np.nan
            logs = np.log(np.maximum(total, 0.0)) + level
            curve = _Curve(logs, np.sqrt(variance), form.log_hazard(values, times))
        yield curve


def _warn_before_entry(spec: Specification, record: FitRecord) -> None:
    entries = [t for k in range(len(record.baselines)) for t in far_entries(spec, record, k)]
    if entries:
        warn(
            f"Nobody was observed before time {max(entries):.6g}"
            f"{' in a stratum' * any(spec.strata_labels)}, but a parametric cumulative hazard "
            "counts from 0, so much of it is extrapolated. Use its differences between later "
            "times, or count time from the first entry."
        )


def _warn_beyond_follow_up(spec: Specification, record: FitRecord, times: Floats) -> None:
    said = set()
    for baseline, recorded in zip(spec.submodels.baselines, record.baselines, strict=True):
        last = recorded.last_time.min()
        beyond = times[is_after(times, last, spec.extent.rounding)]
        if not len(beyond) or not (baseline.is_free or baseline.forms[0].is_held):
            continue
        where = " in a stratum" * (len(recorded.last_time) > 1)
        message = f"The fitted data end at {last:.6g}{where}, so at time {listed(beyond)} " + (
            'an unspecified baseline is NaN. Ask for earlier times, or fit baseline="weibull".'
            if baseline.is_free
            else f"the {baseline.forms[0].description} hazard is held at its last value."
        )
        if message not in said:
            said.add(message)
            warn(message)
