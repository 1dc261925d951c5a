"""The markers' predicted means, with intervals for the mean and for a new measurement."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jmstats.cohort.pieces import Stretches, just_after
from jmstats.cohort.ragged import Ragged
from jmstats.cohort.rows import Occasions
from jmstats.cohort.structure import FeatureChoice
from jmstats.common.arrays import Floats, Ints
from jmstats.common.wording import counted
from jmstats.errors import warn
from jmstats.inference.draws import covariance_root
from jmstats.prediction.effects import Effects, posterior_effects
from jmstats.prediction.known import Known
from jmstats.prediction.marker_rows import Targets, changing_columns
from jmstats.prediction.predictor import Predictor
from jmstats.prediction.responses import equivalent_shifts, posterior_responses
from jmstats.submodels.families import mixtures
from jmstats.submodels.families.base import Family
from jmstats.submodels.families.special import scipy_special
from jmstats.tables.specification import columns_read, missing_time

_NUMBERS_AT_ONCE = 2_000_000


@dataclass
class _Trajectory:
    """What is known of one marker's η at N rows."""

    eta: Floats  # (N,) its mean
    variance: Floats  # (N,) of what is predicted
    between: Floats  # (N,) the variance among the subjects, if they are a population
    extra: Floats  # (S, N or 1)
    responses: Floats  # (1 + grades, N) averaged over the random effects


def marker_frame(
    predictor: Predictor,
    targets: Targets,
    known: Known | None,
    quantile: float | None,
    on_link: bool = False,
    feature: FeatureChoice | None = None,
) -> pd.DataFrame:
    """Tabulate each subject's own trajectory if they are `known`, or else the population's.

    A `feature` takes the place of the value, and has no new measurement.
    """
    spec, n_rows = predictor.spec, len(targets.subject)
    occasions = [targets.occasions(marker, spec) for marker in spec.markers]
    if feature is not None:
        occasions = [
            _featured(predictor, targets, m, feature, own) for m, own in enumerate(occasions)
        ]
    options = quantile is not None, on_link
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        if known is None:
            found = [_population(predictor, m, own, *options) for m, own in enumerate(occasions)]
        else:
            found = _subjects(predictor, occasions, targets.subject, known, *options)
        pairs = zip(predictor.model.families, found, strict=True)
        frames = [pd.DataFrame(_columns(family, own, quantile, on_link)) for family, own in pairs]
    frame = pd.concat(frames, ignore_index=True).replace([np.inf, -np.inf], np.nan)
    frame = frame[[name for name in frame if feature is None or not str(name).startswith("obs_")]]
    if (lacking := frame["mean"].isna().to_numpy().reshape(len(frames), -1).any(axis=0)).any():
        warn(
            f"The prediction is NaN in {counted(int(lacking.sum()), 'row')}, where a variable of "
            "the formulas is missing or a term is not finite. Fill in those rows."
        )

    row = np.tile(np.arange(n_rows), len(frames))
    if targets.time is not None:
        frame.insert(0, "time", targets.time[row])
    if spec.structure.marker_list:
        frame.insert(0, "marker", np.repeat([m.response for m in spec.structure.markers], n_rows))
    frame.insert(0, spec.id_name, targets.labels.take(row), allow_duplicates=True)
    return frame


def _featured(
    predictor: Predictor, targets: Targets, m: int, feature: FeatureChoice, rows: Occasions
) -> Occasions:
    """Replace the designs by a feature of them. As in a hazard, it leaves out any offset."""
    spec, time = predictor.spec, targets.time
    if time is None or targets.time_name is None:
        raise missing_time(f"feature={feature.name!r}")
    designs = spec.markers[m].fixed, spec.markers[m].random
    names = [name for name in columns_read(designs) if name != targets.time_name]
    for name in set(names).intersection(changing_columns(spec, targets.time_name)):
        if targets.table is targets.sources[0][0]:  # at new times, there was a warning already
            warn(
                f"{name!r} changes within subjects in the fitted data, but the {feature.name} "
                "holds it still. If it is a function of time, write that in the formula."
            )
    is_usable = (targets.subject >= 0) & np.isfinite(time + rows.fixed.sum(0) + rows.random.sum(0))
    own, table = np.flatnonzero(is_usable), targets.subject_table(spec, names, is_usable)
    subject = np.unique(targets.subject[own], return_inverse=True)[1]
    where = Stretches(subject, just_after(time[own]), None), time[None, own]
    trajectories = predictor.trajectories(table)
    formulas = replace(trajectories.formulas, time_name=targets.time_name)
    trajectories = replace(trajectories, formulas=formulas)
    fixed, random = (np.full(design.shape, np.nan) for design in (rows.fixed, rows.random))
    for part, design in (("fixed", fixed), ("random", random)):
        design[:, own] = trajectories.feature(m, feature, part, *where)[:, 0]
    return Occasions(fixed, random, rows.for_family)


def _columns(
    family: Family, found: _Trajectory, quantile: float | None, on_link: bool
) -> dict[str, Floats]:
    """The limits take η to be normal."""
    eta, extra = np.where(np.isfinite(found.eta), found.eta, np.nan), found.extra
    end: Floats
    columns = {"mean": eta if on_link else found.responses[0] + 0 * eta}
    sides = {} if quantile is None else {"lower": -quantile, "upper": quantile}
    for side, z in sides.items():
        end = eta + z * np.sqrt(found.variance)
        if not on_link:
            end = mixtures.mean_responses(family, end, np.sqrt(found.between), extra)[0]
        columns[f"mean_{side}"] = end
    if on_link:
        return columns
    spread = found.variance + found.between
    for side, z in sides.items():
        if family.is_quadratic:
            end = eta + z * np.sqrt(spread + family.variance(eta, extra))
        elif "trials" in family.marker.known:  # those of a new measurement are unknown
            end = np.full(len(eta), np.nan)
        else:
            end = mixtures.quantiles(family, eta, np.sqrt(spread), extra, scipy_special().ndtr(z))
        columns[f"obs_{side}"] = end
    grades = zip(family.marker.levels, found.responses[1:], strict=False)
    return columns | {f"prob.{level}": chance + 0 * eta for level, chance in grades}


def _population(
    predictor: Predictor, m: int, rows: Occasions, intervals: bool, on_link: bool
) -> _Trajectory:
    model, values = predictor.model, predictor.values
    eta, sd, extra = model.population_law(values, m, rows)
    family, variance = model.families[m], np.zeros(len(eta))
    responses = mixtures.mean_responses(family, eta, sd, extra)
    if family.link != "identity" and (drawn := predictor.at_draws()):
        laws = (model.population_law(own.values, m, rows) for own in drawn)
        responses = np.asarray(sum(mixtures.mean_responses(family, *law) for law in laws)) / len(
            drawn
        )
    if intervals and (on_link or family.link == "identity"):
        root = covariance_root(predictor.record, range(model.size)[model.places.fixed[m]])
        variance = np.sum((root.T @ rows.fixed) ** 2, axis=0)
    elif intervals:
        places = np.r_[model.places.fixed[m], model.places.family[m], model.places.factor]
        root = np.zeros((model.size, len(places)))
        own = covariance_root(predictor.record, places.tolist())
        root[places, : own.shape[1]] = own
        slopes = equivalent_shifts(predictor, m, rows, (eta, sd), root)
        variance = np.sum((root[model.places.fixed[m]].T @ rows.fixed + slopes) ** 2, axis=0)
    return _Trajectory(eta, variance, sd**2, extra, responses)


def _subjects(
    predictor: Predictor,
    occasions: list[Occasions],
    subject: Ints,
    known: Known,
    intervals: bool,
    on_link: bool,
) -> list[_Trajectory]:
    """Given each subject's history. The estimates' part is by the delta method, or by the draws."""
    values, model, found = predictor.values, predictor.model, []
    law = predictor.sampling_law() if intervals and not predictor.record.posterior else None
    for m, own in enumerate(occasions):
        eta, _, extra = model.population_law(values, m, own)
        unknown = mixtures.responses(model.families[m], eta * np.nan, extra)
        found.append(_Trajectory(eta * np.nan, eta * np.nan, np.zeros(len(eta)), extra, unknown))
    order = np.argsort(subject, kind="stable")[np.count_nonzero(subject < 0) :]
    rows_by_subject = Ragged.from_counts(np.bincount(subject[order], minlength=len(known.until)))
    root = law.root if law is not None else np.zeros((model.size, 0)) if intervals else None
    for subjects, effects in posterior_effects(predictor, known, law, "trajectories"):
        runs, positions = rows_by_subject.take(subjects)
        rows, owners = order[positions], runs.repeat(np.arange(len(subjects)))
        width = _NUMBERS_AT_ONCE // (model.n_effects * (model.n_effects + len(effects.slopes))) or 1
        for m, (family, path) in enumerate(zip(model.families, found, strict=True)):
            for part in (slice(begin, begin + width) for begin in range(0, len(rows), width)):
                some, at = occasions[m].take(rows[part]), rows[part]
                eta, variance, extra = _given(
                    effects.predictor, m, some, effects, owners[part], root, on_link
                )
                if effects.predictor is not predictor and family.has_grades and not on_link:
                    eta += _as_cuts_move(predictor, effects.predictor, m, some, eta)
                if effects.share < 1:  # the variance between the draws
                    variance += (1 - effects.share) * (eta - path.eta[at]) ** 2
                _blend(path.eta, at, eta, effects.share)
                _blend(path.variance, at, variance, effects.share)
                if some.for_family is not None:
                    _blend(path.extra, at, extra, effects.share)
            if on_link or family.link == "identity":
                path.responses[0, rows] = path.eta[rows]
            elif len(rows):
                given = effects.predictor, m, effects.integrand, runs, occasions[m].take(rows)
                _blend(path.responses, rows, posterior_responses(*given), effects.share)
    return found


def _as_cuts_move(
    mean: Predictor, drawn: Predictor, m: int, rows: Occasions, eta: Floats
) -> Floats:
    """The shift of η that does for the mean grade what a draw's cut points do."""
    shift = np.zeros((mean.model.size, 1))
    shift[mean.model.places.family[m], 0] = drawn.values.family[m] - mean.values.family[m]
    return np.asarray(equivalent_shifts(mean, m, rows, (eta, None), shift)[0])


def _blend(means: Floats, rows: Ints, values: Floats, share: float) -> None:
    """Take one more draw's `values` into some columns of running `means`."""
    means[..., rows] = values if share == 1 else (1 - share) * means[..., rows] + share * values


def _given(
    predictor: Predictor,
    m: int,
    rows: Occasions,
    effects: Effects,
    owner: Ints,
    root: Floats | None,
    on_link: bool,
) -> tuple[Floats, Floats, Floats]:
    """The mean and variance (N,) of η at some rows of a block, and their `extra`."""
    model, z = predictor.model, rows.random
    posterior = effects.mean[:, owner], np.einsum("aan->an", effects.covariance)[:, owner]
    eta, extra = model.marker_law(predictor.values, m, rows, *posterior)
    if root is None:
        return eta, np.zeros(len(eta)), extra
    b, slopes = model.effects.of_marker[m], root[model.places.fixed[m]].T @ rows.fixed
    slopes += np.einsum("dan,an->dn", effects.slopes[:, b, owner], z)
    if model.families[m].has_grades and not on_link:
        slopes += equivalent_shifts(predictor, m, rows, (eta, None), root)
    spread = np.einsum("an,abn,bn->n", z, effects.covariance[b, b, owner], z)
    return eta, np.maximum(spread, 0.0) + np.sum(slopes**2, axis=0), extra
