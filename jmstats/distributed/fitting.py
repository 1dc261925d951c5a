"""Start a split fit from a subsample, climb with the one driver, and estimate the covariance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jmstats.cohort.cohort import Cohort
from jmstats.common.arrays import Floats
from jmstats.distributed.checkpoints import Checkpoint
from jmstats.distributed.likelihood import MOVES, SplitLikelihood, local_optimum
from jmstats.distributed.parts import Round, Spread, together
from jmstats.distributed.sorting import SortedSubjects, cohort_from, subject_table
from jmstats.distributed.vectors import Rows, Space
from jmstats.errors import JointModelError, warn
from jmstats.fitting.climbing import Log, Start
from jmstats.fitting.curvature import first_directions, profile_information
from jmstats.fitting.driver import Optimum, maximize
from jmstats.fitting.em import breslow
from jmstats.fitting.options import read_start
from jmstats.fitting.search import Options, fit
from jmstats.fitting.start import (
    carry_over,
    neutral_parameters,
    with_baselines,
    with_matching_baselines,
)
from jmstats.inference.covariance import observed_covariance, opg_covariance, robust_covariance
from jmstats.inference.record import Covariance, Sample, Understated
from jmstats.inference.understated import (
    SUBSAMPLE_PASSES,
    SUBSAMPLE_TOL,
    subsample_stride,
    understated,
)
from jmstats.integration.rules import AdaptiveRule
from jmstats.likelihood.evaluation import Likelihood
from jmstats.likelihood.profile import ProfileInformation
from jmstats.submodels.layout import Layout

_SHARE = 12
_FEWEST, _MOST = 3_000, 100_000  # subjects in the subsample
_EVENTS = 30  # of each cause in it, at least
_ROUGHLY = Options("adaptive", None, tol=0.3, maxiter=60)


def find_maximum(
    subjects: SortedSubjects,
    options: Options,
    log: Log,
    start_params: Any,
    checkpoint: Checkpoint | None,
) -> Optimum:
    """Maximise the likelihood. The result's likelihood, state and metric are the split ones."""
    layout = Layout(subjects.empty)
    rule = AdaptiveRule.within(options.tol, subjects.n_subjects, options.quadpoint)
    space = Space(layout.size + int(subjects.n_times.sum()))
    likelihood: Any = SplitLikelihood(subjects, layout, rule, space)
    state: Any
    if checkpoint is not None and (point := checkpoint.read(likelihood)) is not None:
        state, near = Start.at(likelihood, point).state, False
    elif start_params is not None:
        state, near = _given_start(likelihood, start_params), False
    else:
        state, near = _own_start(likelihood)
    if checkpoint is not None:
        likelihood = replace(likelihood, on_leaving=checkpoint.write_if_due)
    optimum: Any = maximize(
        likelihood,
        state,
        tol=options.tol,
        maxiter=options.maxiter,
        report=log,
        near=near,
        given=start_params is not None,
        moves=MOVES,
    )
    if checkpoint is not None:
        checkpoint.write(optimum.state)
    return replace(optimum, likelihood=replace(optimum.likelihood, on_leaving=None))


def covariance_at(optimum: Any, kind: str, sample: Sample, at_limit: Sequence[str]) -> Covariance:
    """The "opg", the "observed" or the "robust" covariance, judged on a subsample."""
    likelihood = optimum.likelihood
    estimate: Covariance
    if kind == "opg":
        estimate = together(opg_covariance, local_optimum(optimum)).result
    else:
        size = likelihood.layout.size
        parts = together(_directions, likelihood, optimum.state, held=size).held()
        directions: Any = Rows(map(likelihood.space.vector, np.eye(size), parts))
        information, directions = profile_information(optimum, directions, Rows)
        needed = list(directions) if kind == "robust" else []
        del directions, parts
        estimate = together(_from_curvature, local_optimum(optimum), information, *needed).result
    for note in estimate.notes:
        warn(note)
    if optimum.stopped:
        return estimate
    subjects, stride = likelihood.subjects, subsample_stride(sample.n_subjects, sample.n_events)
    tables = Round(_every, subjects.cohorts, stride, held=1).held()[0]
    start = optimum.point.parameters
    judged = tables.joined(_judge_sample, subjects.empty, start, kind, at_limit)
    return replace(estimate, understated=next(judged.first().one_by_one()))


def _from_curvature(optimum: Optimum, information: Floats, *directions: Floats) -> Covariance:
    """The sandwich if given the `directions` of the profile, and else the observed covariance."""
    size = len(information)
    curvature = ProfileInformation(information, np.array([row[size:] for row in directions]))
    return (robust_covariance if directions else observed_covariance)(optimum, curvature)


def _judge_sample(
    tables: list[pd.DataFrame], empty: Cohort, start: Floats, *question: Any
) -> Understated | None:
    likelihood = _sample_likelihood(tables, empty)
    if not all(len(sets.failed) for sets in likelihood.cohort.risk_sets):
        return None
    options = replace(_ROUGHLY, tol=SUBSAMPLE_TOL, maxiter=SUBSAMPLE_PASSES)
    try:
        with np.errstate(all="ignore"):
            optimum = fit(likelihood, options, Log(options.maxiter), start)
    except (JointModelError, np.linalg.LinAlgError):  # the whole cohort's fit must stand
        return None
    return understated(optimum, *question)


def _directions(likelihood: Likelihood, state: Any) -> tuple[Any, ...]:
    return None, *first_directions(likelihood, state)


def _own_start(likelihood: SplitLikelihood) -> tuple[Any, bool]:
    """Make the first pass, and say whether it is near the maximum."""
    subjects = likelihood.subjects
    samples, is_whole = _subsample(subjects)
    start = samples.joined(_fit_sample, subjects.empty, 1 if is_whole else _EVENTS)
    neutral, is_fitted = Round(_outcome, start.first()).result
    if is_fitted:
        point = likelihood.vector(_carry_over, start, likelihood)
        state = likelihood.evaluate(point, posteriors=True)
        if np.isfinite(state.llf):
            return state, True
    return Start.at(likelihood, likelihood.vector(with_baselines, likelihood, neutral)).state, False


def _given_start(likelihood: SplitLikelihood, given: Any) -> Any:
    subjects = likelihood.subjects
    sample = _subsample(subjects)[0].joined(_sample_likelihood, subjects.empty)
    start = Round(read_start, sample.first(), given).result
    point = likelihood.vector(with_matching_baselines, likelihood, start)
    state = Start.at(likelihood, point).state
    for _ in range(3):
        state = Start.at(likelihood, likelihood.vector(breslow, likelihood, state)).state
    return state


def _subsample(subjects: SortedSubjects) -> tuple[Spread, bool]:
    """Every so many subjects of each part, and whether that is all of them."""
    n = subjects.n_subjects
    stride = max(min(_SHARE, n // _FEWEST), -(-n // _MOST))
    return Round(_every, subjects.cohorts, stride, held=1).held()[0], stride == 1


def _every(cohort: Cohort, stride: int) -> tuple[None, pd.DataFrame]:
    return None, subject_table(cohort.every(stride))


def _sample_likelihood(tables: list[pd.DataFrame], empty: Cohort) -> Likelihood:
    cohort = cohort_from(pd.concat(tables), empty)
    return Likelihood(cohort, Layout(cohort), AdaptiveRule.within(_ROUGHLY.tol, cohort.n_subjects))


def _fit_sample(tables: list[pd.DataFrame], empty: Cohort, fewest_events: int) -> Any:
    """Give neutral parameters, and the subsample's maximum with its cohort if it has one."""
    likelihood = _sample_likelihood(tables, empty)
    cohort, point = likelihood.cohort, None
    if all(len(sets.failed) >= fewest_events for sets in cohort.risk_sets):
        optimum = fit(likelihood, _ROUGHLY, Log(_ROUGHLY.maxiter))
        point = None if optimum.stopped else optimum.point
    return neutral_parameters(likelihood), point, replace(cohort, markers=())


def _outcome(start: Any) -> tuple[Floats, bool]:
    return start[0], start[1] is not None


def _carry_over(start: Any, likelihood: Likelihood) -> Floats:
    return carry_over(start[1], start[2], likelihood)
